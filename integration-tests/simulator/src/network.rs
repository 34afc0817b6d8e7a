//! What lies between the nodes: delays, and cuts in one direction or both.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use pawl_storage::model::NodeId;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::Instant;

use crate::trace::Trace;

/// A sender and a receiver.
type Direction = (NodeId, NodeId);

pub struct Network<Endpoint> {
    pub trace: Arc<Trace>,
    state: Mutex<State<Endpoint>>,
}

struct State<Endpoint> {
    rng: ChaCha8Rng,
    /// The latest start of each node.
    endpoints: BTreeMap<NodeId, Weak<Endpoint>>,
    /// When each cut began.
    cuts: BTreeMap<Direction, Instant>,
    latencies: BTreeMap<Direction, Duration>,
    /// The share of messages that lose a packet, and arrive late.
    loss: f64,
}

impl<Endpoint> Network<Endpoint> {
    pub fn new(seed: u64, trace: Arc<Trace>) -> Self {
        let state = State {
            rng: ChaCha8Rng::seed_from_u64(seed),
            endpoints: BTreeMap::new(),
            cuts: BTreeMap::new(),
            latencies: BTreeMap::new(),
            loss: 0.0,
        };
        Self { trace, state: state.into() }
    }

    pub fn attach(&self, node: NodeId, endpoint: &Arc<Endpoint>) {
        self.state.lock().endpoints.insert(node, Arc::downgrade(endpoint));
    }

    pub fn endpoint(&self, node: NodeId) -> Option<Arc<Endpoint>> {
        self.state.lock().endpoints.get(&node)?.upgrade()
    }

    pub fn nodes(&self) -> Vec<NodeId> {
        self.state.lock().endpoints.keys().copied().collect()
    }

    pub fn set_latency(&self, one: NodeId, other: NodeId, latency: Duration) {
        self.state.lock().latencies.extend([((one, other), latency), ((other, one), latency)]);
    }

    pub fn set_loss(&self, loss: f64) {
        self.state.lock().loss = loss;
    }

    /// Drops all that `from` sends to `to`.
    pub fn cut(&self, from: NodeId, to: NodeId) {
        self.state.lock().cuts.entry((from, to)).or_insert_with(Instant::now);
    }

    pub fn heal(&self) {
        self.state.lock().cuts.clear();
    }

    /// Since when all that `from` sends to `to` has been dropped.
    pub fn cut_since(&self, from: NodeId, to: NodeId) -> Option<Instant> {
        self.state.lock().cuts.get(&(from, to)).copied()
    }

    pub fn latency(&self, from: NodeId, to: NodeId) -> Duration {
        self.state.lock().latencies.get(&(from, to)).copied().unwrap_or_default()
    }

    /// Whether the next reply is lost with its connection, after its request has been carried out.
    pub fn loses_reply(&self) -> bool {
        let State { rng, loss, .. } = &mut *self.state.lock();
        rng.random_bool(*loss / 5.0)
    }

    /// How long the next message takes. Messages overtake each other, as QUIC's streams do.
    pub fn delay(&self, from: NodeId, to: NodeId) -> Duration {
        let latency = self.latency(from, to);
        let State { rng, loss, .. } = &mut *self.state.lock();
        let retransmission = if rng.random_bool(*loss) { rng.random_range(20..800) } else { 0 };
        latency + Duration::from_millis(rng.random_range(0..2) + retransmission)
    }
}
