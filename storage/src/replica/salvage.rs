//! Taking what can be trusted from a damaged metadata store.

use super::{
    Ledger,
    schema::{LEDGER, LOG},
};
use crate::{
    Result,
    backend::{Durability, MetadataBackend},
    model::{Update, VolumeId},
    table::{Space, Tables},
};

/// Copies the replica of `volume` from `remains` to `fresh` if all of it can be read. Otherwise it begins anew there, and the
/// result has as much of its log as can be read, some of which may be nowhere else.
pub fn salvage(
    volume: VolumeId,
    remains: Option<&dyn MetadataBackend>,
    fresh: &dyn MetadataBackend,
) -> Result<Vec<Update>> {
    let space = |space| remains.map(|remains| Tables::new(volume, space, remains.snapshot()));
    let sound = |tables: Option<Tables>| tables.filter(|tables| tables.verify().is_ok());
    // Without its index, a chunk backend reads its packs.
    sound(space(Space::Chunks)).map(|index| index.copy_to(fresh)).transpose()?;
    if let Some((replica, checkpoint)) =
        sound(space(Space::Replica)).zip(sound(space(Space::Checkpoint)))
    {
        return replica.copy_to(fresh).and_then(|_| checkpoint.copy_to(fresh)).map(|_| Vec::new());
    }
    // A cluster's only node must be able to begin its catalog again.
    if volume != VolumeId::SYSTEM {
        let mut empty = Tables::empty(volume, Space::Replica);
        empty.put(&LEDGER, &(), &Ledger { is_salvaged: true, ..Ledger::default() });
        fresh.commit(empty.take_writes(), Durability::Synced)?;
    }
    Ok(space(Space::Replica)
        .iter()
        .flat_map(|old| old.all(&LOG).map_while(|row| Some(row.ok()?.1)))
        .collect())
}
