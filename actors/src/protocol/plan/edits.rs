//! The steps that operations are made of.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use pawl_storage::{
    model::{
        Change, Content, Dot, Entry, Item, Kind, Link, NodeName, Object, ObjectId, Occupant,
        Origin, Place, Slot,
    },
    replica::Answer,
};

use super::{Attributes, Context};

const PERMISSION_BITS: u32 = 0o7777;

/// An update's changes, while they are being put together.
pub struct Edits<'a> {
    context: &'a Context<'a>,
    answers: &'a [Answer],
    known: BTreeMap<ObjectId, &'a Occupant>,
    changes: BTreeMap<ObjectId, Change>,
    /// The content siblings that are to go.
    discarded: BTreeMap<ObjectId, BTreeSet<Dot>>,
}

impl<'a> Edits<'a> {
    pub fn new(answers: &'a [Answer], context: &'a Context<'a>) -> Self {
        let occupants = |a: &'a Answer| a.entries().flat_map(|e| &e.occupants).chain([&a.root]);
        let known = answers.iter().flat_map(occupants).map(|found| (found.id, found)).collect();
        Self { context, answers, known, changes: BTreeMap::new(), discarded: BTreeMap::new() }
    }

    fn change(&mut self, id: ObjectId) -> &mut Change {
        self.changes.entry(id).or_default()
    }

    pub fn create(
        &mut self,
        slot: Slot,
        kind: Kind,
        content: Option<Content>,
        attributes: Attributes,
    ) -> ObjectId {
        let id =
            ObjectId::fresh(slot.directory.section, kind, self.context.seed, self.changes.len());
        let mode = attributes.mode.unwrap_or(match kind {
            Kind::Directory => 0o755,
            Kind::File => 0o644,
            Kind::Symlink => 0o777,
        });
        let modified = attributes.modified.unwrap_or(self.context.now);
        self.change(id).place.value = Some(Place::linked(slot));
        self.change(id).content.value = content;
        self.set_attributes(id, Attributes { mode: Some(mode), modified: Some(modified) });
        id
    }

    /// Adds a content sibling. Those it replaces must be discarded.
    pub fn write(&mut self, id: ObjectId, content: Content, attributes: Attributes) {
        self.change(id).content.value = Some(content);
        let modified = attributes.modified.or(Some(self.context.now));
        self.set_attributes(id, Attributes { modified, ..attributes });
    }

    pub fn set_attributes(&mut self, id: ObjectId, attributes: Attributes) {
        let new = Object::default();
        let object = self.known.get(&id).map_or(&new, |occupant| &occupant.object);
        // Writing the mode it already has would undo a concurrent chmod for no reason.
        if let Some(mode) = attributes.mode.map(|mode| mode & PERMISSION_BITS)
            && object.mode.winner().is_none_or(|old| old.value != mode)
        {
            self.change(id).mode = object.mode.set(mode);
        }
        if let Some(modified) = attributes.modified {
            self.change(id).modified = object.modified.set(modified);
        }
    }

    pub fn relocate(&mut self, occupant: &Occupant, slot: Slot) {
        let from = occupant.slot.clone().filter(|_| occupant.id.is_directory());
        let place = Place { slot, link: Link::Linked { from } };
        self.change(occupant.id).place = occupant.object.place.set(place);
        self.discarded.entry(occupant.id).or_default();
    }

    pub fn remove(&mut self, occupant: &Occupant) {
        if let Some(slot) = occupant.slot.clone() {
            self.change(occupant.id).place = occupant.object.removal(slot);
        }
    }

    /// Drops one version of a file.
    pub fn discard(&mut self, item: &Item) {
        for &(id, dot) in &item.siblings {
            self.discarded.entry(id).or_default().insert(dot);
        }
    }

    /// Drops what a write to `item` replaces. Over the winner, that includes all but the newest
    /// of the author's own losers, so a name has at most two versions for each author.
    pub fn overwrite(&mut self, entry: &Entry, item: &Item) {
        self.discard(item);
        if item.loser {
            return;
        }
        let losers = entry.items().into_iter().skip(1).flat_map(|loser| loser.siblings);
        let mut own: Vec<_> = losers
            .filter_map(|(id, dot)| Some((self.origin(id, dot)?, id)))
            .filter(|(origin, _)| origin.author == *self.context.author)
            .collect();
        own.sort_by_key(|(origin, _)| Reverse(origin.rank()));
        for (origin, id) in own.into_iter().skip(1) {
            self.discarded.entry(id).or_default().insert(origin.dot);
        }
    }

    /// Makes ordinary files of the losers at a name whose winner is leaving. Otherwise one of
    /// them would take the name, and a deleted file would seem to return.
    pub fn detach_losers(&mut self, entry: &Entry, directory: ObjectId) {
        for loser in entry.items().into_iter().skip(1) {
            self.discard(&loser);
            let (kind, attributes) = (loser.kind(), Attributes::of(&loser));
            self.create(Slot { directory, name: loser.name }, kind, loser.content, attributes);
        }
    }

    pub fn was_written_on(&self, item: &Item, node: &NodeName) -> bool {
        let siblings = item.siblings.iter().filter_map(|&(id, dot)| self.origin(id, dot));
        item.origin.iter().chain(siblings).any(|origin| origin.author.node == *node)
    }

    fn origin(&self, id: ObjectId, dot: Dot) -> Option<&'a Origin> {
        let siblings = self.known.get(&id)?.object.content.siblings();
        siblings.iter().map(|sibling| &sibling.origin).find(|origin| origin.dot == dot)
    }

    pub fn finish(mut self) -> BTreeMap<ObjectId, Change> {
        for (id, dots) in std::mem::take(&mut self.discarded) {
            let Some(&occupant) = self.known.get(&id) else { continue };
            // What a deletion has hidden goes too, or a rename would show it again.
            let kept = occupant.object.versions().map(|version| version.origin.dot);
            let kept = Vec::from_iter(kept.filter(|dot| !dots.contains(dot)));
            let emptied = kept.is_empty() && !id.is_directory();
            if emptied && self.change(id).content.value.is_none() {
                self.remove(occupant);
            } else {
                let all = occupant.object.content.dots().into_iter();
                self.change(id).content.supersedes =
                    all.filter(|dot| !kept.contains(dot)).collect();
            }
        }
        if !self.changes.is_empty() {
            self.confirm_path();
        }
        self.changes
    }

    /// Fixes the directories along the way where the user sees them. One that a merge had brought
    /// back or held back would otherwise vanish or jump when this write removes the reason.
    fn confirm_path(&mut self) {
        let steps = self.answers.iter().flat_map(|answer| &answer.steps);
        for directory in steps.flat_map(Entry::directories).filter(|found| found.is_displaced()) {
            let edit = &mut self.change(directory.id).place;
            if let (None, Some(slot)) = (&edit.value, directory.slot.clone()) {
                *edit = directory.object.place.set(Place::linked(slot));
            }
        }
    }
}
