//! Promise 1, for every name in the tree. A name that an entity has seen does not go back to being absent, and one that it has
//! seen gone does not come back, unless a later update has done that.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeBounds,
};

use pawl_storage::{
    model::{Cell, Dot, Name, ObjectId, Occupant, Slot, Update},
    replica::{Answer, Ledger},
};

use crate::sim::history::holds;

/// An object, and the update that gave it a name.
type Naming = (ObjectId, Dot);

/// What the updates of a run have done to names.
#[derive(Default)]
pub struct Placements {
    given: BTreeMap<Slot, Vec<Naming>>,
    /// The updates that have replaced each naming.
    ended: BTreeMap<Naming, Vec<Dot>>,
}

/// What one entity has seen at names.
#[derive(Clone, Default)]
pub struct SeenNames {
    present: BTreeMap<Slot, BTreeSet<Naming>>,
    /// The namings that it has seen to be over, with the updates that may be why.
    gone: BTreeMap<Naming, Vec<Dot>>,
}

impl Placements {
    pub fn note(&mut self, update: &Update) {
        for (&id, change) in &update.changes {
            for place in change.new_places().filter(|place| place.is_linked()) {
                self.given.entry(place.slot.clone()).or_default().push((id, update.dot()));
            }
            for &old in change.places.values().flat_map(|edit| &edit.supersedes) {
                self.ended.entry((id, old)).or_default().push(update.dot());
            }
        }
    }

    /// The names that `answer` speaks of. A page speaks of all in its range that have ever been given.
    fn slots_in(&self, answer: &Answer) -> Vec<Slot> {
        let mut slots = Vec::new();
        for (depth, step) in answer.steps.iter().enumerate() {
            let slot = |directory| Slot { directory, name: step.name.clone() };
            slots.extend(answer.directory_ids(depth).into_iter().map(slot));
        }
        for page in answer.page.iter() {
            for &directory in &page.directories {
                let given = self.given.range(Slot { directory, name: Name::least() }..);
                let inside = given.map(|(slot, _)| slot).take_while(|it| it.directory == directory);
                slots.extend(inside.filter(|slot| page.range.contains(&slot.name)).cloned());
            }
        }
        slots
    }
}

fn occupants<'a>(answer: &'a Answer, slot: &'a Slot) -> impl Iterator<Item = &'a Occupant> {
    answer.occupants().filter(move |found| found.slot.as_ref() == Some(slot))
}

/// The namings by which `answer` shows something at `slot`.
fn namings(answer: &Answer, slot: &Slot) -> Vec<Naming> {
    let of = |found: &Occupant| {
        let places = found.object.places.values().flat_map(Cell::siblings);
        let here = places.filter(|it| it.value.is_linked() && it.value.slot == *slot);
        Vec::from_iter(here.map(|place| (found.id, place.origin.dot)))
    };
    occupants(answer, slot).flat_map(of).collect()
}

impl SeenNames {
    pub fn note_read(&mut self, answer: &Answer, placements: &Placements, ledger: &Ledger) {
        for slot in placements.slots_in(answer) {
            for naming in placements.given.get(&slot).into_iter().flatten() {
                let reasons = placements.ended.get(naming).into_iter().flatten().copied();
                let reasons = Vec::from_iter(reasons.filter(|&dot| holds(ledger, dot)));
                if !reasons.is_empty() && occupants(answer, &slot).all(|it| it.id != naming.0) {
                    self.gone.entry(*naming).or_insert(reasons);
                }
            }
            let present = namings(answer, &slot);
            if !present.is_empty() {
                self.present.entry(slot).or_default().extend(present);
            }
        }
    }

    pub fn note_write(&mut self, update: &Update, placements: &Placements) {
        for (&id, change) in &update.changes {
            let given = Vec::from_iter(change.new_places().filter(|it| it.is_linked()));
            for &old in change.places.values().flat_map(|edit| &edit.supersedes) {
                let stays = |slot: &Slot| {
                    placements.given.get(slot).is_none_or(|namings| namings.contains(&(id, old)))
                };
                if !given.iter().any(|place| stays(&place.slot)) {
                    self.gone.entry((id, old)).or_insert(vec![update.dot()]);
                }
            }
            for place in given {
                self.present.entry(place.slot.clone()).or_default().insert((id, update.dot()));
            }
        }
    }

    pub fn join(&mut self, other: Self) {
        for (slot, namings) in other.present {
            self.present.entry(slot).or_default().extend(namings);
        }
        for (naming, reasons) in other.gone {
            self.gone.entry(naming).or_insert(reasons);
        }
    }

    /// How `answer` goes back on these, if it does. Its replica `lacks` some updates.
    pub fn contradiction(
        &self,
        answer: &Answer,
        placements: &Placements,
        lacks: impl Fn(Dot) -> bool,
    ) -> Option<String> {
        placements.slots_in(answer).into_iter().find_map(|slot| {
            let is_missing = |&&(id, dot): &&Naming| {
                lacks(dot) && occupants(answer, &slot).all(|it| it.id != id)
            };
            if let Some(naming) = self.present.get(&slot).into_iter().flatten().find(is_missing) {
                return Some(format!("{slot:?} without {naming:?}"));
            }
            let is_back = |naming: &Naming| {
                self.gone.get(naming).is_some_and(|reasons| reasons.iter().all(|&dot| lacks(dot)))
            };
            let back = namings(answer, &slot).into_iter().find(is_back)?;
            Some(format!("{back:?} at {slot:?}, which it had seen leave"))
        })
    }
}
