//! The chunks that a mount has read last, or is about to. The kernel asks for less than a chunk at a
//! time, and every read passes through the same few nodes of a manifest.

use std::collections::{BTreeMap, HashMap};

use pawl_storage::{
    body::Chunk,
    model::{ChunkHash, Extent},
};
use tokio::sync::watch;

const CAPACITY: usize = 32 << 20;

/// About what a chunk costs to keep, besides its bytes.
const OVERHEAD: usize = 256;

/// The end of a fetch, however that went. The fetch has a deadline.
#[derive(Clone)]
pub struct Arrival(watch::Receiver<()>);

impl Arrival {
    fn is_over(&self) -> bool {
        self.0.has_changed().is_err()
    }

    pub async fn wait(mut self) {
        self.0.changed().await.ok();
    }
}

#[derive(Default)]
pub struct ChunkCache {
    chunks: HashMap<ChunkHash, (Chunk, u64)>,
    expected: HashMap<ChunkHash, Arrival>,
    by_use: BTreeMap<u64, ChunkHash>,
    uses: u64,
    bytes: usize,
}

impl ChunkCache {
    pub fn get(&mut self, hash: ChunkHash) -> Option<Chunk> {
        let chunk = self.remove(hash)?;
        self.insert(chunk.clone());
        Some(chunk)
    }

    /// What to wait for, if the chunk is on its way.
    pub fn arrival(&self, hash: ChunkHash) -> Option<Arrival> {
        self.expected.get(&hash).filter(|arrival| !arrival.is_over()).cloned()
    }

    /// Whether the chunk is here or on its way.
    pub fn has(&self, hash: ChunkHash) -> bool {
        self.chunks.contains_key(&hash) || self.arrival(hash).is_some()
    }

    /// Leaves in `extents` those that are neither, and has readers wait for them until the result is dropped.
    pub fn expect(&mut self, extents: &mut Vec<Extent>) -> impl Send + use<> {
        self.expected.retain(|_, arrival| !arrival.is_over());
        extents.retain(|extent| !self.has(extent.hash));
        let (fetching, arrival) = watch::channel(());
        self.expected.extend(extents.iter().map(|extent| (extent.hash, Arrival(arrival.clone()))));
        fetching
    }

    pub fn insert(&mut self, chunk: Chunk) {
        let hash = chunk.hash();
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
