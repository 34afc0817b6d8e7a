//! Handing a view to another node (thesis §9.2.1).

use std::{cmp::Reverse, collections::btree_map::Entry};

use pawl_storage::{codec, model::Vector};
use serde::{Deserialize, Serialize};

use super::{Overflow, Subject, View, ViewEntry};
use crate::protocol::{seal::Sealed, session::Session};

/// With an overflow, a token then still fits into one argument of a command.
const ENTRY_BYTES: usize = 32 << 10;

/// A view on its way. It asks no less of a replica than the view that it came from.
#[derive(Serialize, Deserialize)]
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
    /// The view, with all but its newest entries folded into the overflow.
    pub fn export(&self) -> Exported {
        let (mut overflow, mut entries, mut bytes) = (self.overflow.clone(), Vec::new(), 0);
        let mut newest = Vec::from_iter(&self.entries);
        newest.sort_by_key(|(_, entry)| Reverse(entry.age));
        for (subject, entry) in newest {
            bytes += codec::size(&(subject, entry));
            if bytes <= ENTRY_BYTES {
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
        if let Some(overflow) = &theirs.overflow {
            self.overflow.get_or_insert_default().join(overflow);
            self.unsaved.overflow = true;
        }
        for (subject, entry) in theirs.entries.into_iter().rev() {
            self.unsaved.entries.insert(subject.clone());
            let ours = match self.entries.entry(subject) {
                Entry::Vacant(free) => free.insert(entry),
                Entry::Occupied(known) => known.into_mut().merge(entry),
            };
            (ours.age, self.next_age) = (self.next_age, self.next_age + 1);
        }
        self.recount();
        self.enforce(limit);
    }
}

impl ViewEntry {
    fn merge(&mut self, theirs: Self) -> &mut Self {
        self.beneath.join(&theirs.beneath);
        self.attributes.join(&theirs.attributes);
        let is_news = self.version.join(&theirs.version);
        if self.occupants != theirs.occupants {
            // Some object has left the name, and what was seen of it belongs to the name's history.
            self.version.join(&self.beneath);
        }
        if is_news {
            (self.occupants, self.replica) = (theirs.occupants, theirs.replica);
        }
        self
    }
}
