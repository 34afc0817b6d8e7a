use bytes::Bytes;

use super::{Chunk, Chunks, Lease, MAX_BATCH, Traversal};
use crate::{
    Error, Result,
    model::{ChunkHash, Extent},
};

/// How many chunks one call looks at. Whoever waits for a large body that is mostly here already
/// must be able to tell checking it from being stuck.
const STEP: usize = 128;

/// Brings whole bodies into the local store, asking only for the chunks it lacks.
pub struct Gather {
    lease: Lease,
    traversal: Traversal,
    wanted: Vec<ChunkHash>,
}

impl Gather {
    /// Gathers `roots` into `chunks`.
    pub fn new(chunks: &Chunks, roots: impl IntoIterator<Item = Extent>) -> Self {
        Self { lease: chunks.lease(), traversal: Traversal::new(roots), wanted: Vec::new() }
    }

    /// Stores the chunks that the previous call asked for, in its order, and says which to fetch
    /// next. That may be none at all, after a long run of chunks that were already here. `None`
    /// means that every body is whole and durable.
    pub fn advance(&mut self, fetched: Vec<Bytes>) -> Result<Option<Vec<ChunkHash>>> {
        let mut fetched = fetched.into_iter();
        for hash in std::mem::take(&mut self.wanted) {
            let bytes = fetched.next().ok_or(Error::MissingChunk(hash))?;
            self.lease.put(&Chunk::verify(hash, bytes)?)?;
        }
        for _ in 0..STEP {
            let next = self.traversal.peek().filter(|_| self.wanted.len() < MAX_BATCH);
            let Some(extent) = next else { break };
            let present = self.lease.hold(extent.hash)?;
            if !present && !self.wanted.contains(&extent.hash) {
                self.wanted.push(extent.hash);
            }
            if extent.height > 0 && !present {
                break;
            }
            self.traversal.pop();
            if extent.height > 0 {
                self.traversal.descend(extent, &self.lease.chunks().get(extent.hash)?)?;
            }
        }
        if self.wanted.is_empty() && self.traversal.peek().is_none() {
            return self.lease.sync().map(|()| None);
        }
        Ok(Some(self.wanted.clone()))
    }

    /// What keeps the bodies until the updates that refer to them are committed.
    pub fn into_lease(self) -> Lease {
        self.lease
    }
}
