//! The other nodes, as one volume reaches them.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use pawl_protocol::{
    message::{Refusal, Request, Response},
    seal::Seal,
};
use pawl_storage::model::{NodeId, VolumeId};

use super::{Served, pauses::Pauses};
use crate::network::Transport;

pub struct Peers {
    volume: VolumeId,
    network: Arc<dyn Transport>,
    /// `None` for the system volume: a paused peer still learns of new nodes and volumes.
    pauses: Option<Arc<Pauses>>,
}

impl Peers {
    pub fn new(volume: VolumeId, network: Arc<dyn Transport>, pauses: Option<Arc<Pauses>>) -> Self {
        Self { volume, network, pauses }
    }

    /// Whether the others have removed this node from the cluster.
    pub fn have_expelled_me(&self) -> bool {
        self.network.is_expelled()
    }

    /// Every peer that has been dialled or has called.
    pub fn linked(&self) -> BTreeSet<NodeId> {
        self.network.links().into_keys().collect()
    }

    /// Whether there is a connection to `peer`, or the first one is being made.
    pub fn is_connected(&self, peer: NodeId) -> bool {
        self.network.links().get(&peer).is_some_and(|link| link.connected || link.failure.is_none())
    }

    pub async fn call(&self, peer: NodeId, request: Request) -> Served<Response> {
        self.network.call(peer, self.volume, request).await
    }

    pub fn round_trip(&self, peer: NodeId) -> Duration {
        self.network.round_trip(peer)
    }

    /// A number that grows whenever anything comes from `peer`.
    pub fn heard_from(&self, peer: NodeId) -> u64 {
        self.network.received_from(peer)
    }

    /// What to call `node` in a message.
    pub fn name_of(&self, node: NodeId) -> String {
        self.network.name_of(node)
    }

    pub fn seal(&self) -> Seal {
        self.network.identity().seal
    }

    pub fn check_unpaused(&self, peer: NodeId) -> Served<()> {
        let paused = self.pauses.as_ref().is_some_and(|pauses| pauses.stops(peer));
        if paused { Err(Refusal::Paused) } else { Ok(()) }
    }

    /// Whether an operator has cut this node off from `peer`.
    pub fn is_paused(&self, peer: NodeId) -> bool {
        self.pauses.as_ref().is_some_and(|pauses| pauses.contains(peer))
    }

    pub async fn resumed(&self, peer: NodeId) {
        if let Some(pauses) = &self.pauses {
            pauses.resumed(peer).await;
        }
    }
}
