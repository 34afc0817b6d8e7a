use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{
    Error, Result,
    backend::ChunkBackend,
    model::{ChunkHash, Extent},
};

/// The most bodies that are protected for readers in one period.
const MAX_READING: usize = 65_536;

/// Bytes with their hash, which has been checked.
#[derive(Clone, Debug)]
pub struct Chunk {
    hash: ChunkHash,
    bytes: Bytes,
}

impl Chunk {
    /// Hashes `bytes`.
    pub fn new(bytes: Bytes) -> Self {
        Self { hash: ChunkHash::of(&bytes), bytes }
    }

    /// Checks that `bytes` are the chunk `hash`.
    pub fn verify(hash: ChunkHash, bytes: Bytes) -> Result<Self> {
        let chunk = Self::new(bytes);
        if chunk.hash == hash { Ok(chunk) } else { Err(Error::DamagedChunk(hash)) }
    }

    /// The chunk's bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

/// One volume's chunks on one node, and who is using them.
#[derive(Clone)]
pub struct Chunks {
    pub(super) backend: Arc<dyn ChunkBackend>,
    pub(super) users: Arc<Mutex<Users>>,
}

#[derive(Default)]
pub(super) struct Users {
    /// How many leases hold each chunk.
    pub leased: HashMap<ChunkHash, usize>,
    /// While a sweep runs: the chunks whose lease has ended since it began.
    pub released: Option<HashSet<ChunkHash>>,
    /// The bodies read in this period, and in the one before.
    pub reading: [BTreeSet<Extent>; 2],
    /// Whether a sweep might find something.
    pub garbage: bool,
}

impl Chunks {
    /// Keeps chunks in `backend`.
    pub fn new(backend: Arc<dyn ChunkBackend>) -> Self {
        // An earlier process may have died in the middle of a write.
        let users = Users { garbage: true, ..Users::default() };
        Self { backend, users: Arc::new(Mutex::new(users)) }
    }

    /// Reads a chunk and checks its hash.
    pub fn get(&self, hash: ChunkHash) -> Result<Chunk> {
        Chunk::verify(hash, self.backend.get(hash)?.ok_or(Error::MissingChunk(hash))?)
    }

    /// Starts to store or reuse chunks that nothing refers to yet.
    pub fn lease(&self) -> Lease {
        Lease { chunks: self.clone(), held: HashSet::new(), committed: false }
    }

    /// Keeps a body for a reader through the next sweep, even if its file is replaced.
    pub fn protect(&self, root: Extent) {
        let reading = &mut self.users.lock().reading[0];
        if reading.len() < MAX_READING {
            reading.insert(root);
        }
    }

    /// Notes that a reference to a body has gone, so the next sweep has work.
    pub fn note_garbage(&self) {
        self.users.lock().garbage = true;
    }
}

/// Keeps chunks from being swept until whatever refers to them is committed.
pub struct Lease {
    chunks: Chunks,
    held: HashSet<ChunkHash>,
    committed: bool,
}

impl Lease {
    /// Says whether a chunk is there and sound. If it is, or is put later, it stays.
    ///
    /// A stored copy is read before it stands in for new bytes: those may be the last good ones.
    pub(super) fn hold(&mut self, hash: ChunkHash) -> Result<bool> {
        if self.held.insert(hash) {
            *self.chunks.users.lock().leased.entry(hash).or_default() += 1;
        }
        match self.chunks.get(hash) {
            Err(Error::MissingChunk(_) | Error::DamagedChunk(_)) => Ok(false),
            found => found.map(|_| true),
        }
    }

    pub(super) fn put(&mut self, chunk: &Chunk) -> Result<ChunkHash> {
        if !self.hold(chunk.hash)? {
            self.chunks.backend.put(chunk.hash, &chunk.bytes)?;
        }
        Ok(chunk.hash)
    }

    pub(super) fn chunks(&self) -> &Chunks {
        &self.chunks
    }

    pub(super) fn sync(&self) -> Result<()> {
        if self.held.is_empty() { Ok(()) } else { self.chunks.backend.sync() }
    }

    /// Ends the lease because a committed record now refers to its chunks. A lease that is
    /// dropped instead leaves them to the next sweep.
    pub fn commit(mut self) {
        self.committed = true;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let users = &mut *self.chunks.users.lock();
        users.garbage |= !self.committed && !self.held.is_empty();
        for hash in &self.held {
            match users.leased.get_mut(hash) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(users.leased.remove(hash)),
            }
        }
        if let Some(released) = &mut users.released {
            released.extend(self.held.drain());
        }
    }
}
