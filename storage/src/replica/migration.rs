//! Rewriting a replica's rows from the formats of earlier releases. No other module of this crate knows those.
//!
//! Each step looks at the format of each row, so it can be cut short and run again, or run on rows of both formats.

use std::ops::Bound;

use super::schema::{RETIRED, Retired};
use crate::{
    Result,
    backend::{Durability, MetadataBackend},
    codec::Format,
    model::{Extent, Vector, VolumeId},
    table::{Space, Tables},
};

/// How many rows one commit rewrites.
const STEP: usize = 4096;

/// Brings the replica of `volume`, which is not open, to the current formats.
pub fn migrate(volume: VolumeId, backend: &dyn MetadataBackend) -> Result<()> {
    let (first, mut after) = (Format::<(Extent, Vector)>::FIRST, None);
    loop {
        let mut tables = Tables::new(volume, Space::Replica, backend.snapshot());
        let start = after.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        let rows = tables.scan_encoded(&RETIRED, &(), start).take(STEP);
        let rows = rows.collect::<Result<Vec<_>>>()?;
        for (key, row) in rows.iter().filter(|(_, row)| first.has_written(&row.0)) {
            let (body, version) = first.decode(&row.0)?;
            // The old format does not say when the body was written, so every placeholder hold keeps it.
            tables.put(&RETIRED, key, &Retired { body, version, written: 0 });
        }
        after = rows.last().map(|(key, _)| *key);
        if after.is_none() {
            return Ok(());
        }
        backend.commit(tables.take_writes(), Durability::Synced)?;
    }
}

#[test]
fn rows_of_the_first_format_are_rewritten_and_the_others_stay() -> Result<()> {
    use super::schema::{RetiredKey, retired_key};
    use crate::{
        backend::MemoryMetadata,
        model::{ChunkHash, SectionId},
        table::{ReplicaTable, Table},
    };

    let (volume, backend) = (VolumeId([1; 8]), MemoryMetadata::default());
    let old = Table::<RetiredKey, (Extent, Vector)>::of_replica(ReplicaTable::Retired);
    let mut tables = Tables::empty(volume, Space::Replica);
    for len in 0..2 * STEP as u64 + 1 {
        let body = Extent { hash: ChunkHash::of(&len.to_be_bytes()), height: 0, len, data: len };
        let (key, version) = (retired_key(SectionId::ROOT, body), Vector::default());
        match len % 2 {
            0 => tables.put(&old, &key, &(body, version)),
            _ => tables.put(&RETIRED, &key, &Retired { body, version, written: 1 }),
        }
    }
    backend.commit(tables.take_writes(), Durability::Synced)?;

    migrate(volume, &backend)?;
    let tables = Tables::new(volume, Space::Replica, backend.snapshot());
    let rows = tables.all(&RETIRED).collect::<Result<Vec<_>>>()?;
    assert_eq!(rows.len(), 2 * STEP + 1);
    assert!(rows.iter().all(|(_, row)| row.written == row.body.len % 2));
    Ok(())
}
