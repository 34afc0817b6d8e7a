//! The chunks that a mount has read last, or is about to. The kernel asks for less than a chunk at a
//! time, and every read passes through the same few nodes of a manifest.

use std::collections::HashMap;

use pawl_storage::{
    body::Chunk,
    model::{ChunkHash, Extent},
};
use quick_cache::{OptionsBuilder, Weighter, unsync::Cache};
use tokio::sync::watch;

const CAPACITY: u64 = 32 << 20;
/// The share of the capacity for chunks that are read repeatedly. The rest must hold all read-ahead.
const HOT_SHARE: f64 = 0.125;

/// About what a chunk costs to keep, besides its bytes.
const OVERHEAD: u64 = 256;

/// A fetch under way, to wait for. It ends by its deadline, whether or not it succeeds.
#[derive(Clone)]
pub struct Fetch(watch::Receiver<()>);

impl Fetch {
    fn is_over(&self) -> bool {
        self.0.has_changed().is_err()
    }

    pub async fn wait(mut self) {
        self.0.changed().await.ok();
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<ChunkHash, Chunk> for BySize {
    fn weight(&self, _: &ChunkHash, chunk: &Chunk) -> u64 {
        chunk.bytes().len() as u64 + OVERHEAD
    }
}

pub struct ChunkCache {
    chunks: Cache<ChunkHash, Chunk, BySize>,
    expected: HashMap<ChunkHash, Fetch>,
}

impl ChunkCache {
    pub fn new() -> Self {
        let mut options = OptionsBuilder::new();
        options.estimated_items_capacity(1024).weight_capacity(CAPACITY).hot_allocation(HOT_SHARE);
        let options = options.build().unwrap_or_else(|error| unreachable!("{error}"));
        let chunks = Cache::with_options(options, BySize, Default::default(), Default::default());
        Self { chunks, expected: HashMap::new() }
    }

    pub fn get(&self, hash: ChunkHash) -> Option<Chunk> {
        self.chunks.get(&hash).cloned()
    }

    pub fn insert(&mut self, chunk: Chunk) {
        self.chunks.insert(chunk.hash(), chunk);
    }

    /// The fetch to wait for, if the chunk is being fetched.
    pub fn fetch(&self, hash: ChunkHash) -> Option<Fetch> {
        self.expected.get(&hash).filter(|fetch| !fetch.is_over()).cloned()
    }

    /// Whether the chunk is here or on its way.
    pub fn has(&self, hash: ChunkHash) -> bool {
        self.chunks.contains_key(&hash) || self.fetch(hash).is_some()
    }

    /// Removes from `extents` the chunks that are cached or being fetched. Readers wait for the rest until the result
    /// is dropped.
    pub fn expect(&mut self, extents: &mut Vec<Extent>) -> impl Send + use<> {
        self.expected.retain(|_, fetch| !fetch.is_over());
        extents.retain(|extent| !self.has(extent.hash));
        let (fetching, fetch) = watch::channel(());
        self.expected.extend(extents.iter().map(|extent| (extent.hash, Fetch(fetch.clone()))));
        fetching
    }
}
