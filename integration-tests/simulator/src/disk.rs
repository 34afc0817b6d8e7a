//! Disks that fill up, and lose what was not synced.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use pawl_storage::{
    Error, Result,
    backend::{
        Batch, ChunkBackend, Durability, MemoryChunks, MemoryMetadata, MetadataBackend, Room,
        Snapshot,
    },
    model::ChunkHash,
};
use rand::{Rng, seq::IndexedRandom};
use tokio::sync::Notify;

const SIZE: u64 = 1 << 40;

/// Metadata, as a journal of which a power cut keeps some prefix.
#[derive(Default)]
pub struct MetadataDisk {
    journal: Mutex<Journal>,
    pub(crate) committed: Notify,
}

#[derive(Clone, Default)]
struct Journal {
    current: MemoryMetadata,
    /// The state before each commit that is not synced, oldest first.
    unsynced: Vec<MemoryMetadata>,
    /// A full disk still takes commits, into the room that a node keeps in reserve.
    is_full: bool,
    defect: Option<Defect>,
}

/// How a disk misbehaves, for a planted bug.
#[derive(Clone, Copy, PartialEq)]
pub enum Defect {
    SkipsSyncs,
    /// Commits lose their rows for the name `1`.
    TearsCommits,
}

impl MetadataDisk {
    pub(crate) fn set_defect(&self, defect: Defect) {
        self.journal.lock().defect = Some(defect);
    }

    pub(crate) fn set_full(&self, is_full: bool) {
        self.journal.lock().is_full = is_full;
    }

    /// An independent copy, with all that is not synced yet.
    pub(crate) fn copy(&self) -> Self {
        Self { journal: self.journal.lock().clone().into(), committed: Notify::new() }
    }

    /// What a power cut would leave of it now.
    pub fn after_power_cut(&self, rng: &mut impl Rng) -> Self {
        let mut copy = self.copy();
        let journal = copy.journal.get_mut();
        let kept = rng.random_range(0..=journal.unsynced.len());
        if let Some(state) = std::mem::take(&mut journal.unsynced).into_iter().nth(kept) {
            journal.current = state;
        }
        copy
    }
}

impl MetadataBackend for MetadataDisk {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.journal.lock().current.snapshot()
    }

    fn commit(&self, mut batch: Batch, durability: Durability) -> Result<()> {
        let journal = &mut *self.journal.lock();
        if journal.defect == Some(Defect::TearsCommits) {
            batch.retain(|key, _| !key.ends_with(b"1\0"));
        }
        if durability == Durability::Synced && journal.defect != Some(Defect::SkipsSyncs) {
            journal.unsynced.clear();
        } else {
            journal.unsynced.push(journal.current.clone());
        }
        self.committed.notify_waiters();
        journal.current.commit(batch, durability)
    }

    fn room(&self) -> Room {
        Room { total: SIZE, available: if self.journal.lock().is_full { 0 } else { SIZE } }
    }
}

/// Chunks, of which a power cut takes or tears any that were not synced.
#[derive(Default)]
pub struct ChunkDisk(Mutex<Files>);

#[derive(Clone, Default)]
struct Files {
    chunks: MemoryChunks,
    unsynced: BTreeSet<ChunkHash>,
    /// How many more bytes fit, unless any number does. Only removing chunks makes room.
    room: Option<u64>,
}

impl ChunkDisk {
    pub(crate) fn set_room(&self, room: Option<u64>) {
        self.0.lock().room = room;
    }

    /// Flips a bit of some chunk that is synced on `other`.
    pub(crate) fn rot(&self, other: &Self, rng: &mut impl Rng) {
        let (chunks, other) = (&self.0.lock().chunks, other.0.lock());
        let is_safe = |&hash: &ChunkHash| {
            other.chunks.get(hash).unwrap().is_some() && !other.unsynced.contains(&hash)
        };
        let all = (0..=u8::MAX).flat_map(|first_byte| chunks.list(first_byte).unwrap());
        let Some(&hash) = Vec::from_iter(all.filter(is_safe)).choose(rng) else { return };
        let mut bytes = chunks.get(hash).unwrap().unwrap().to_vec();
        if !bytes.is_empty() {
            let at = rng.random_range(0..bytes.len());
            bytes[at] ^= 1 << rng.random_range(0..8);
            chunks.put(hash, &bytes).unwrap();
        }
    }

    /// An independent copy, with all that is not synced yet.
    pub(crate) fn copy(&self) -> Self {
        Self(self.0.lock().clone().into())
    }

    /// What a power cut would leave of it now.
    pub fn after_power_cut(&self, rng: &mut impl Rng) -> Self {
        let mut copy = self.copy();
        let Files { chunks, unsynced, .. } = copy.0.get_mut();
        for hash in std::mem::take(unsynced) {
            match (chunks.get(hash).unwrap(), rng.random_range(0..4)) {
                (_, 0) => {}
                (Some(whole), 1) => {
                    chunks.put(hash, &whole[..rng.random_range(0..whole.len())]).unwrap();
                }
                _ => chunks.remove(hash).unwrap(),
            }
        }
        copy
    }
}

impl ChunkBackend for ChunkDisk {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        if let Files { chunks, room: Some(room), .. } = &mut *self.0.lock()
            && chunks.get(hash)?.is_none()
        {
            *room = room.checked_sub(bytes.len() as u64).ok_or(Error::Full)?;
        }
        self.put_back(hash, bytes)
    }

    /// It goes into the disk's reserve.
    fn put_back(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        let files = &mut *self.0.lock();
        if files.chunks.get(hash)?.is_none_or(|stored| stored != bytes) {
            files.unsynced.insert(hash);
        }
        files.chunks.put(hash, bytes)
    }

    fn sync(&self) -> Result<()> {
        self.0.lock().unsynced.clear();
        Ok(())
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        self.0.lock().chunks.get(hash)
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        let files = &mut *self.0.lock();
        if let Some(room) = &mut files.room {
            *room += files.chunks.size(hash)?.unwrap_or(0);
        }
        files.chunks.remove(hash)
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        self.0.lock().chunks.list(first_byte)
    }

    fn room(&self) -> Result<Room> {
        Ok(Room { total: SIZE, available: self.0.lock().room.unwrap_or(SIZE) })
    }
}
