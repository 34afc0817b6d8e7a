//! A replica's GC holds, and the placeholders for GC holds that may have been lost.
//!
//! A GC hold is registered at one replica, and can be lost with that replica's disk before it has spread. The client's outbox may
//! then refer to bodies that nothing holds. So when a replica is lost, each other replica, or its replacement, registers a
//! *placeholder hold* for every client. A placeholder holds only the bodies that were written before it, so a client that stays away
//! costs no more than the size that the volume had then.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{State, schema::PLACEHOLDER_HOLDS};
use crate::{
    Result,
    backend::{Durability, MetadataBackend},
    model::{NodeId, SectionId, Slot, VolumeId},
    table::{Space, Tables},
};

/// The suffix of a placeholder hold's name. It is part of the stored format.
pub const PLACEHOLDER_SUFFIX: &str = ".stand-in";

/// The lost replicas for which this replica has registered placeholder holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlaceholderHolds {
    /// The removed replicas for which the holds are registered.
    pub done_for: BTreeSet<NodeId>,
    /// Whether holds are still due for this node's earlier replica, which an empty replica or a backup has replaced.
    pub are_due_for_own: bool,
}

/// Notes that the replica of `volume` in `backend`, which is not open, has been put back to a backup.
pub fn note_restore(volume: VolumeId, backend: &dyn MetadataBackend) -> Result<()> {
    let mut tables = Tables::new(volume, Space::Replica, backend.snapshot());
    let before = tables.get(&PLACEHOLDER_HOLDS, &())?.unwrap_or_default();
    tables.put(&PLACEHOLDER_HOLDS, &(), &PlaceholderHolds { are_due_for_own: true, ..before });
    backend.commit(tables.take_writes(), Durability::Synced)
}

impl State {
    /// The GC holds in force: those that are registered, and those whose release is not yet stable.
    pub fn gc_holds(&self) -> Result<BTreeSet<Slot>> {
        let mut slots = BTreeSet::new();
        for directory in self.knowledge.sections().into_iter().map(SectionId::gc_holds) {
            for entry in self.entries(&[directory]) {
                let entry = entry?;
                if !entry.occupants.is_empty() || !entry.version.is_empty() {
                    slots.insert(Slot { directory, name: entry.name });
                }
            }
        }
        Ok(slots)
    }

    /// The lost replicas for which this replica has registered placeholder holds.
    pub fn placeholder_holds(&self) -> Result<PlaceholderHolds> {
        Ok(self.tables.get(&PLACEHOLDER_HOLDS, &())?.unwrap_or_default())
    }

    /// Stores the value that [`placeholder_holds`](Self::placeholder_holds) returns.
    pub fn set_placeholder_holds(&mut self, holds: &PlaceholderHolds) {
        self.tables.put(&PLACEHOLDER_HOLDS, &(), holds);
    }

    /// If `gc_hold` is a placeholder, the Lamport number up to which it holds bodies.
    pub(super) fn held_by_placeholder(&self, gc_hold: &Slot) -> Result<Option<u64>> {
        if !gc_hold.name.as_bytes().ends_with(PLACEHOLDER_SUFFIX.as_bytes()) {
            return Ok(None);
        }
        let occupants = self.entry(&[gc_hold.directory], &gc_hold.name)?.occupants;
        let places = occupants.iter().filter_map(|it| it.object.claim());
        // A placeholder whose release is not yet stable has lost its number, and holds all bodies.
        Ok(Some(places.map(|place| place.origin.lamport).max().unwrap_or(u64::MAX)))
    }
}
