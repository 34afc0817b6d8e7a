//! An LRU cache on disk, for chunks that other nodes keep.
//!
//! The cache has a backend of its own. It never holds the only copy of a chunk, so eviction cannot lose anything.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use parking_lot::Mutex;

use super::Chunk;
use crate::{Result, backend::ChunkBackend, model::ChunkHash};

/// A chunk takes whole blocks of a disk, with a header.
const BLOCK: u64 = 4096;
const HEADER: u64 = 64;

/// Cached chunks, within a limit on bytes.
pub struct Cache {
    backend: Arc<dyn ChunkBackend>,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    /// For each chunk, the number of its last use, and the bytes that it takes on disk.
    chunks: HashMap<ChunkHash, (u64, u64)>,
    by_use: BTreeMap<u64, ChunkHash>,
    uses: u64,
    bytes: u64,
    limit: u64,
}

impl Cache {
    /// Indexes the chunks in `backend`, in arbitrary order. The cache accepts no chunk until it is given a limit.
    pub fn open(backend: Arc<dyn ChunkBackend>) -> Result<Self> {
        let mut index = Index::default();
        for first_byte in 0..=u8::MAX {
            for hash in backend.list(first_byte)? {
                index.add(hash, cost(backend.size(hash)?.unwrap_or(0)));
            }
        }
        Ok(Self { backend, index: Mutex::new(index) })
    }

    /// The bytes that the cache takes on disk.
    pub fn bytes(&self) -> u64 {
        self.index.lock().bytes
    }

    /// Sets the limit, and evicts chunks until the cache is within it.
    pub fn set_limit(&self, limit: u64) -> Result<()> {
        let mut index = self.index.lock();
        index.limit = limit;
        self.make_room(&mut index, 0)
    }

    /// A chunk, if it is here and intact.
    pub fn get(&self, hash: ChunkHash) -> Option<Chunk> {
        {
            let mut index = self.index.lock();
            let cost = index.remove(hash)?;
            index.add(hash, cost);
        }
        Chunk::verify(hash, self.backend.get(hash).ok()??).ok()
    }

    /// Stores `chunk`, evicting the least recently used chunks. A chunk larger than the limit is ignored.
    pub fn put(&self, chunk: &Chunk) -> Result<()> {
        let cost = cost(chunk.bytes().len() as u64);
        let mut index = self.index.lock();
        if cost > index.limit {
            return Ok(());
        }
        index.remove(chunk.hash());
        self.make_room(&mut index, cost)?;
        index.add(chunk.hash(), cost);
        self.backend.put(chunk.hash(), chunk.bytes())
    }

    fn make_room(&self, index: &mut Index, room: u64) -> Result<()> {
        while index.bytes + room > index.limit
            && let Some((_, &oldest)) = index.by_use.first_key_value()
        {
            self.backend.remove(oldest)?;
            index.remove(oldest);
        }
        Ok(())
    }
}

impl Index {
    fn add(&mut self, hash: ChunkHash, cost: u64) {
        self.uses += 1;
        self.bytes += cost;
        self.by_use.insert(self.uses, hash);
        self.chunks.insert(hash, (self.uses, cost));
    }

    fn remove(&mut self, hash: ChunkHash) -> Option<u64> {
        let (used, cost) = self.chunks.remove(&hash)?;
        self.by_use.remove(&used);
        self.bytes -= cost;
        Some(cost)
    }
}

fn cost(len: u64) -> u64 {
    (len + HEADER).next_multiple_of(BLOCK)
}
