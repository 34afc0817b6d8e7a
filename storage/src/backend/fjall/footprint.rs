//! How large a store is, and so how much free space it needs.

use fjall::{AbstractTree, Database, Keyspace};

/// The room needed to delete one row and compact afterwards. Until every replica has a deletion, the deletion adds a tombstone and a
/// log entry.
const DELETION_BYTES_PER_ROW: u64 = 512;

/// The size of a store, with the rows that are overwritten or deleted and not yet compacted away.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// The bytes of its tables.
    pub tables: u64,
    /// The bytes that are yet to be flushed.
    pub memtables: u64,
    pub rows: u64,
}

impl Footprint {
    pub fn of(database: &Database, keyspace: &Keyspace) -> Self {
        let rows = keyspace.approximate_len() as u64;
        Self {
            tables: keyspace.disk_space(),
            memtables: database.write_buffer_size(),
            rows: rows.saturating_sub(keyspace.tree.tombstone_count()),
        }
    }

    pub fn bytes(self) -> u64 {
        self.tables + self.memtables
    }

    /// The free space needed to flush, and then to rewrite all tables.
    pub fn to_compact(self) -> u64 {
        self.memtables + self.bytes()
    }

    /// The free space needed to delete every file. The extra eighth of the store keeps compactions from running back to back.
    pub fn to_delete(self) -> u64 {
        self.to_compact() + self.bytes() / 8 + self.rows * DELETION_BYTES_PER_ROW
    }
}
