//! Taking what can be trusted from a damaged metadata store.

use super::{
    Knowledge,
    schema::{KNOWLEDGE, LOG},
};
use crate::{
    Result,
    backend::{Batch, Durability, MetadataBackend, RecoveredStore},
    model::{Update, VolumeId},
    table::{Space, Tables},
};

/// How many rows one commit deletes.
const STEP: usize = 4096;

/// Deletes every volume that may have lost rows from `fresh`, the store that `remains` were read into. Returns the deleted volumes
/// among `volumes`, which must now be salvaged or rebuilt.
pub fn discard_damaged(
    remains: &RecoveredStore,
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

/// A key above all keys that begin with `prefix`. This works because no space or table has the number 255.
pub(super) fn end_of(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[u8::MAX]].concat()
}

/// Copies the replica of `volume` from `remains` to `fresh` if all of it can be read. Otherwise starts an empty replica there, and
/// returns the readable part of the old log, which may have updates that exist nowhere else.
pub fn salvage(
    volume: VolumeId,
    remains: Option<&dyn MetadataBackend>,
    fresh: &dyn MetadataBackend,
) -> Result<Vec<Update>> {
    let tables = |space| remains.map(|remains| Tables::new(volume, space, remains.snapshot()));
    let intact = |space| tables(space).filter(|tables| tables.verify().is_ok());
    // A damaged index is left out, since a chunk backend can rebuild it from its packs.
    if let Some(index) = intact(Space::Chunks) {
        index.copy_to(fresh)?;
    }
    if let Some((replica, checkpoint)) = intact(Space::Replica).zip(intact(Space::Checkpoint)) {
        replica.copy_to(fresh)?;
        checkpoint.copy_to(fresh)?;
        return Ok(Vec::new());
    }
    // A cluster's only node must be able to begin its catalog again.
    if volume != VolumeId::SYSTEM {
        let mut empty = Tables::empty(volume, Space::Replica);
        empty.put(&KNOWLEDGE, &(), &Knowledge { is_salvaged: true, ..Knowledge::default() });
        fresh.commit(empty.take_writes(), Durability::Synced)?;
    }
    let Some(old) = tables(Space::Replica) else { return Ok(Vec::new()) };
    Ok(old.all(&LOG).map_while(|row| Some(row.ok()?.1)).collect())
}
