//! What a replica keeps for the clients whose horizons may have been lost.
//!
//! A horizon is registered at one replica, and can go with that replica's disk before it has spread. The client's
//! outbox may then still refer to bodies that nothing holds. So when a replica has been lost, each of the others
//! registers a *stand-in* for every client, or the replica that takes its place does. A stand-in holds back only the bodies that were written before it, so
//! a client that stays away costs no more than the size that the volume had then.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{State, schema::STAND_INS};
use crate::{
    Result,
    backend::{Durability, MetadataBackend},
    model::{NodeId, Slot, VolumeId},
    table::{Space, Tables},
};

/// What the name of a stand-in ends in.
pub const STAND_IN_SUFFIX: &str = ".stand-in";

/// For which lost replicas this one has registered stand-ins.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StandIns {
    /// The removed ones for which it has.
    pub done_for: BTreeSet<NodeId>,
    /// Whether it has yet to for its own node's earlier replica, in whose place it has begun empty or from a backup.
    pub are_due_for_own: bool,
}

/// Notes that the replica of `volume` in `backend`, which is not open, has been put back to a backup.
pub fn note_restore(volume: VolumeId, backend: &dyn MetadataBackend) -> Result<()> {
    let mut tables = Tables::new(volume, Space::Replica, backend.snapshot());
    let before = tables.get(&STAND_INS, &())?.unwrap_or_default();
    tables.put(&STAND_INS, &(), &StandIns { are_due_for_own: true, ..before });
    backend.commit(tables.take_writes(), Durability::Synced)
}

impl State {
    /// For which lost replicas this one has registered stand-ins.
    pub fn stand_ins(&self) -> Result<StandIns> {
        Ok(self.tables.get(&STAND_INS, &())?.unwrap_or_default())
    }

    /// Stores that.
    pub fn set_stand_ins(&mut self, stand_ins: &StandIns) {
        self.tables.put(&STAND_INS, &(), stand_ins);
    }

    /// If `horizon` is a stand-in, the Lamport number up to which it holds bodies.
    pub(super) fn held_by_stand_in(&self, horizon: &Slot) -> Result<Option<u64>> {
        if !horizon.name.as_bytes().ends_with(STAND_IN_SUFFIX.as_bytes()) {
            return Ok(None);
        }
        let occupants = self.entry(&[horizon.directory], &horizon.name)?.occupants;
        let places = occupants.iter().filter_map(|it| it.object.claim());
        // One whose release is not yet stable no longer says.
        Ok(Some(places.map(|place| place.origin.lamport).max().unwrap_or(u64::MAX)))
    }
}
