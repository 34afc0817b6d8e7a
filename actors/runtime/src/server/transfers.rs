//! What a node remembers of the chunks that go to and from its peers.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pawl_storage::{body::ChunkLease, model::NodeId};

use super::{Served, gathering::Window};
use crate::env::uptime;

/// How long the chunks of an interrupted transfer are kept from the sweeper.
const RESUME_WITHIN: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Transfers {
    /// How many batches of chunks each peer has fetched, other than for a reader.
    fetches: Mutex<BTreeMap<NodeId, u64>>,
    /// How many batches this node has fetched, other than for a reader.
    intake: AtomicU64,
    windows: Mutex<BTreeMap<NodeId, Arc<Window>>>,
    /// The chunks that had come from each peer when its link failed, and when that was.
    interrupted: Mutex<BTreeMap<NodeId, (Duration, ChunkLease)>>,
}

impl Transfers {
    /// A number that grows while any of the `peers` is fetching bodies from this node.
    pub fn progress(&self, peers: impl Fn(NodeId) -> bool) -> u64 {
        self.fetches.lock().iter().filter(|(id, _)| peers(**id)).map(|(_, count)| count).sum()
    }

    /// A number that grows while `peer` is fetching bodies from this node.
    pub fn fetches_by(&self, peer: NodeId) -> u64 {
        self.progress(|id| id == peer)
    }

    /// The window through which chunks come from `peer`.
    pub fn window(&self, peer: NodeId) -> Arc<Window> {
        self.windows.lock().entry(peer).or_default().clone()
    }

    pub fn note_fetch_by(&self, peer: NodeId) {
        *self.fetches.lock().entry(peer).or_default() += 1;
    }

    /// A number that grows while this node is fetching bodies.
    pub fn intake(&self) -> u64 {
        self.intake.load(Relaxed)
    }

    pub fn note_intake(&self) {
        self.intake.fetch_add(1, Relaxed);
    }

    /// Ends a transfer from `peer`. If it has failed, the chunks under `lease` are kept for the next attempt.
    pub fn end(&self, peer: NodeId, lease: ChunkLease, outcome: Served<()>) -> Served<ChunkLease> {
        let mut interrupted = self.interrupted.lock();
        if let Err(refusal) = outcome {
            interrupted.insert(peer, (uptime(), lease));
            return Err(refusal);
        }
        interrupted.remove(&peer);
        Ok(lease)
    }

    /// Lets go of the chunks of transfers that nobody has resumed.
    pub fn expire(&self) {
        self.interrupted.lock().retain(|_, (since, _)| uptime() - *since < RESUME_WITHIN);
    }
}
