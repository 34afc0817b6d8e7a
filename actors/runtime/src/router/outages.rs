//! Why each replica of a volume has last failed to answer this node, or cannot store its writes.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use pawl_protocol::message::{Refusal, Shortage};
use pawl_storage::model::{NodeId, VolumeName};
use tracing::{info, warn};

use crate::network::Transport;

pub struct Outages {
    volume: VolumeName,
    network: Arc<dyn Transport>,
    refusals: Mutex<BTreeMap<NodeId, Refusal>>,
    shortages: Mutex<BTreeMap<NodeId, Shortage>>,
}

/// The kinds of outage that are logged here. A lost connection is logged once for the node, and not for each volume.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    CatchingUp,
    NeedsRoom,
    Failing,
}

impl Kind {
    fn of(refusal: &Refusal) -> Option<Self> {
        match refusal {
            Refusal::CatchingUp(backlog) if backlog.needs_room => Some(Self::NeedsRoom),
            Refusal::CatchingUp(_) => Some(Self::CatchingUp),
            Refusal::Failed(_) => Some(Self::Failing),
            _ => None,
        }
    }
}

impl Outages {
    pub fn new(volume: VolumeName, network: Arc<dyn Transport>) -> Self {
        Self { volume, network, refusals: Mutex::default(), shortages: Mutex::default() }
    }

    /// Notes that `replica` has failed with `refusal`.
    pub fn note(&self, replica: NodeId, refusal: Refusal) {
        let mut refusals = self.refusals.lock();
        let earlier = refusals.get(&replica);
        // A probe learns more of a replica that is catching up than a read does.
        if refusal == Refusal::NotReady && matches!(earlier, Some(Refusal::CatchingUp(_))) {
            return;
        }
        let kind = Kind::of(&refusal);
        if kind.is_some() && kind != earlier.and_then(Kind::of) {
            let name = self.network.name_of(replica);
            if kind == Some(Kind::CatchingUp) {
                info!(volume = %self.volume, "the replica on {name} {refusal}");
            } else {
                warn!(volume = %self.volume, "the replica on {name} {refusal}");
            }
        }
        refusals.insert(replica, refusal);
    }

    /// Notes that `replica` has answered a probe.
    pub fn end(&self, replica: NodeId) {
        let ended = self.refusals.lock().remove(&replica);
        if ended.as_ref().and_then(Kind::of).is_some() {
            info!(volume = %self.volume, "the replica on {} now serves", self.network.name_of(replica));
        }
    }

    pub fn refusal(&self, replica: NodeId) -> Option<Refusal> {
        self.refusals.lock().get(&replica).cloned()
    }

    /// Notes what `replica` has said of its storage, in answer to a probe.
    pub fn note_shortage(&self, replica: NodeId, shortage: Option<Shortage>) {
        let mut shortages = self.shortages.lock();
        match shortage {
            Some(shortage) => shortages.insert(replica, shortage),
            None => shortages.remove(&replica),
        };
    }

    pub fn shortage(&self, replica: NodeId) -> Option<Shortage> {
        self.shortages.lock().get(&replica).copied()
    }

    pub fn keep_only(&self, replicas: &[NodeId]) {
        self.shortages.lock().retain(|replica, _| replicas.contains(replica));
        self.refusals.lock().retain(|replica, _| replicas.contains(replica));
    }
}
