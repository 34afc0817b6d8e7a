//! One cached page of a directory and the path to it, as a replica showed them, with the entity's
//! later writes applied.

use std::{
    collections::BTreeMap,
    ops::{Bound, RangeBounds},
};

use bytes::Bytes;
use pawl_storage::{
    codec,
    model::{
        Change, Content, Entry, Extent, LinkId, Name, ObjectId, Occupant, Slot, Update, Vector,
    },
    replica::{Answer, Listing, Page, Query},
};

use super::Provenance;
use crate::reading::Witness;

/// About the memory that a name takes, besides the bytes of a small file.
const ENTRY_BYTES: usize = 1536;

pub struct CachedPage {
    pub provenance: Provenance,
    /// Whether the read was recorded in the view, which then has the page's stable heads.
    pub recorded: bool,
    /// Its `held` is everything that the page is known to reflect.
    pub witness: Witness,
    pub directory: ObjectId,
    pub range: (Bound<Name>, Bound<Name>),
    pub bytes: usize,
    root: Occupant,
    /// The path to the directory. Each step has one occupant.
    steps: Vec<Entry>,
    entries: BTreeMap<Name, Entry>,
    names: BTreeMap<ObjectId, Name>,
}

impl CachedPage {
    /// Builds a cached page from the listing in `answer`, or from its last name if it has no listing.
    /// Returns `None` for merged directories, which only a replica can answer for.
    pub fn of(
        answer: &Answer,
        witness: &Witness,
        provenance: Provenance,
        recorded: bool,
    ) -> Option<Self> {
        let (steps, range, entries) = match (&answer.page, answer.steps.split_last()) {
            _ if answer.dead_end.is_some() => return None,
            (Some(page), _) => (&answer.steps[..], page.range.clone(), &page.entries[..]),
            // A file that is in the way is not shown, so no view has its version.
            (None, Some((last, _))) if answer.last().is_none() && !last.occupants.is_empty() => {
                return None;
            }
            (None, Some((last, steps))) => {
                let only = Bound::Included(last.name.clone());
                (steps, (only.clone(), only), std::slice::from_ref(last))
            }
            (None, None) => return None,
        };
        let mut directory = answer.root.id;
        for step in steps {
            let [only] = &step.occupants[..] else { return None };
            directory = only.id;
        }
        let mut witness = witness.clone();
        witness.held.join(&witness.heads);
        answer.entries().for_each(|entry| _ = witness.held.join(&entry.version));
        answer.occupants().for_each(|found| _ = witness.held.join(&found.version));
        let mut cached_page = Self {
            provenance,
            recorded,
            witness,
            directory,
            range,
            root: answer.root.clone(),
            bytes: ENTRY_BYTES * (1 + steps.len()),
            steps: steps.to_vec(),
            entries: BTreeMap::new(),
            names: BTreeMap::new(),
        };
        for entry in entries {
            cached_page.entry(&entry.name).version = entry.version.clone();
            entry.occupants.iter().for_each(|found| cached_page.insert(&entry.name, found.clone()));
        }
        Some(cached_page)
    }

    /// Returns an empty page for `directory`, which has just been created in this page's directory.
    pub fn of_new(&self, directory: ObjectId) -> Option<Self> {
        let entry = self.entries.get(self.names.get(&directory)?)?;
        (entry.occupants.len() == 1).then(|| Self {
            provenance: self.provenance.clone(),
            recorded: self.recorded,
            witness: self.witness.clone(),
            directory,
            range: (Bound::Unbounded, Bound::Unbounded),
            bytes: ENTRY_BYTES * (2 + self.steps.len()),
            root: self.root.clone(),
            steps: self.steps.iter().chain([entry]).cloned().collect(),
            entries: BTreeMap::new(),
            names: BTreeMap::new(),
        })
    }

    /// Whether this holds a range of a listing, and not a single name.
    pub fn is_page(&self) -> bool {
        !matches!(self.range.0, Bound::Included(_))
    }

    /// The root, and the directories that lead from it to this page.
    pub fn ancestors(&self) -> impl Iterator<Item = &Occupant> {
        [&self.root].into_iter().chain(self.steps.iter().flat_map(|step| &step.occupants))
    }

    /// The bodies of the names after `after`.
    pub fn bodies(&self, after: Bound<&Name>) -> impl Iterator<Item = Extent> {
        let entries = self.entries.range((after, Bound::Unbounded));
        entries.flat_map(|(_, entry)| &entry.occupants).flat_map(|found| found.object.bodies())
    }

    /// Returns what the replica would answer, or `None` if this page is not enough to tell.
    pub fn answer(&self, Query { route, listing }: &Query) -> Option<Answer> {
        let way = self.steps.iter().map(|step| &step.name);
        let mut names = match self.ancestors().position(|directory| directory.id == route.base) {
            Some(depth) => Vec::from_iter(way.clone().take(depth)),
            None => {
                let name = self.names.get(&route.base)?;
                // An object with several names is found under the first, wherever that is.
                self.occupant(route.base).filter(|it| it.id.is_directory() || it.links == 1)?;
                way.clone().chain([name]).collect()
            }
        };
        names.extend(route.path.names());
        let shared = way.zip(&names).take_while(|(ours, theirs)| ours == *theirs).count();
        let is_inside = shared == self.steps.len();
        let last = match names.get(shared) {
            None => None,
            Some(&name) if is_inside && self.range.contains(name) && !name.may_be_loser() => {
                Some(self.entries.get(name).cloned().unwrap_or_else(|| Entry::vacant(name.clone())))
            }
            Some(_) => return None,
        };
        // Only the mediator can follow a section point.
        if last.as_ref().is_some_and(|entry| entry.section().is_some()) {
            return None;
        }
        let is_directory = last.as_ref().is_none_or(|entry| entry.directories().count() > 0);
        let page = match listing {
            _ if is_directory && names.len() > shared + 1 => return None,
            Listing::First | Listing::After(_) if is_directory => {
                if !is_inside || last.is_some() {
                    return None;
                }
                Some(self.page(listing)?)
            }
            _ => None,
        };
        Some(Answer {
            path: Vec::from_iter(names.into_iter().cloned()).try_into().ok()?,
            dead_end: None,
            root: self.root.clone(),
            steps: self.steps[..shared].iter().cloned().chain(last).collect(),
            page,
        })
    }

    fn page(&self, listing: &Listing) -> Option<Page> {
        let is_whole = self.range == (Bound::Unbounded, Bound::Unbounded);
        (listing.start().as_ref() == Some(&self.range.0) && (is_whole || !self.names.is_empty()))
            .then(|| Page {
                directories: vec![self.directory],
                range: self.range.clone(),
                entries: self.entries.values().cloned().collect(),
                empty: self.names.is_empty(),
            })
    }

    /// Applies the entity's next update. Returns `None` if only a replica can tell the result, in which
    /// case the page must be dropped.
    pub fn follow(&mut self, update: &Update) -> Option<()> {
        self.witness.held.join(&update.vector());
        self.witness.lamport = self.witness.lamport.max(update.origin.lamport);
        update.changes.iter().try_for_each(|(&id, change)| self.change(id, change, update))
    }

    fn change(&mut self, id: ObjectId, change: &Change, update: &Update) -> Option<()> {
        let has_one_name = |it: &Occupant| id.is_directory() || it.links <= 1;
        if change.places.is_empty() {
            if let Some(known) = self.occupant_mut(id) {
                if !has_one_name(known) {
                    return None;
                }
                *known = std::mem::replace(known, Occupant::absent(id)).after(update);
                self.bytes += change.content.value.as_ref().map_or(0, inline_bytes);
                let extended = change.extended.values().flat_map(|edit| &edit.value);
                self.bytes += extended.map(Bytes::len).sum::<usize>();
            }
            return Some(());
        }
        let known = self.occupant(id);
        let is_plain = |it: &Occupant| has_one_name(it) && !it.is_displaced();
        let takes_ancestors_name = change.new_places().any(|place| self.is_step(&place.slot));
        if !known.is_none_or(is_plain) || takes_ancestors_name {
            return None;
        }
        let is_new = known.is_none() && creates(change);
        if id.is_directory() {
            let place = change.new_places().next()?;
            if !is_new && place.is_linked() {
                return None;
            }
            if let Some(parent) = self.occupant_mut(place.slot.directory) {
                parent.links = parent.links.checked_add_signed(if is_new { 1 } else { -1 })?;
            }
        }
        let enters = change.new_places().any(|place| self.covers(&place.slot));
        let new = || (is_new && enters).then(|| Occupant::absent(id));
        let Some(before) = self.remove(id, &update.vector()).or_else(new) else {
            return if enters { None } else { Some(()) };
        };
        let after = Some(before.after(update)).filter(is_plain)?;
        if let Some(slot) = after.slot.clone().filter(|slot| self.covers(slot)) {
            self.entry(&slot.name).version.join(&update.vector());
            self.insert(&slot.name, after);
        }
        Some(())
    }

    /// Whether `found` belongs on this page but is missing from it.
    pub fn lacks(&self, found: &Occupant) -> bool {
        let is_here = |slot: &Slot| self.covers(slot) || self.is_step(slot);
        found.slot.as_ref().is_some_and(is_here) && self.occupant(found.id).is_none()
    }

    fn is_step(&self, slot: &Slot) -> bool {
        self.ancestors().any(|passed| passed.slot.as_ref() == Some(slot))
    }

    fn covers(&self, slot: &Slot) -> bool {
        slot.directory == self.directory && self.range.contains(&slot.name)
    }

    fn occupant(&self, id: ObjectId) -> Option<&Occupant> {
        let inside = || self.entries.get(self.names.get(&id)?)?.occupant(id);
        self.ancestors().find(|passed| passed.id == id).or_else(inside)
    }

    fn occupant_mut(&mut self, id: ObjectId) -> Option<&mut Occupant> {
        let inside = self.names.get(&id).and_then(|name| self.entries.get_mut(name));
        let entries = self.steps.iter_mut().chain(inside).flat_map(|entry| &mut entry.occupants);
        entries.chain([&mut self.root]).find(|found| found.id == id)
    }

    fn entry(&mut self, name: &Name) -> &mut Entry {
        self.entries.entry(name.clone()).or_insert_with(|| {
            self.bytes += ENTRY_BYTES;
            Entry::vacant(name.clone())
        })
    }

    fn insert(&mut self, name: &Name, occupant: Occupant) {
        let versions = occupant.object.content.siblings().iter();
        self.bytes += versions.map(|it| inline_bytes(&it.value)).sum::<usize>();
        self.bytes +=
            occupant.object.extended.winners().map(|(_, value)| value.len()).sum::<usize>();
        self.names.insert(occupant.id, name.clone());
        let occupants = &mut self.entry(name).occupants;
        occupants.insert(occupants.partition_point(|other| other.id < occupant.id), occupant);
    }

    fn remove(&mut self, id: ObjectId, cause: &Vector) -> Option<Occupant> {
        let entry = self.entries.get_mut(&self.names.remove(&id)?)?;
        entry.version.join(cause);
        entry.occupants.extract_if(.., |found| found.id == id).next()
    }
}

/// Whether `change` is to an object that had no cells.
pub fn creates(change: &Change) -> bool {
    let first = change.places.get(&LinkId::FIRST);
    first.is_some_and(|edit| edit.supersedes.is_empty())
        && change.attributes.accessed.value.is_some()
}

fn inline_bytes(content: &Content) -> usize {
    if let Content::Chunked(_) = content { 0 } else { codec::size(content) }
}
