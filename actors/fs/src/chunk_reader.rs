//! Reading chunks through a mount's cache, and prefetching: the rest of a large file or, from a far replica, the next
//! small files of a directory. A failed prefetch is ignored, and the read itself then reports the error.

use std::{
    ops::{Bound, Range},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use pawl_runtime::{Access, AccessError, MountBackend, SMALL, Source};
use pawl_storage::{
    Error,
    body::{Chunk, Span, Traversal},
    model::{Content, Extent, Name, NodeId, ObjectId, Slice},
};
use tokio::{sync::Semaphore, time::Instant};

use crate::{
    Errno, InodeId, Result, chunk_cache::ChunkCache, errno, inodes::Inodes, read_ahead::STEP,
};

/// How far read-ahead goes, unless the replica is far.
const WINDOW: u64 = 4 << 20;
const MAX_TASKS: usize = 16;
/// The most small files, and bytes of them, that are fetched at once.
const MAX_SIBLINGS: usize = 512;
const MAX_SIBLING_BYTES: u64 = 4 << 20;
/// Two small files that are read within this time are taken for the start of many.
const STREAK: Duration = Duration::from_secs(2);

pub struct ChunkReader {
    backend: Arc<MountBackend>,
    access: Access,
    cache: Mutex<ChunkCache>,
    /// Bounds the fetches in the background.
    tasks: Arc<Semaphore>,
    /// When a small file was last read from a far replica.
    last_small: Mutex<Option<Instant>>,
}

impl ChunkReader {
    pub fn new(backend: Arc<MountBackend>, access: Access) -> Self {
        Self {
            backend,
            access,
            cache: Mutex::new(ChunkCache::new()),
            tasks: Arc::new(Semaphore::new(MAX_TASKS)),
            last_small: Mutex::default(),
        }
    }

    pub fn source(&self, content: &Content, replica: NodeId) -> Option<Arc<Source>> {
        self.backend.source(&self.access, replica, content).map(Arc::new)
    }

    fn errno(&self, error: impl Into<AccessError>) -> Errno {
        errno::report(&self.backend, error)
    }

    pub async fn next_leaf(
        &self,
        source: Option<&Source>,
        traversal: &mut Traversal,
    ) -> Result<Option<Span>, AccessError> {
        while let Some(span) = traversal.pop() {
            if span.extent.height == 0 {
                return Ok(Some(span));
            }
            for node in self.get(source, vec![span.extent]).await? {
                traversal.descend(span, &node)?;
            }
        }
        Ok(None)
    }

    async fn leaves(
        &self,
        source: Option<&Source>,
        mut walk: Traversal,
    ) -> Result<Vec<Span>, AccessError> {
        let mut leaves = Vec::new();
        while let Some(leaf) = self.next_leaf(source, &mut walk).await? {
            leaves.push(leaf);
        }
        Ok(leaves)
    }

    /// Like [`fetch_into`](Self::fetch_into), for a program's read.
    pub async fn read(
        &self,
        source: Option<&Source>,
        content: &Content,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result {
        self.fetch_into(source, content, offset, buffer).await.map_err(|error| self.errno(error))
    }

    /// Puts the bytes of `content` from `offset` on into `buffer`, which is all zeros.
    pub async fn fetch_into(
        &self,
        source: Option<&Source>,
        content: &Content,
        offset: u64,
        mut buffer: &mut [u8],
    ) -> Result<(), AccessError> {
        for slice in content.slices(offset..offset + buffer.len() as u64) {
            let target;
            (target, buffer) = buffer.split_at_mut(slice.size() as usize);
            let (root, range) = match slice {
                Slice::Chunked(root, range) => (root, range),
                Slice::Inline(bytes) => {
                    target.copy_from_slice(&bytes);
                    continue;
                }
            };
            let leaves = self.leaves(source, Traversal::within(root, range.clone())).await?;
            let chunks = self.get(source, leaves.iter().map(|leaf| leaf.extent).collect()).await?;
            for (Span { start, .. }, chunk) in leaves.into_iter().zip(chunks) {
                let part =
                    range.start.max(start)..range.end.min(start + chunk.bytes().len() as u64);
                if !part.is_empty() {
                    target[within(&part, range.start)]
                        .copy_from_slice(&chunk.bytes()[within(&part, start)]);
                }
            }
        }
        Ok(())
    }

    /// Returns the chunks of `extents`. Waits for any that are being prefetched, and fetches the rest from `source`.
    pub async fn get(
        &self,
        source: Option<&Source>,
        extents: Vec<Extent>,
    ) -> Result<Vec<Chunk>, AccessError> {
        let mut cached = Vec::new();
        for extent in &extents {
            let fetch = self.cache.lock().fetch(extent.hash);
            if let Some(fetch) = fetch {
                fetch.wait().await;
            }
            cached.push(self.cache.lock().get(extent.hash));
        }
        let missing = extents.iter().zip(&cached).filter(|(_, chunk)| chunk.is_none());
        let missing = Vec::from_iter(missing.map(|(extent, _)| *extent));
        let mut fetched = Vec::new();
        if !missing.is_empty() {
            let closed = || Error::Inconsistent("a file is read that is not open");
            fetched = source.ok_or_else(closed)?.fetch(missing).await?;
            fetched.iter().for_each(|chunk| self.cache.lock().insert(chunk.clone()));
        }
        let mut fetched = fetched.into_iter();
        Ok(cached.into_iter().filter_map(|chunk| chunk.or_else(|| fetched.next())).collect())
    }

    /// Starts the prefetches that are due, given that `read` of the open file `id` is about to be served.
    pub fn read_ahead(self: &Arc<Self>, inodes: &Mutex<Inodes>, id: InodeId, read: Range<u64>) {
        let mut inodes = inodes.lock();
        let Ok(inode) = inodes.get(id) else { return };
        let Some(root) = inode.shown.content.root().filter(|_| inode.tail.is_none()) else {
            return;
        };
        let Some(source) = inode.source.clone() else { return };
        if root.len > SMALL {
            let window = if source.is_far() { source.window() } else { WINDOW };
            let due = inode.read_ahead.advance(read, window);
            for start in (due.start..due.end.min(root.len)).step_by(STEP as usize) {
                let reader = self.clone();
                let source = source.clone();
                self.in_background(async move {
                    let step = Traversal::within(root, start..start + STEP);
                    let leaves = reader.leaves(Some(&source), step).await.unwrap_or_default();
                    reader.prefetch(&source, leaves.iter().map(|leaf| leaf.extent).collect()).await;
                });
            }
        } else if source.is_far() {
            let slot = inode.shown.slot.clone();
            let replica = inode.replica;
            drop(inodes);
            if let Some(slot) = slot
                && read.start == 0
                && !self.cache.lock().has(root.hash)
            {
                self.read_siblings(replica, slot.directory, Bound::Excluded(&slot.name));
            }
            *self.last_small.lock() = Some(Instant::now());
        }
    }

    /// Prefetches the small files of `dir` from `after` on, if a small file has just been read from a far replica.
    pub fn read_siblings(self: &Arc<Self>, replica: NodeId, dir: ObjectId, after: Bound<&Name>) {
        if self.last_small.lock().is_none_or(|last| last.elapsed() > STREAK) {
            return;
        }
        let entity = &self.access.entity;
        let mut roots = self.backend.listed_bodies(entity, dir, after, MAX_SIBLINGS);
        roots.retain(|root| root.len <= SMALL && !root.is_hole());
        let mut bytes = 0;
        roots.retain(|root| {
            bytes += root.len;
            bytes <= MAX_SIBLING_BYTES
        });
        let Some(&first) = roots.first() else { return };
        let Some(source) = self.source(&Content::Chunked(first), replica) else { return };
        let reader = self.clone();
        self.in_background(async move {
            reader.prefetch(&source, roots.clone()).await;
            let mut leaves = Vec::new();
            for root in roots.into_iter().filter(|root| root.height > 0) {
                leaves.extend(reader.leaves(None, Traversal::new(root)).await.unwrap_or_default());
            }
            reader.prefetch(&source, leaves.into_iter().map(|leaf| leaf.extent).collect()).await;
        });
    }

    async fn prefetch(&self, source: &Source, mut extents: Vec<Extent>) {
        let _expected = self.cache.lock().expect(&mut extents);
        if !extents.is_empty()
            && let Ok(chunks) = source.fetch_within(Duration::ZERO, extents).await
        {
            chunks.into_iter().for_each(|chunk| self.cache.lock().insert(chunk));
        }
    }

    /// Spawns `work`, or drops it if too many prefetches are running.
    fn in_background(&self, work: impl Future<Output = ()> + Send + 'static) {
        if let Ok(permit) = self.tasks.clone().try_acquire_owned() {
            tokio::spawn(async move { (work.await, permit) });
        }
    }
}

/// Converts `range` of a file into indices of a buffer that begins at the offset `start`.
pub fn within(range: &Range<u64>, start: u64) -> Range<usize> {
    (range.start - start) as usize..(range.end - start) as usize
}
