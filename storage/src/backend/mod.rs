//! The two traits that a node keeps its bytes behind.
//!
//! A backend must never report a failure as absence: `Ok(None)` means that it looked, and the
//! thing is not there. `tests/conformance` is the rest of the contract.

mod disk;
mod fjall;
mod group_commit;
mod memory;
mod packs;
mod s3;
mod vitals;

use std::{collections::BTreeMap, fs::File, sync::Arc};

use bytes::Bytes;

pub use self::{
    disk::{create_directory, sync_directory, write_file},
    fjall::{FjallMetadata, Remains},
    group_commit::{GroupCommit, Ticket},
    memory::{MemoryChunks, MemoryMetadata},
    packs::DiskChunks,
    s3::{Bucket, Credentials, S3Chunks, S3Settings},
    vitals::{STALL, Trouble},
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
    /// A power cut, as does every commit before it. This holds for an empty batch too.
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

    /// How much more it should be given. It takes deletions beyond that.
    fn room(&self) -> Room {
        Room::UNLIMITED
    }

    /// The bytes that chunks on the same disk must leave free, so that it can delete and compact all that it has.
    fn reserve(&self) -> u64 {
        0
    }

    /// What is wrong with it. This never waits for a write.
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
    /// Stores a chunk. It appears whole or not at all, and is durable after [`sync`](Self::sync). Two transfers can
    /// bring the same chunk, so one that is there already must stay as durable as it was.
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()>;

    /// The same, for a chunk that was here and has been lost or damaged. It may take room that is kept in reserve.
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

    /// Gives back the space of removed chunks, if removing them has not.
    fn reclaim(&self) -> Result<()> {
        Ok(())
    }

    /// Whether any call may have to wait for a network.
    fn is_remote(&self) -> bool {
        false
    }

    /// The part of it that is reached over a network, if it has one to look after.
    fn remote(&self) -> Option<&dyn Remote> {
        None
    }

    /// How much more it can take.
    fn room(&self) -> Result<Room> {
        Ok(Room::UNLIMITED)
    }

    /// What is wrong with it. This never waits for a write.
    fn trouble(&self) -> Option<Trouble> {
        None
    }

    /// A local file without a name, for bytes that are not chunks yet.
    fn scratch(&self) -> Result<File> {
        tempfile::tempfile().map_err(Error::Scratch)
    }
}

/// What a [`ChunkBackend`] that is reached over a network has besides.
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
    /// What it holds when it is full.
    pub total: u64,
    /// What is left of that.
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

    /// Fails if none is left.
    pub fn require_some(self) -> Result<()> {
        if self.available == 0 { Err(Error::Full) } else { Ok(()) }
    }
}
