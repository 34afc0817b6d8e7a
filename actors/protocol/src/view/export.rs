//! Handing a view to another node (thesis §9.2.1).

use std::{cmp::Reverse, collections::btree_map::Entry};

use pawl_storage::{codec, model::Vector};
use serde::{Deserialize, Serialize};

use super::{Overflow, Subject, View, ViewEntry};
use crate::{seal::Sealed, session::Session};

/// A view in transit. It asks no less of a replica than the view that it came from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exported {
    floor: Vector,
    session: Session,
    overflow: Option<Overflow>,
    entries: Vec<(Subject, ViewEntry)>,
}

impl Sealed for Exported {
    const PREFIX: &str = "pawlview_";
    const MAX_LEN: usize = 4 << 20;
}

impl View {
    /// Grows whenever the view changes.
    pub fn age(&self) -> u64 {
        self.next_age
    }

    /// What has changed since the view had the [`age`](Self::age) `since`. Beyond `entry_bytes`, the oldest
    /// entries are folded into the overflow.
    pub fn export(&self, since: u64, entry_bytes: usize) -> Exported {
        let mut overflow = if self.overflow_age >= since { self.overflow.clone() } else { None };
        let mut entries = Vec::new();
        let mut bytes = 0;
        let mut newest =
            Vec::from_iter(self.entries.iter().filter(|(_, entry)| entry.age >= since));
        newest.sort_by_key(|(_, entry)| Reverse(entry.age));
        for (subject, entry) in newest {
            bytes += codec::size(&(subject, entry));
            if bytes <= entry_bytes {
                entries.push((subject.clone(), entry.clone()));
            } else {
                overflow.get_or_insert_default().add(subject, entry);
            }
        }
        Exported { floor: self.floor.clone(), session: self.session.clone(), overflow, entries }
    }

    /// Adds all that another view has seen, keeping at most `limit` entries.
    pub fn import(&mut self, theirs: Exported, limit: usize) {
        self.unsaved.floor |= self.floor.join(&theirs.floor);
        self.unsaved.session |= self.session.join(&theirs.session);
        if self.unsaved.floor || self.unsaved.session {
            self.loose.extend(theirs.floor.joined(&theirs.session.frontier()).sections());
        }
        if let Some(overflow) = &theirs.overflow {
            self.unsaved.overflow |= self.overflow.get_or_insert_default().join(overflow);
            self.seen.join(&overflow.version);
        }
        for (subject, entry) in theirs.entries.into_iter().rev() {
            self.seen.join(&entry.version.joined(&entry.beneath));
            let changed = match self.entries.entry(subject.clone()) {
                Entry::Vacant(free) => Some(free.insert(entry)),
                Entry::Occupied(known) => known.into_mut().merge(entry),
            };
            if let Some(ours) = changed {
                ours.age = self.next_age;
                self.next_age += 1;
                self.unsaved.entries.insert(subject);
            }
        }
        self.enforce_limit(limit);
    }
}

impl ViewEntry {
    /// Merges `theirs` into this entry. Returns the entry if it changed.
    fn merge(&mut self, theirs: Self) -> Option<&mut Self> {
        let is_new = self.version.join(&theirs.version);
        let mut changed =
            is_new | self.beneath.join(&theirs.beneath) | self.attributes.join(&theirs.attributes);
        if self.occupants != theirs.occupants {
            // Some object has left the name, and what was seen of it belongs to the name's history.
            changed |= self.version.join(&self.beneath);
        }
        if is_new {
            (self.occupants, self.replica) = (theirs.occupants, theirs.replica);
        }
        changed.then_some(self)
    }
}
