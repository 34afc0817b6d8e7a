//! Fetching what is about to be read: the rest of a large file, or from a far replica the next
//! small files of a directory. A failure here is left for the reader to meet.

use std::{
    ops::{Bound, Range},
    sync::Arc,
    time::Duration,
};

use pawl_storage::{
    body::Traversal,
    model::{Content, Extent, Name, NodeId, ObjectId},
};
use tokio::{sync::Semaphore, time::Instant};

use super::{Filesystem, InodeId};
use crate::runtime::bodies::source::{SMALL, Source};

/// How much of a file one task fetches.
const STEP: u64 = 1 << 20;
/// How far ahead of a reader they get, unless the replica is far.
const WINDOW: u64 = 4 << 20;
const MAX_TASKS: usize = 16;
/// The most small files, and bytes of them, that are fetched at once.
const NEIGHBOURS: (usize, u64) = (512, 4 << 20);
/// Two small files that are read within this time are taken for the start of many.
const STREAK: Duration = Duration::from_secs(2);

/// How a file is being read.
#[derive(Clone, Copy, Default)]
pub struct Run {
    /// Where the reader began to go forward, where it is, and up to where chunks have been asked for.
    start: u64,
    reached: u64,
    asked: u64,
}

impl Run {
    /// Notes a read, and says what is due. The window grows with the run.
    fn advance(&mut self, read: Range<u64>, window: u64) -> Range<u64> {
        if read.start.abs_diff(self.reached) > STEP {
            *self = Self { start: read.start, reached: read.end, asked: read.end };
        }
        self.reached = self.reached.max(read.end);
        let wanted =
            self.reached.saturating_add(window.min((self.reached - self.start).saturating_mul(4)));
        let from = self.asked.max(self.reached);
        self.asked = from + wanted.saturating_sub(from) / STEP * STEP;
        from..self.asked
    }
}

pub struct Prefetch {
    tasks: Arc<Semaphore>,
    /// When a small file was last read from a far replica.
    last_small: parking_lot::Mutex<Option<Instant>>,
}

impl Default for Prefetch {
    fn default() -> Self {
        Self { tasks: Arc::new(Semaphore::new(MAX_TASKS)), last_small: None.into() }
    }
}

impl Filesystem {
    /// `read` of the open file `id` is about to be served.
    pub(super) fn read_ahead(self: &Arc<Self>, id: InodeId, read: Range<u64>) {
        let mut inodes = self.inodes.lock();
        let Ok(inode) = inodes.get(id) else { return };
        let Some((root, source)) = inode.shown.content.root().zip(inode.source.clone()) else {
            return;
        };
        if root.len > SMALL {
            let due =
                inode.run.advance(read, if source.is_far() { source.window() } else { WINDOW });
            for start in (due.start..due.end.min(root.len)).step_by(STEP as usize) {
                let (fs, source) = (self.clone(), source.clone());
                self.in_background(async move {
                    let leaves = fs
                        .leaves(&Some(source.clone()), Traversal::within(root, start..start + STEP))
                        .await;
                    fs.prefetch(
                        &source,
                        leaves.into_iter().flatten().map(|leaf| leaf.extent).collect(),
                    )
                    .await;
                });
            }
        } else if source.is_far() {
            let (slot, replica) = (inode.shown.slot.clone(), inode.replica);
            drop(inodes);
            if let Some(slot) =
                slot.filter(|_| read.start == 0 && !self.cache.lock().has(root.hash))
            {
                self.read_beside(replica, slot.directory, Bound::Excluded(&slot.name));
            }
            *self.prefetch.last_small.lock() = Some(Instant::now());
        }
    }

    /// Fetches the small files of `directory` from `after` on, if others are being read.
    pub(super) fn read_beside(
        self: &Arc<Self>,
        replica: NodeId,
        directory: ObjectId,
        after: Bound<&Name>,
    ) {
        if self.prefetch.last_small.lock().is_none_or(|last| last.elapsed() > STREAK) {
            return;
        }
        let (mut roots, mut bytes) =
            (self.volume.listed_bodies(&self.access.entity, directory, after, NEIGHBOURS.0), 0);
        roots.retain(|root| {
            root.len <= SMALL && !root.is_hole() && {
                bytes += root.len;
                bytes <= NEIGHBOURS.1
            }
        });
        let Some(source) =
            roots.first().and_then(|&first| self.source(&Content::Chunked(first), replica))
        else {
            return;
        };
        let fs = self.clone();
        self.in_background(async move {
            fs.prefetch(&source, roots.clone()).await;
            let mut leaves = Vec::new();
            for root in roots.into_iter().filter(|root| root.height > 0) {
                leaves.extend(fs.leaves(&None, Traversal::new(root)).await.into_iter().flatten());
            }
            fs.prefetch(&source, leaves.into_iter().map(|leaf| leaf.extent).collect()).await;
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

    /// Does `work`, unless too much is being fetched already.
    fn in_background(&self, work: impl Future<Output = ()> + Send + 'static) {
        if let Ok(permit) = self.prefetch.tasks.clone().try_acquire_owned() {
            tokio::spawn(async move { (work.await, permit) });
        }
    }
}

#[test]
fn only_a_reader_who_goes_forward_is_run_ahead_of() {
    let (mut run, page) = (Run::default(), 128 << 10);
    let due = Vec::from_iter((0..200).map(|n| run.advance(n * page..(n + 1) * page, 4 * STEP)));
    let asked = Vec::from_iter(due.iter().filter(|range| !range.is_empty()));
    assert!(due[0].is_empty() && asked.windows(2).all(|pair| pair[0].end == pair[1].start));
    assert!((3 * STEP..=4 * STEP).contains(&(run.asked - 200 * page)));
    assert!((1..50).all(|n| run.advance(n << 30..(n << 30) + page, 4 * STEP).is_empty()));
}
