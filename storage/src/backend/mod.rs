//! The two storage traits of a node: one for metadata, and one for chunks.
//!
//! A backend must never report a failure as absence: `Ok(None)` means that it looked, and the
//! thing is not there. `tests/conformance` is the rest of the contract.

mod disk;
mod disk_health;
mod fjall;
mod group_commit;
mod memory;
mod packs;
mod s3;

use std::{collections::BTreeMap, fs::File, sync::Arc};

use bytes::Bytes;

pub use self::{
    disk::{create_directory, sync_directory, write_file},
    disk_health::{STALL_TIMEOUT, Trouble},
    fjall::{FjallMetadata, RecoveredStore},
    group_commit::{GroupCommit, Ticket},
    memory::{MemoryChunks, MemoryMetadata},
    packs::DiskChunks,
    s3::{Bucket, Credentials, S3Chunks, S3Settings},
};
use crate::{Error, Result, model::ChunkHash};

const MAX_KEY_BYTES: usize = 1024;

/// A disk is short of room once less than this is left, or less than a quarter of a small one.
const SHORT_BYTES: u64 = 1 << 30;

/// Writes that happen together or not at all. `None` deletes its key.
pub type Batch = BTreeMap<Vec<u8>, Option<Bytes>>;

/// Keys with their values, in key order.
pub type Rows<'a> = Box<dyn Iterator<Item = Result<(Vec<u8>, Bytes)>> + 'a>;

/// What a commit survives once it has returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    /// The death of the process. A power cut may undo it, with every later commit.
    Buffered,
    /// A power cut. So does every earlier commit, even if this batch is empty.
    Synced,
}

/// An ordered map from keys to small values.
pub trait MetadataBackend: Send + Sync {
    /// The map as it is now. Later commits do not show in it.
    fn snapshot(&self) -> Arc<dyn Snapshot>;

    /// Applies `batch` atomically. Keys have 1 to 1,024 bytes.
    fn commit(&self, batch: Batch, durability: Durability) -> Result<()>;

    /// Gives back the space of deleted keys, if there is enough of it to be worth the work.
    fn reclaim(&self) -> Result<()> {
        Ok(())
    }

    /// The room for further writes. Deletions are accepted even when none is left.
    fn room(&self) -> Room {
        Room::UNLIMITED
    }

    /// The bytes that chunks on the same disk must leave free, so that this backend can delete and compact all its rows.
    fn reserve(&self) -> u64 {
        0
    }

    /// What is wrong with the backend. This never waits for a write.
    fn trouble(&self) -> Option<Trouble> {
        None
    }
}

/// A [`MetadataBackend`] at one moment.
pub trait Snapshot: Send + Sync {
    /// The value of `key`.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The rows from `start` up to but not including `end`, which is not less than `start`.
    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_>;
}

/// A set of immutable chunks, each kept under its hash. The caller checks the hashes.
pub trait ChunkBackend: Send + Sync {
    /// Stores a chunk atomically. It is durable after [`sync`](Self::sync). Two transfers can bring the same chunk, so a chunk that
    /// is already stored must stay as durable as it was.
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()>;

    /// Like [`put`](Self::put), for a chunk that was lost or damaged here. It may use the reserved room.
    fn put_back(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        self.put(hash, bytes)
    }

    /// Makes every chunk that [`get`](Self::get) has returned survive a power cut.
    fn sync(&self) -> Result<()>;

    /// A chunk's bytes.
    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>>;

    /// How many bytes a chunk has.
    fn size(&self, hash: ChunkHash) -> Result<Option<u64>> {
        Ok(self.get(hash)?.map(|bytes| bytes.len() as u64))
    }

    /// Removes a chunk, if it is there. Readers wait meanwhile, so slow work belongs in [`reclaim`](Self::reclaim).
    fn remove(&self, hash: ChunkHash) -> Result<()>;

    /// The chunks whose hash starts with `first_byte`, in any order.
    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>>;

    /// Frees the space of removed chunks, if [`remove`](Self::remove) does not.
    fn reclaim(&self) -> Result<()> {
        Ok(())
    }

    /// Whether any call may have to wait for a network.
    fn is_remote(&self) -> bool {
        false
    }

    /// The backend as a [`Remote`], if it needs periodic checks.
    fn remote(&self) -> Option<&dyn Remote> {
        None
    }

    /// The room for further chunks.
    fn room(&self) -> Result<Room> {
        Ok(Room::UNLIMITED)
    }

    /// What is wrong with the backend. This never waits for a write.
    fn trouble(&self) -> Option<Trouble> {
        None
    }

    /// Creates an anonymous local file, for bytes that are not chunks yet.
    fn scratch(&self) -> Result<File> {
        tempfile::tempfile().map_err(Error::Scratch)
    }
}

/// The additional methods of a [`ChunkBackend`] that is reached over a network.
pub trait Remote: Send + Sync {
    /// Finds out whether the service works, and finishes what an outage has put off. It is called every few seconds, and may block.
    fn check(&self);

    /// What is wrong, each with its remedy. This never waits.
    fn problems(&self) -> Vec<String>;

    /// Whether the last attempt to store something has failed. This never waits.
    fn refuses_writes(&self) -> bool;

    /// Whether chunks may be removed now. This never waits.
    fn allows_sweep(&self) -> bool;

    /// A number that grows while bytes come from the service.
    fn progress(&self) -> u64;
}

/// The size of a backend, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// The capacity.
    pub total: u64,
    /// The free part of the capacity.
    pub available: u64,
}

impl Room {
    const UNLIMITED: Self = Self { total: 1 << 50, available: 1 << 50 };

    fn of(disk: &rustix::fs::StatVfs) -> Self {
        let [total, available] =
            [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
        Self { total, available }
    }

    fn less(self, bytes: u64) -> Self {
        Self { available: self.available.saturating_sub(bytes), ..self }
    }

    /// Whether so little is left that space should be given back without delay.
    pub fn is_short(self) -> bool {
        self.available < SHORT_BYTES.min(self.total / 4)
    }

    /// Fails with [`Error::Full`] if no room is left.
    pub fn require_some(self) -> Result<()> {
        if self.available == 0 { Err(Error::Full) } else { Ok(()) }
    }
}
