//! The collector of unreferenced chunks: mark and sweep.
//!
//! Safety: a chunk becomes referenced only under a lease, which ends after the commit. If the
//! lease ended before the sweep began, the reference is among the roots, which are read after
//! that. Otherwise the chunk is in `leased` or `released`, and those are checked under the same
//! lock as the removal. A derived body also refers to chunks of its base, which its lease pins. So
//! those were under a root or a pin when the sweep began, or are themselves newer than that.

use std::collections::HashSet;

use super::{Chunk, Chunks, Span, Traversal};
use crate::{
    Error, Result,
    model::{ChunkHash, Extent},
};

/// The chunks found to be in use.
pub struct Marks<'a> {
    chunks: &'a Chunks,
    /// Hash prefixes, to save memory. A collision only keeps a chunk too long.
    kept: HashSet<[u8; 8]>,
    /// Kept apart from `kept`, because a file's bytes may happen to be a manifest node.
    descended: HashSet<Extent>,
    expects_loss: bool,
}

fn prefix(hash: ChunkHash) -> [u8; 8] {
    std::array::from_fn(|i| hash.0[i])
}

impl Marks<'_> {
    /// Declares that manifests may be lost for good, so that a missing manifest does not stop all sweeps.
    pub fn expect_loss(&mut self) {
        self.expects_loss = true;
    }

    /// Keeps a body that this node must hold whole. If a node of its manifest is missing, what
    /// lies below is unknown, and the sweep fails.
    pub fn keep(&mut self, root: Extent) -> Result<()> {
        if self.expects_loss {
            return self.keep_if_present(root);
        }
        self.mark(root, |chunks, hash| chunks.get(hash).map(Some))
    }

    /// Keeps what this node has of a body. It may have none, or only the part that it changed.
    pub fn keep_if_present(&mut self, root: Extent) -> Result<()> {
        self.mark(root, |chunks, hash| match chunks.get(hash) {
            Err(Error::MissingChunk(_)) => Ok(None),
            found => found.map(Some),
        })
    }

    /// Keeps what can be read of an earlier version. No other replica need have that, so damage must not stop the sweep.
    pub fn keep_if_readable(&mut self, root: Extent) -> Result<()> {
        self.mark(root, |chunks, hash| match chunks.get(hash) {
            Err(Error::MissingChunk(_) | Error::DamagedChunk(_)) => Ok(None),
            found => found.map(Some),
        })
    }

    fn mark(
        &mut self,
        root: Extent,
        read: impl Fn(&Chunks, ChunkHash) -> Result<Option<Chunk>>,
    ) -> Result<()> {
        let mut traversal = Traversal::new(root);
        while let Some(span @ Span { extent, .. }) = traversal.pop() {
            self.kept.insert(prefix(extent.hash));
            if extent.height > 0
                && !self.descended.contains(&extent)
                && let Some(node) = read(self.chunks, extent.hash)?
            {
                traversal.descend(span, &node)?;
                self.descended.insert(extent);
            }
        }
        Ok(())
    }
}

impl Chunks {
    /// Removes the chunks that no lease, recent reader or root given by `mark` uses, and returns
    /// how many. `mark` must read its roots afresh, from state that is durable.
    ///
    /// Call this at intervals, never twice at once. A reader is recent for one whole interval.
    pub fn sweep(&self, mark: impl FnOnce(&mut Marks<'_>) -> Result<()>) -> Result<usize> {
        let is_allowed = self.remote().is_none_or(|remote| remote.allows_sweep());
        let reading = {
            let users = &mut *self.users.lock();
            let expired = std::mem::take(&mut users.reading[1]);
            users.reading.swap(0, 1);
            if !is_allowed
                || users.sweep_pause.strong_count() > 0
                || !std::mem::take(&mut users.garbage)
            {
                return Ok(0);
            }
            users.released = Some(HashSet::new());
            expired.union(&users.reading[1]).chain(users.pinned.keys()).copied().collect()
        };
        let result = self.mark_and_remove(reading, mark);
        let users = &mut *self.users.lock();
        users.released = None;
        users.garbage |= !matches!(result, Ok((_, false)));
        result.map(|(removed, _)| removed)
    }

    /// Returns how many chunks were removed, and whether any were kept only for a lease or a reader.
    fn mark_and_remove(
        &self,
        reading: Vec<Extent>,
        mark: impl FnOnce(&mut Marks<'_>) -> Result<()>,
    ) -> Result<(usize, bool)> {
        let mut marks = Marks {
            chunks: self,
            kept: HashSet::new(),
            descended: HashSet::new(),
            expects_loss: false,
        };
        mark(&mut marks)?;
        let referenced = marks.kept.len();
        let since = {
            let users = self.users.lock();
            Vec::from_iter(users.reading[0].iter().chain(users.pinned.keys()).copied())
        };
        reading.into_iter().chain(since).try_for_each(|root| marks.keep_if_present(root))?;

        let (mut removed, mut spared) = (0, marks.kept.len() > referenced);
        for first_byte in 0..=u8::MAX {
            for hash in self.backend.list(first_byte)? {
                if marks.kept.contains(&prefix(hash)) {
                    continue;
                }
                let users = self.users.lock();
                debug_assert!(users.released.is_some(), "two sweeps ran at once");
                let released = users.released.as_ref().is_some_and(|set| set.contains(&hash));
                if released || users.leased.contains_key(&hash) {
                    spared = true;
                } else {
                    self.backend.remove(hash)?;
                    removed += 1;
                }
            }
        }
        self.backend.reclaim().map(|()| (removed, spared))
    }
}
