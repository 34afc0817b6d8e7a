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

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use super::{
    State,
    schema::{CONTESTED, GRAVES, NAMES, OBJECTS, OVERRULED, Occupancy, Record, VACANCIES},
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

/// The directories whose ascent is known to end. Without them, making a chain of directories would cost its length squared.
type Grounded = BTreeSet<ObjectId>;

/// What is known of the objects that have just been changed.
#[derive(Default)]
pub(super) struct AtHand {
    /// Records as they are stored, which need not be read and decoded again.
    pub records: BTreeMap<ObjectId, Record>,
    /// Files with several names whose versions are as they were. The names that they keep are as contested as before.
    pub same_versions: BTreeSet<ObjectId>,
}

impl AtHand {
    pub fn new() -> Self {
        Self::default()
    }
}

impl State {
    /// Brings the index up to date after the cells of `changed` were rewritten by `cause`.
    pub(super) fn place(
        &mut self,
        changed: impl IntoIterator<Item = ObjectId>,
        mut at_hand: AtHand,
        cause: &Vector,
    ) -> Result<()> {
        let (mut pending, grounded) = (BTreeSet::from_iter(changed), &mut Grounded::new());
        let directories = Vec::from_iter(pending.iter().copied().filter(|id| id.is_directory()));
        if !directories.is_empty() {
            for row in self.tables.all(&OVERRULED) {
                pending.insert(row?.0);
            }
        }
        for directory in directories {
            if let Ascent::Cycles(highest) = self.ascend(directory, grounded)? {
                pending.insert(highest);
            }
        }
        while let Some(id) = pending.pop_first() {
            // Whether a deleted directory shows hangs on what is inside it.
            for parent in self.refresh(id, &cause.within(id.section), &mut at_hand, grounded)? {
                if !parent.is_anchor()
                    && !self.take_record(parent, &mut at_hand)?.object.is_linked()
                {
                    pending.insert(parent);
                }
            }
        }
        Ok(())
    }

    /// Whatever changes a record while placing must get it from here, so that no stale one stays `at_hand`.
    fn take_record(&self, id: ObjectId, at_hand: &mut AtHand) -> Result<Record> {
        at_hand.records.remove(&id).map_or_else(|| self.record(id), Ok)
    }

    /// Moves one object to where it belongs, and returns the directories whose showing may hang on that.
    fn refresh(
        &mut self,
        id: ObjectId,
        cause: &Vector,
        at_hand: &mut AtHand,
        grounded: &mut Grounded,
    ) -> Result<Vec<ObjectId>> {
        let stored = self.take_record(id, at_hand)?;
        let mut record = stored.clone();
        let links = stored.object.links();
        record.shown = if links.len() > 1 && !id.is_directory() {
            links.iter().copied().cloned().collect()
        } else {
            Vec::from_iter(self.position(id, &record.object, grounded)?)
        };
        record.buried = record.shown.is_empty() && !id.is_anchor() && !record.object.is_empty();
        if record.shown != stored.shown {
            record.version = self.stamped(&record.version, cause);
        }
        let is_displaced = record.shown.first().is_some_and(|slot| !links.contains(slot));
        if is_displaced {
            let reason = self.reason_for_displacement(id, &record.object)?;
            record.version = self.stamped(&record.version, &reason);
        }

        if record.shown.is_empty() && record.subdirectories == 0 && record.object.is_empty() {
            self.tables.delete(&OBJECTS, &id);
        } else if record != stored {
            self.put_record(id, &record);
        }
        if record.buried && !stored.buried {
            self.tables.put(&GRAVES, &id, &());
            self.ledger.counts.graves = self.ledger.counts.graves.saturating_add(1);
        } else if stored.buried && !record.buried {
            self.tables.delete(&GRAVES, &id);
            self.ledger.counts.graves = self.ledger.counts.graves.saturating_sub(1);
        }

        let mut parents = Vec::new();
        let (before, after) =
            (BTreeSet::from_iter(&stored.shown), BTreeSet::from_iter(&record.shown));
        let left = before.difference(&after).map(|&slot| (slot, false));
        let moves = Vec::from_iter(left.chain(after.difference(&before).map(|&slot| (slot, true))));
        for &(slot, arrives) in &moves {
            self.reseat(slot, &record.version, |occupants| {
                occupants.retain(|&other| other != id);
                occupants.extend(arrives.then_some(id));
                occupants.sort();
            })?;
            if id.is_directory() {
                self.suspect_access(id, arrives);
                let mut parent = self.take_record(slot.directory, at_hand)?;
                let step = if arrives { 1 } else { -1 };
                parent.subdirectories = parent.subdirectories.saturating_add_signed(step);
                self.tables.put(&OBJECTS, &slot.directory, &parent);
            }
            parents.push(slot.directory);
        }
        // Its name has to tell of that reason even if it has not moved, and so has a deleted directory that it keeps.
        for slot in record.shown.iter().filter(|_| is_displaced) {
            self.reseat(slot, &record.version, |_| {})?;
            parents.push(slot.directory);
        }
        // A name that it claims in vain is as if it had come and gone, which in another order it would have.
        let claims = record.object.places.values().flat_map(Cell::siblings).map(|it| &it.value);
        for place in claims
            .filter(|place| place.is_linked() && record.shown.binary_search(&place.slot).is_err())
        {
            self.reseat(&place.slot, &record.version, |_| {})?;
        }
        let is_conflict = record.object.is_conflict();
        let concerned = match at_hand.same_versions.contains(&id) {
            true => Vec::from_iter(moves.iter().map(|&(slot, _)| slot)),
            false => Vec::from_iter(before.union(&after).copied()),
        };
        for slot in concerned {
            self.note_contest(slot, (id, is_conflict))?;
        }
        Ok(parents)
    }

    /// The updates of other objects due to which this one is shown where it has no link.
    fn reason_for_displacement(&self, id: ObjectId, object: &Object) -> Result<Vector> {
        let mut reason = Vector::default();
        if id.is_directory()
            && !object.is_linked()
            && let Some(inside) = self.first_child(id)?
        {
            reason = inside.version;
        }
        if self.tables.get(&OVERRULED, &id)?.is_some() {
            let (mut directory, mut cycle) = (id, BTreeSet::new());
            while cycle.insert(directory)
                && let Some(claim) = self.record(directory)?.object.claim()
            {
                reason.add(id.section, claim.origin.dot);
                directory = claim.value.slot.directory;
            }
        }
        Ok(reason)
    }

    fn position(
        &mut self,
        id: ObjectId,
        object: &Object,
        grounded: &mut Grounded,
    ) -> Result<Option<Slot>> {
        if id.is_anchor() {
            return Ok(None);
        }
        let overruled = id.is_directory()
            && matches!(self.ascend(id, grounded)?, Ascent::Cycles(top) if top == id);
        if overruled {
            self.tables.put(&OVERRULED, &id, &());
        } else if id.is_directory() && self.tables.get(&OVERRULED, &id)?.is_some() {
            self.tables.delete(&OVERRULED, &id);
        }

        let alive = if id.is_directory() {
            object.is_linked() || self.has_children(id)?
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
                Some(from) if matches!(self.ascend(from.directory, grounded)?, Ascent::Ends) => {
                    from.clone()
                }
                _ => lost,
            },
            None => lost,
        }))
    }

    fn ascend(&self, mut directory: ObjectId, grounded: &mut Grounded) -> Result<Ascent> {
        let (mut trail, mut steps) = (Vec::new(), BTreeMap::new());
        while !directory.is_anchor()
            && directory != directory.lost_and_found()
            && !grounded.contains(&directory)
        {
            if let Some(start) = steps.insert(directory, trail.len()) {
                let highest = trail[start..].iter().max().map_or(directory, |&(_, id)| id);
                return Ok(Ascent::Cycles(highest));
            }
            let record = self.record(directory)?;
            let Some(claim) = record.object.claim() else { break };
            trail.push((claim.origin.rank(), directory));
            directory = claim.value.slot.directory;
        }
        grounded.extend(steps.into_keys());
        Ok(Ascent::Ends)
    }

    pub(super) fn has_children(&self, directory: ObjectId) -> Result<bool> {
        Ok(self.first_child(directory)?.is_some())
    }

    fn first_child(&self, directory: ObjectId) -> Result<Option<Occupancy>> {
        let first = self.tables.scan(&NAMES, &directory, Bound::Unbounded).next().transpose()?;
        Ok(first.map(|(_, occupancy)| occupancy))
    }

    /// What is at `slot`, and which updates made it so.
    pub(super) fn occupancy(&self, slot: &Slot) -> Result<Option<Occupancy>> {
        if let Some(occupancy) = self.tables.get(&NAMES, slot)? {
            return Ok(Some(occupancy));
        }
        let vacancy = self.tables.get(&VACANCIES, slot)?;
        Ok(vacancy.map(|version| Occupancy { occupants: Vec::new(), version }))
    }

    /// Changes who is at `slot`, and adds `cause` to its version.
    pub(super) fn reseat(
        &mut self,
        slot: &Slot,
        cause: &Vector,
        change: impl FnOnce(&mut Vec<ObjectId>),
    ) -> Result<()> {
        let stored = self.occupancy(slot)?;
        match &stored {
            Some(stored) if stored.occupants.is_empty() => {
                self.tables.delete(&VACANCIES, slot);
                self.ledger.counts.vacancies = self.ledger.counts.vacancies.saturating_sub(1);
            }
            Some(_) => self.tables.delete(&NAMES, slot),
            None => {}
        }
        let mut occupancy = stored.unwrap_or_default();
        change(&mut occupancy.occupants);
        occupancy.version = self.stamped(&occupancy.version, cause);
        if !occupancy.occupants.is_empty() {
            self.tables.put(&NAMES, slot, &occupancy);
        } else if !occupancy.version.is_empty() {
            self.tables.put(&VACANCIES, slot, &occupancy.version);
            self.ledger.counts.vacancies = self.ledger.counts.vacancies.saturating_add(1);
        }
        Ok(())
    }

    /// `known` is an object, and whether it has more than one content.
    fn note_contest(&mut self, slot: &Slot, known: (ObjectId, bool)) -> Result<()> {
        let contested = match self.tables.get(&NAMES, slot)?.unwrap_or_default().occupants[..] {
            [] => false,
            _ if slot.name.is_set_aside_directory() => true,
            [only] if only == known.0 => known.1,
            [only] => self.record(only)?.object.is_conflict(),
            _ => true,
        };
        if contested {
            self.tables.put(&CONTESTED, slot, &());
            if let Some(slots) = &mut self.contested {
                slots.insert(slot.clone());
            }
        } else if self.tables.get(&CONTESTED, slot)?.is_some() {
            self.tables.delete(&CONTESTED, slot);
        }
        Ok(())
    }
}
