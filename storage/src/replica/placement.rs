//! Where each object is shown, as a pure function of the cells.
//!
//! - An object is shown at the place that each of its links claims, unless that is a deletion.
//! - A deleted file with content the deletion had not seen, and a deleted directory with
//!   something shown inside, are shown where they were.
//! - Of directories whose claims form a cycle, the one with the highest rank stays where it came
//!   from.
//! - What must be shown but has no usable place goes to `lost+found`. So does a directory that concurrent moves have
//!   taken to different users' private directories.
//!
//! None of this is done by writing to the tree. A mending update could race with a user's
//! deletion and bring the file back; a function of the cells cannot.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    State,
    schema::{CONTESTED, NAME_TOMBSTONES, NAMES, OBJECT_TOMBSTONES, OBJECTS, OVERRULED, Record},
};
use crate::{
    Result,
    model::{Cell, Name, Object, ObjectId, Slot, Vector},
};

/// Where the claims lead from a directory upwards.
enum Ascent {
    Ends,
    /// Into a cycle, whose highest claim is this directory's.
    Cycles(ObjectId),
}

/// What the caller already knows of the objects that it has just changed.
#[derive(Default)]
pub(super) struct Hints {
    /// Records as they are stored, which need not be read and decoded again.
    pub records: BTreeMap<ObjectId, Record>,
    /// Files with several names whose versions have not changed. The names that they keep are as contested as before.
    pub same_versions: BTreeSet<ObjectId>,
}

/// One update of the index of names, after the cells of some objects have changed.
pub(super) struct Placer<'a> {
    state: &'a mut State,
    hints: Hints,
    /// The directories whose ascent is known to end. Without this, making a chain of directories would cost its length squared.
    acyclic: BTreeSet<ObjectId>,
}

impl<'a> Placer<'a> {
    pub fn new(state: &'a mut State, hints: Hints) -> Self {
        Self { state, hints, acyclic: BTreeSet::new() }
    }

    /// Brings the index up to date after the cells of `changed` were rewritten by `cause`.
    pub fn place(mut self, changed: &[ObjectId], cause: &Vector) -> Result<()> {
        let mut pending = BTreeSet::from_iter(changed.iter().copied());
        let directories = Vec::from_iter(pending.iter().copied().filter(|id| id.is_directory()));
        if !directories.is_empty() {
            for row in self.state.tables.all(&OVERRULED) {
                pending.insert(row?.0);
            }
        }
        for directory in directories {
            if let Ascent::Cycles(highest) = self.ascend(directory)? {
                pending.insert(highest);
            }
        }
        while let Some(id) = pending.pop_first() {
            // Whether a deleted directory is shown depends on what is inside it.
            for parent in self.refresh(id, &cause.within(id.section))? {
                if !parent.is_anchor() && !self.take_record(parent)?.object.is_linked() {
                    pending.insert(parent);
                }
            }
        }
        Ok(())
    }

    /// Whatever changes a record while placing must get it from here, so that no stale one stays in `hints`.
    fn take_record(&mut self, id: ObjectId) -> Result<Record> {
        self.hints.records.remove(&id).map_or_else(|| self.state.record(id), Ok)
    }

    /// Moves one object to where it belongs. Returns the directories whose visibility may depend on that move.
    fn refresh(&mut self, id: ObjectId, cause: &Vector) -> Result<Vec<ObjectId>> {
        let stored = self.take_record(id)?;
        let mut record = stored.clone();
        let links = stored.object.links();
        record.shown = if links.len() > 1 && !id.is_directory() {
            links.iter().copied().cloned().collect()
        } else {
            Vec::from_iter(self.position(id, &record.object)?)
        };
        record.is_tombstone =
            record.shown.is_empty() && !id.is_anchor() && !record.object.is_empty();
        if record.shown != stored.shown {
            record.version = self.state.version_after(&record.version, cause);
        }
        let is_displaced = record.shown.first().is_some_and(|slot| !links.contains(slot));
        if is_displaced {
            let reason = self.reason_for_displacement(id, &record.object)?;
            record.version = self.state.version_after(&record.version, &reason);
        }

        if record.shown.is_empty() && record.subdirectories == 0 && record.object.is_empty() {
            self.state.tables.delete(&OBJECTS, &id);
        } else if record != stored {
            self.state.put_record(id, &record);
        }
        let count = &mut self.state.knowledge.counts.object_tombstones;
        if record.is_tombstone && !stored.is_tombstone {
            self.state.tables.put(&OBJECT_TOMBSTONES, &id, &());
            *count = count.saturating_add(1);
        } else if stored.is_tombstone && !record.is_tombstone {
            self.state.tables.delete(&OBJECT_TOMBSTONES, &id);
            *count = count.saturating_sub(1);
        }

        let mut parents = Vec::new();
        let before = BTreeSet::from_iter(&stored.shown);
        let after = BTreeSet::from_iter(&record.shown);
        let left = before.difference(&after).map(|&slot| (slot, false));
        let moves = Vec::from_iter(left.chain(after.difference(&before).map(|&slot| (slot, true))));
        for &(slot, arrives) in &moves {
            self.state.changes.note(id, [slot]);
            self.state.time_suspects.note(slot.directory);
            update_name(self.state, slot, &record.version, |occupants| {
                occupants.retain(|&other| other != id);
                occupants.extend(arrives.then_some(id));
                occupants.sort();
            })?;
            if id.is_directory() {
                self.state.suspect_access(id, arrives);
                let mut parent = self.take_record(slot.directory)?;
                let step = if arrives { 1 } else { -1 };
                parent.subdirectories = parent.subdirectories.saturating_add_signed(step);
                self.state.tables.put(&OBJECTS, &slot.directory, &parent);
            }
            parents.push(slot.directory);
        }
        // The name's version must include the reason even if the object has not moved. So must that of a deleted parent.
        if is_displaced {
            for slot in &record.shown {
                update_name(self.state, slot, &record.version, |_| {})?;
                parents.push(slot.directory);
            }
        }
        // A name that the object claims but does not get counts as gained and lost, as it would be in another order of updates.
        let claims = record.object.places.values().flat_map(Cell::siblings).map(|it| &it.value);
        let is_shown = |slot| record.shown.binary_search(slot).is_ok();
        for place in claims.filter(|place| place.is_linked() && !is_shown(&place.slot)) {
            update_name(self.state, &place.slot, &record.version, |_| {})?;
        }
        let is_conflict = record.object.is_conflict();
        let concerned = match self.hints.same_versions.contains(&id) {
            true => Vec::from_iter(moves.iter().map(|&(slot, _)| slot)),
            false => Vec::from_iter(before.union(&after).copied()),
        };
        for slot in concerned {
            self.note_contest(slot, id, is_conflict)?;
        }
        Ok(parents)
    }

    /// The updates of other objects that cause this object to be shown where it has no link.
    fn reason_for_displacement(&self, id: ObjectId, object: &Object) -> Result<Vector> {
        let mut reason = Vector::default();
        if id.is_directory()
            && !object.is_linked()
            && let Some(inside) = self.state.first_child(id)?
        {
            reason = inside.version;
        }
        if self.state.tables.get(&OVERRULED, &id)?.is_some() {
            let (mut directory, mut cycle) = (id, BTreeSet::new());
            while cycle.insert(directory)
                && let Some(claim) = self.state.record(directory)?.object.claim()
            {
                reason.add(id.section, claim.origin.dot);
                directory = claim.value.slot.directory;
            }
        }
        Ok(reason)
    }

    fn position(&mut self, id: ObjectId, object: &Object) -> Result<Option<Slot>> {
        if id.is_anchor() {
            return Ok(None);
        }
        let overruled =
            id.is_directory() && matches!(self.ascend(id)?, Ascent::Cycles(top) if top == id);
        if overruled {
            self.state.tables.put(&OVERRULED, &id, &());
        } else if id.is_directory() && self.state.tables.get(&OVERRULED, &id)?.is_some() {
            self.state.tables.delete(&OVERRULED, &id);
        }

        let alive = if id.is_directory() {
            object.is_linked() || self.state.has_children(id)?
        } else {
            object.versions().next().is_some()
        };
        if !alive {
            return Ok(None);
        }
        if id == id.lost_and_found() {
            let name = Name::trusted(&b"lost+found"[..]);
            return Ok(Some(Slot { directory: id.section.top(), name }));
        }
        let lost = Slot { directory: id.lost_and_found(), name: Name::trusted(id.to_string()) };
        Ok(Some(match object.claim().map(|place| &place.value) {
            Some(_) if id.is_directory() && object.has_no_safe_place() => lost,
            Some(place) if !overruled => place.slot.clone(),
            Some(place) => match place.moved_from() {
                Some(from) if matches!(self.ascend(from.directory)?, Ascent::Ends) => from.clone(),
                _ => lost,
            },
            None => lost,
        }))
    }

    fn ascend(&mut self, mut directory: ObjectId) -> Result<Ascent> {
        let mut trail = Vec::new();
        let mut steps = BTreeMap::new();
        while !directory.is_anchor()
            && directory != directory.lost_and_found()
            && !self.acyclic.contains(&directory)
        {
            if let Some(start) = steps.insert(directory, trail.len()) {
                let highest = trail[start..].iter().max().map_or(directory, |&(_, id)| id);
                return Ok(Ascent::Cycles(highest));
            }
            let record = self.state.record(directory)?;
            let Some(claim) = record.object.claim() else { break };
            trail.push((claim.origin.rank(), directory));
            directory = claim.value.slot.directory;
        }
        self.acyclic.extend(steps.into_keys());
        Ok(Ascent::Ends)
    }

    /// Updates `CONTESTED` for `slot`. `is_conflict` says whether `id` has several contents, which saves reading its record.
    fn note_contest(&mut self, slot: &Slot, id: ObjectId, is_conflict: bool) -> Result<()> {
        let occupancy = self.state.tables.get(&NAMES, slot)?.unwrap_or_default();
        let contested = match occupancy.occupants[..] {
            [] => false,
            _ if slot.name.is_set_aside_directory() => true,
            [only] if only == id => is_conflict,
            [only] => self.state.record(only)?.object.is_conflict(),
            _ => true,
        };
        if contested {
            self.state.tables.put(&CONTESTED, slot, &());
            if let Some(slots) = &mut self.state.contested {
                slots.insert(slot.clone());
            }
        } else if self.state.tables.get(&CONTESTED, slot)?.is_some() {
            self.state.tables.delete(&CONTESTED, slot);
        }
        Ok(())
    }
}

/// Changes the objects at `slot`, and adds `cause` to the name's version.
pub(super) fn update_name(
    state: &mut State,
    slot: &Slot,
    cause: &Vector,
    change: impl FnOnce(&mut Vec<ObjectId>),
) -> Result<()> {
    let stored = state.occupancy(slot)?;
    match &stored {
        Some(stored) if stored.occupants.is_empty() => {
            state.tables.delete(&NAME_TOMBSTONES, slot);
            let count = &mut state.knowledge.counts.name_tombstones;
            *count = count.saturating_sub(1);
        }
        Some(_) => state.tables.delete(&NAMES, slot),
        None => {}
    }
    let mut occupancy = stored.unwrap_or_default();
    change(&mut occupancy.occupants);
    occupancy.version = state.version_after(&occupancy.version, cause);
    if !occupancy.occupants.is_empty() {
        state.tables.put(&NAMES, slot, &occupancy);
    } else if !occupancy.version.is_empty() {
        state.tables.put(&NAME_TOMBSTONES, slot, &occupancy.version);
        let count = &mut state.knowledge.counts.name_tombstones;
        *count = count.saturating_add(1);
    }
    Ok(())
}
