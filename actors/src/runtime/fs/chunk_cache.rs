//! The chunks that a mount has read last. The kernel asks for less than a chunk at a time, and
//! every read passes through the same few nodes of a manifest.

use std::collections::{BTreeMap, HashMap};

use pawl_storage::{body::Chunk, model::ChunkHash};

const CAPACITY: usize = 16 << 20;

/// About what a chunk costs to keep, besides its bytes.
const OVERHEAD: usize = 256;

#[derive(Default)]
pub struct ChunkCache {
    chunks: HashMap<ChunkHash, (Chunk, u64)>,
    by_use: BTreeMap<u64, ChunkHash>,
    uses: u64,
    bytes: usize,
}

impl ChunkCache {
    pub fn get(&mut self, hash: ChunkHash) -> Option<Chunk> {
        let chunk = self.remove(hash)?;
        self.insert(hash, chunk.clone());
        Some(chunk)
    }

    pub fn insert(&mut self, hash: ChunkHash, chunk: Chunk) {
        self.remove(hash);
        self.uses += 1;
        self.bytes += chunk.bytes().len() + OVERHEAD;
        self.by_use.insert(self.uses, hash);
        self.chunks.insert(hash, (chunk, self.uses));
        while self.bytes > CAPACITY
            && let Some((_, oldest)) = self.by_use.pop_first()
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, hash: ChunkHash) -> Option<Chunk> {
        let (chunk, used) = self.chunks.remove(&hash)?;
        self.by_use.remove(&used);
        self.bytes -= chunk.bytes().len() + OVERHEAD;
        Some(chunk)
    }
}
