//! Keeping apart the directories that different users have made under one name.
//!
//! Directories of one name are shown as one, which can have only one owner. That would lock the other out, and hand
//! over their files. So the replica that first has both sets one aside, in the same commit, and it is listed as a
//! conflict. Every replica chooses the same directory and the same new name.

use pawl_storage::{
    Result,
    model::{Cell, Entry, ObjectId, Occupant, Timestamp},
    replica::{Answer, Query, State},
};

use super::{Mend, set_aside};

/// Plans the next update that sets aside a directory, at the name of directory `id` or among the
/// subdirectories that its merge has merged too. `seed` is a fresh random number.
pub fn plan(state: &State, id: ObjectId, now: Timestamp, seed: u128) -> Result<Option<Mend>> {
    let mut pending = vec![id];
    while let Some(id) = pending.pop() {
        let answer = state.answer(&Query::at(id))?;
        let Some(entry) = answer.last().filter(|it| it.directories().count() > 1) else { continue };
        if let Some(foreign) = foreign_directory(entry)
            && let Some(update) = set_aside::plan_directory(state, &answer, foreign, now, seed)?
        {
            return Ok(Some(update));
        }
        pending.append(&mut merged_children(state, &answer, id)?);
    }
    Ok(None)
}

/// Finds a directory of `entry` whose owner differs from that of the directory which keeps the name.
fn foreign_directory(entry: &Entry) -> Option<&Occupant> {
    if entry.name.is_set_aside_directory() {
        return None;
    }
    let keeper = entry
        .directories()
        .min_by_key(|it| (!it.object.is_fixed(), it.attributes.owner.is_none(), it.id))?;
    entry.directories().find(|other| {
        let (ours, theirs) = (keeper.permissions(), other.permissions());
        // Release one has merged such directories, and users have since filled them as one.
        let is_settled = ours.is_public() && theirs.is_public() && is_old(keeper) && is_old(other);
        ours.has_other_owner_than(theirs) && !is_settled && !other.object.is_fixed()
    })
}

/// Whether every replica has long had `directory` at this name and with this owner.
fn is_old(directory: &Occupant) -> bool {
    let mut dots = directory.object.attributes.owner.dots();
    dots.extend(directory.object.places.values().flat_map(Cell::dots));
    dots.into_iter().all(|dot| directory.is_stable(dot))
}

/// The subdirectories of `id` that share their name with one in the other directories of `answer`.
fn merged_children(state: &State, answer: &Answer, id: ObjectId) -> Result<Vec<ObjectId>> {
    let parts = answer.directory_ids(answer.path.names().len());
    let mut children = Vec::new();
    for entry in state.entries(&[id]) {
        let entry = entry?;
        if entry.directories().next().is_some()
            && state.entry(&parts, &entry.name)?.directories().count() > 1
        {
            children.extend(entry.directories().map(|child| child.id));
        }
    }
    Ok(children)
}
