//! Promise 7. A version allows no more than it was written under, or than a `chmod` that saw it gave it. Different users'
//! private directories are never one.

use std::collections::BTreeMap;

use pawl_actors::protocol::plan::Operation;
use pawl_storage::{
    model::{Change, Entry, Item, Kind, ObjectId},
    replica::{Answer, State},
};

use super::{Checker, tree};
use crate::sim::{
    history::{Text, text},
    world::World,
};

/// The mode bits that users have allowed for some bytes. Those that a transaction wrote are not here.
#[derive(Default)]
pub struct AllowedModes(BTreeMap<Text, u32>);

impl AllowedModes {
    /// Notes what `operation` allows. It has made `changes`, from `answers`.
    pub fn note(
        &mut self,
        operation: &Operation,
        answers: &[Answer],
        changes: &BTreeMap<ObjectId, Change>,
    ) {
        let shown = Vec::from_iter(answers.iter().flat_map(Answer::entries).flat_map(Entry::items));
        let own =
            |id: ObjectId| shown.iter().filter(move |it| it.siblings.iter().any(|it| it.0 == id));
        let mut opened_under = 0;
        if let Operation::Amend(id, amendment) = operation {
            opened_under = amendment.rewrite.as_ref().map_or(0, |it| it.last_seen.1.mode_of(*id));
            let chmodded = own(*id).next().and_then(|item| item.content.as_ref());
            if let Some(allowed) = chmodded.and_then(|content| self.0.get_mut(&text(content))) {
                *allowed |= amendment.attributes.mode.unwrap_or(0);
            }
        }
        for (&id, change) in changes.iter().filter(|(id, _)| id.kind == Kind::File) {
            let is_new =
                |content: &&_| shown.iter().all(|it| it.content.as_ref() != Some(*content));
            if let Some(content) = change.content.value.as_ref().filter(is_new) {
                let replaced = own(id).map(Item::mode).reduce(|one, other| one | other);
                *self.0.entry(text(content)).or_default() |=
                    replaced.unwrap_or(0o644) | opened_under;
            }
        }
    }
}

/// Looks at the tree of a replica at rest.
pub fn check(world: &World, state: &State) {
    let history = world.history.borrow();
    for ((_, path), entry) in tree::entries(state) {
        for item in entry.items() {
            let allowed =
                item.content.as_ref().and_then(|it| history.allowed_modes.0.get(&text(it)));
            if let Some(allowed) = allowed.filter(|&allowed| item.mode() & !allowed != 0) {
                let detail = format!("{path} has the mode {:o}, beyond {allowed:o}", item.mode());
                world.violate(Checker::Access, detail);
            }
        }
        // A documented limit: a directory on the way to a section cannot be moved aside.
        let movable = entry.directories().filter(|it| !it.object.is_fixed());
        let private =
            movable.filter(|it| it.attributes.mode.is_some_and(|mode| mode & 0o044 != 0o044));
        let mut owners = Vec::from_iter(private.filter_map(|it| it.attributes.owner));
        owners.dedup();
        let is_set_aside =
            path.parent().names().last().is_some_and(|it| it.is_set_aside_directory());
        if owners.len() > 1 && !entry.name.is_set_aside_directory() {
            world.violate(Checker::Access, format!("{path} merges the directories of {owners:?}"));
        } else if is_set_aside && entry.directories().next().is_some() {
            world.reach("directory set aside");
        }
    }
}
