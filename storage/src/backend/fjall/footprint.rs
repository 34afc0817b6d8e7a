//! How large a store is, and so how much free space it needs.

use fjall::{AbstractTree, Database, Keyspace};

/// Until every replica has a deletion, it adds a tombstone and an entry of the log. That is less than this for each row of the
/// file, with room to compact it.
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

    /// The free space that it takes to flush, and then to write all tables anew.
    pub fn to_compact(self) -> u64 {
        self.memtables + self.bytes()
    }

    /// The free space that it takes to delete every file. An eighth of the store lets compactions be some way apart.
    pub fn to_delete(self) -> u64 {
        self.to_compact() + self.bytes() / 8 + self.rows * DELETION_BYTES_PER_ROW
    }
}
