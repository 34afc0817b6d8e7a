//! Asking for chunks, and passing that on (PRACTI §3.1).

use std::collections::BTreeSet;

use bytes::Bytes;
use pawl_storage::{
    body::Chunk,
    model::{ChunkHash, Extent, NodeId},
};
use serde::{Deserialize, Serialize};

use super::{acknowledgement::Members, message::Refusal};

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
    /// The nodes that it has come from, if a replica without bodies has passed it on. Then a chunk that is lacked is left
    /// empty in the reply, since the others may be nowhere else.
    pub via: Vec<NodeId>,
}

impl Fetch {
    /// Asks for `hashes`, on behalf of whoever is `reading` those bodies.
    pub fn new(hashes: Vec<ChunkHash>, reading: Vec<Extent>) -> Self {
        Self { hashes, reading, via: Vec::new() }
    }

    /// Whom one of `members` that lacks some chunks passes the call on to, and which `from` may not reach: the keepers, and
    /// then those where a new body may still be alone. A reader does not wait for those.
    pub fn relays(&self, from: NodeId, members: &Members) -> Vec<NodeId> {
        let is_read = !self.reading.is_empty();
        // A node's own readers ask each replica themselves.
        if members.portion.cache.is_none()
            || self.via.len() >= MAX_RELAYS
            || (is_read && from == members.me)
        {
            return Vec::new();
        }
        let others =
            members.others.0.iter().filter(|(id, _)| **id != from && !self.via.contains(id));
        let others =
            BTreeSet::from_iter(others.map(|(&id, portion)| (portion.cache.is_some(), id)));
        others
            .into_iter()
            .filter(|&(is_bodiless, _)| !(is_bodiless && is_read))
            .map(|(_, id)| id)
            .collect()
    }

    /// The call to pass on for `from`, about the chunks that are not `found` yet.
    pub fn passed_on(&self, from: NodeId, found: &[Bytes]) -> Option<Self> {
        let lacked = self.hashes.iter().zip(found).filter(|(_, bytes)| bytes.is_empty());
        let (hashes, via) =
            (Vec::from_iter(lacked.map(|(hash, _)| *hash)), [&self.via[..], &[from]].concat());
        (!hashes.is_empty()).then(|| Self { hashes, reading: self.reading.clone(), via })
    }

    /// Takes the sound chunks among those `fetched` by that call into `found`, and returns them.
    pub fn fill(&self, found: &mut [Bytes], fetched: Vec<Bytes>) -> Vec<Chunk> {
        let lacked = self.hashes.iter().zip(found).filter(|(_, bytes)| bytes.is_empty());
        let sound = lacked
            .zip(fetched)
            .filter_map(|((&hash, place), bytes)| Some((place, Chunk::verify(hash, bytes).ok()?)));
        sound
            .map(|(place, chunk)| {
                *place = chunk.bytes().clone();
                chunk
            })
            .collect()
    }

    /// The reply, once nobody is left to ask.
    pub fn conclude(&self, found: Vec<Bytes>) -> Result<Vec<Bytes>, Refusal> {
        let lacked = self
            .hashes
            .iter()
            .zip(&found)
            .find(|(_, bytes)| bytes.is_empty() && self.via.is_empty());
        lacked.map(|(hash, _)| *hash).map_or(Ok(found), |hash| Err(Refusal::Missing(hash)))
    }
}
