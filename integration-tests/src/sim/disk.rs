//! Disks that lose what was not synced.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use pawl_storage::{
    Error, Result,
    backend::{
        Batch, ChunkBackend, Durability, MemoryChunks, MemoryMetadata, MetadataBackend, Snapshot,
    },
    model::ChunkHash,
};
use rand::Rng;

/// Metadata, as a journal of which a power cut keeps some prefix.
#[derive(Default)]
pub struct MetadataDisk(Mutex<Journal>);

#[derive(Clone, Default)]
pub struct Journal {
    current: MemoryMetadata,
    /// The state before each commit that is not synced, oldest first.
    unsynced: Vec<MemoryMetadata>,
    /// Syncs do nothing.
    lying: bool,
    /// Commits lose their deletions of one name.
    tearing: bool,
    /// How many more commits succeed. The one after that is written, and fails to sync.
    fuse: Option<u32>,
}

impl MetadataDisk {
    pub(crate) fn lie_about_syncs(&self) {
        self.0.lock().lying = true;
    }

    pub(super) fn tear_commits(&self) {
        self.0.lock().tearing = true;
    }

    pub(super) fn will_fail(&self) -> bool {
        self.0.lock().fuse.is_some()
    }

    pub(super) fn has_failed(&self) -> bool {
        self.0.lock().fuse == Some(0)
    }

    pub(super) fn fail_after(&self, commits: Option<u32>) {
        self.0.lock().fuse = commits;
    }

    pub(super) fn cut_power(&self, rng: &mut impl Rng) {
        let journal = &mut *self.0.lock();
        let kept = rng.random_range(0..=journal.unsynced.len());
        if let Some(state) = std::mem::take(&mut journal.unsynced).into_iter().nth(kept) {
            journal.current = state;
        }
    }

    /// An independent copy, with all that is not synced yet.
    pub(crate) fn copy(&self) -> Self {
        Self(self.image().into())
    }

    /// What a power cut would leave of it now.
    pub fn after_power_cut(&self, rng: &mut impl Rng) -> Self {
        let copy = self.copy();
        copy.cut_power(rng);
        copy
    }

    pub(super) fn image(&self) -> Journal {
        self.0.lock().clone()
    }

    pub(super) fn restore(&self, image: Journal) {
        *self.0.lock() = image;
    }
}

impl MetadataBackend for MetadataDisk {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.0.lock().current.snapshot()
    }

    fn commit(&self, mut batch: Batch, durability: Durability) -> Result<()> {
        let journal = &mut *self.0.lock();
        // Whoever only deletes may go on until all is gone.
        if journal.tearing && batch.values().any(Option::is_some) {
            batch.retain(|key, value| value.is_some() || !key.ends_with(b"x\0"));
        }
        journal.unsynced.push(journal.current.clone());
        journal.current.commit(batch, durability)?;
        if let Some(left) = &mut journal.fuse {
            *left = left.checked_sub(1).ok_or(Error::Backend("the disk has failed".to_owned()))?;
        }
        if durability == Durability::Synced && !journal.lying {
            journal.unsynced.clear();
        }
        Ok(())
    }
}

/// Chunks, of which a power cut takes or tears any that were not synced.
#[derive(Default)]
pub struct ChunkDisk(Mutex<Files>);

#[derive(Clone, Default)]
pub struct Files {
    chunks: MemoryChunks,
    unsynced: BTreeSet<ChunkHash>,
    /// How many more bytes fit, unless any number does. Only removing chunks makes room.
    room: Option<usize>,
}

impl ChunkDisk {
    pub(super) fn cut_power(&self, rng: &mut impl Rng) {
        let files = &mut *self.0.lock();
        for hash in std::mem::take(&mut files.unsynced) {
            match files.chunks.get(hash).unwrap().filter(|_| rng.random_bool(0.3)) {
                _ if rng.random_bool(0.3) => {}
                Some(whole) => {
                    files.chunks.put(hash, &whole[..rng.random_range(0..whole.len())]).unwrap()
                }
                None => files.chunks.remove(hash).unwrap(),
            }
        }
    }

    pub(crate) fn set_room(&self, room: Option<usize>) {
        self.0.lock().room = room;
    }

    /// Flips a bit of a chunk.
    pub(crate) fn rot(&self, hash: ChunkHash, rng: &mut impl Rng) {
        let chunks = &self.0.lock().chunks;
        let mut bytes = chunks.get(hash).unwrap().unwrap().to_vec();
        let at = rng.random_range(0..bytes.len());
        bytes[at] ^= 1 << rng.random_range(0..8);
        chunks.put(hash, &bytes).unwrap();
    }

    /// An independent copy, with all that is not synced yet.
    pub(crate) fn copy(&self) -> Self {
        Self(self.image().into())
    }

    /// What a power cut would leave of it now.
    pub fn after_power_cut(&self, rng: &mut impl Rng) -> Self {
        let copy = self.copy();
        copy.cut_power(rng);
        copy
    }

    pub(super) fn image(&self) -> Files {
        self.0.lock().clone()
    }

    pub(super) fn restore(&self, image: Files) {
        *self.0.lock() = image;
    }
}

impl ChunkBackend for ChunkDisk {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        let mut guard = self.0.lock();
        let files = &mut *guard;
        if let Some(room) = &mut files.room
            && files.chunks.get(hash)?.is_none()
        {
            *room = room.checked_sub(bytes.len()).ok_or(Error::Full)?;
        }
        drop(guard);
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
            *room += files.chunks.get(hash)?.map_or(0, |bytes| bytes.len());
        }
        files.chunks.remove(hash)
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        self.0.lock().chunks.list(first_byte)
    }
}
