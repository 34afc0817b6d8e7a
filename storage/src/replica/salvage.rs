//! Taking what can be trusted from a damaged metadata store.

use super::{
    Ledger,
    schema::{LEDGER, LOG},
};
use crate::{
    Result,
    backend::{Batch, Durability, MetadataBackend, Remains},
    model::{Update, VolumeId},
    table::{Space, Tables},
};

/// How many rows one commit deletes.
const STEP: usize = 4096;

/// Deletes from `fresh`, which `remains` were read into, every volume that may have lost rows. Returns those of `volumes` that
/// are among them, and which must now be salvaged or rebuilt.
pub fn discard_damaged(
    remains: &Remains,
    fresh: &dyn MetadataBackend,
    volumes: &[VolumeId],
) -> Result<Vec<VolumeId>> {
    let has_gap = |volume: &[u8]| remains.has_gap(volume..&end_of(volume));
    let (rows, mut start) = (remains.readable(), Vec::new());
    // The index of a cache is kept under an id that is no volume's.
    while let Some((key, _)) = rows.range(&start, &end_of(&[u8::MAX; 8])).next().transpose()? {
        let volume = &key[..key.len().min(size_of::<VolumeId>())];
        if has_gap(volume) {
            discard(fresh, volume)?;
        }
        start = end_of(volume).max([&key[..], &[0]].concat());
    }
    Ok(volumes.iter().copied().filter(|volume| has_gap(&volume.0)).collect())
}

/// Deletes the rows of a volume, or of one of its spaces, whose keys begin with `prefix`.
pub(super) fn discard(backend: &dyn MetadataBackend, prefix: &[u8]) -> Result<()> {
    let snapshot = backend.snapshot();
    let mut deletions = snapshot.range(prefix, &end_of(prefix)).map(|row| Ok((row?.0, None)));
    loop {
        let batch = deletions.by_ref().take(STEP).collect::<Result<Batch>>()?;
        if batch.is_empty() {
            return Ok(());
        }
        backend.commit(batch, Durability::Buffered)?;
    }
}

/// No space and no table has the highest number.
pub(super) fn end_of(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[u8::MAX]].concat()
}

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
