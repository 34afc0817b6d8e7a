//! Fetching chunks, and relaying a fetch through replicas that lack them (PRACTI §3.1).

use std::collections::BTreeSet;

use bytes::Bytes;
use pawl_storage::{
    body::Chunk,
    model::{ChunkHash, Extent, NodeId},
};
use serde::{Deserialize, Serialize};

use super::{acknowledgement::Members, refusal::Refusal};

/// How many replicas without bodies a call can pass through.
const MAX_RELAYS: usize = 2;

/// Asks for chunks. Any node that has them can answer, with or without a replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch {
    /// One of the [`batches`](pawl_storage::body::batches).
    pub hashes: Vec<ChunkHash>,
    /// Bodies that are being read, and should be kept a while even if their files are replaced.
    /// Empty unless the call is a reader's.
    pub reading: Vec<Extent>,
    /// The nodes that the call has come through, if a replica without bodies has relayed it. A missing chunk
    /// is then left empty in the reply instead of failing it, since the other chunks may be nowhere else.
    pub via: Vec<NodeId>,
}

impl Fetch {
    /// Asks for `hashes`, on behalf of whoever is `reading` those bodies.
    pub fn new(hashes: Vec<ChunkHash>, reading: Vec<Extent>) -> Self {
        Self { hashes, reading, via: Vec::new() }
    }

    /// The nodes, in order, to which a replica that lacks some chunks relays the call, since `from` may not
    /// reach them. Keepers come first. Then come replicas without bodies, which may have the only copy of a
    /// new body; a reader's call skips them.
    pub fn relays(&self, from: NodeId, members: &Members) -> Vec<NodeId> {
        let is_read = !self.reading.is_empty();
        // A node's own readers ask each replica themselves.
        if members.scope.cache.is_none()
            || self.via.len() >= MAX_RELAYS
            || (is_read && from == members.me)
        {
            return Vec::new();
        }
        let others =
            members.others.0.iter().filter(|(id, _)| **id != from && !self.via.contains(id));
        let mut others =
            BTreeSet::from_iter(others.map(|(&id, scope)| (scope.cache.is_some(), id)));
        others.retain(|&(is_bodiless, _)| !(is_bodiless && is_read));
        others.into_iter().map(|(_, id)| id).collect()
    }

    /// The call to relay on behalf of `from`, for the chunks that are not `found` yet.
    pub fn passed_on(&self, from: NodeId, found: &[Bytes]) -> Option<Self> {
        let lacked = self.hashes.iter().zip(found).filter(|(_, bytes)| bytes.is_empty());
        let hashes = Vec::from_iter(lacked.map(|(hash, _)| *hash));
        let via = [&self.via[..], &[from]].concat();
        (!hashes.is_empty()).then(|| Self { hashes, reading: self.reading.clone(), via })
    }

    /// Verifies the chunks that a relayed call has `fetched`, puts the valid ones into `found`, and returns them.
    pub fn fill(&self, found: &mut [Bytes], fetched: Vec<Bytes>) -> Vec<Chunk> {
        let lacked = self.hashes.iter().zip(found).filter(|(_, bytes)| bytes.is_empty());
        let mut valid = Vec::new();
        for ((&hash, place), bytes) in lacked.zip(fetched) {
            if let Ok(chunk) = Chunk::verify(hash, bytes) {
                *place = chunk.bytes().clone();
                valid.push(chunk);
            }
        }
        valid
    }

    /// The reply, once nobody is left to ask.
    pub fn conclude(&self, found: Vec<Bytes>) -> Result<Vec<Bytes>, Refusal> {
        match found.iter().zip(&self.hashes).find(|(bytes, _)| bytes.is_empty()) {
            Some((_, &hash)) if self.via.is_empty() => Err(Refusal::Missing(hash)),
            _ => Ok(found),
        }
    }
}
