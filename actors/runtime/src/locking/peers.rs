//! Reaching the other nodes that have to do with a lock, and remembering which of them are away.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_protocol::{
    locks::{LockCall, LockMessage, LockReply},
    message::Refusal,
};
use pawl_storage::model::NodeId;
use tokio::time::Instant;

use crate::{
    router::Router,
    server::{Served, Server},
    timing::{LEAST_WAIT, within},
};

/// A node that has failed for this long is not just restarting.
const RESTART_TIME: Duration = Duration::from_secs(2);

/// How long a node that has not answered in time is not asked again.
const REST: Duration = Duration::from_secs(1);

/// An outage after which nothing was asked for this long may have ended.
const OUTAGE_MEMORY: Duration = Duration::from_secs(30);

pub struct LockPeers {
    server: Arc<Server>,
    router: Arc<Router>,
    outages: Mutex<BTreeMap<NodeId, Outage>>,
}

struct Outage {
    began: Instant,
    last_failed: Instant,
    refusal: Refusal,
}

impl LockPeers {
    pub fn new(server: Arc<Server>, router: Arc<Router>) -> Self {
        Self { server, router, outages: Mutex::default() }
    }

    /// Asks `node`: directly, or else through another replica. Nothing is sent that is known to be in vain.
    pub async fn call(&self, node: NodeId, message: LockMessage) -> Served<LockReply> {
        let is_resting =
            |it: &&Outage| it.refusal == Refusal::Late && it.last_failed.elapsed() < REST;
        if let Some(outage) = self.outages.lock().get(&node).filter(is_resting) {
            return Err(outage.refusal.clone());
        }
        let began = Instant::now();
        let call = LockCall { from: self.server.me, to: node, message };
        let mut outcome = self.send(node, call.clone(), LEAST_WAIT).await;
        for relay in self.reachable_replicas().into_iter().filter(|&relay| relay != node) {
            let is_cut = |it: &Refusal| matches!(it, Refusal::Unreachable(_) | Refusal::Paused);
            if !outcome.as_ref().is_err_and(is_cut) {
                break;
            }
            outcome = self.send(relay, call.clone(), LEAST_WAIT * 3 / 2).await.or(outcome);
        }
        let mut outages = self.outages.lock();
        outages.retain(|_, outage| outage.last_failed.elapsed() < OUTAGE_MEMORY);
        let began = outages.remove(&node).map_or(began, |earlier| earlier.began);
        if let Err(refusal) = &outcome {
            let outage = Outage { began, last_failed: Instant::now(), refusal: refusal.clone() };
            outages.insert(node, outage);
        }
        outcome
    }

    /// Sends `call` to `node`, which has `time` to answer besides the round trip.
    pub async fn send(&self, node: NodeId, call: LockCall, time: Duration) -> Served<LockReply> {
        if let Some(refusal) = self.known_obstacle(node) {
            return Err(refusal);
        }
        within(time + 2 * self.server.peers.round_trip(node), self.server.call(node, call)).await
    }

    fn known_obstacle(&self, node: NodeId) -> Option<Refusal> {
        let peers = &self.server.peers;
        if peers.is_paused(node) {
            Some(Refusal::Paused)
        } else if !peers.is_connected(node) {
            Some(Refusal::Unreachable("there is no connection to it".to_owned()))
        } else if self.router.is_down(node) {
            let is_cut = |it: &Refusal| matches!(it, Refusal::Unreachable(_) | Refusal::Late);
            let refusal = self.router.outages.refusal(node).filter(is_cut);
            refusal.map(|_| Refusal::Unreachable("it does not answer probes".to_owned()))
        } else {
            None
        }
    }

    /// The other nodes with a replica that are not known to be out of reach.
    pub fn reachable_replicas(&self) -> Vec<NodeId> {
        let mut replicas = self.router.order();
        replicas.retain(|&it| it != self.server.me && self.known_obstacle(it).is_none());
        replicas
    }

    /// Whether `node` has been cut off on purpose, or has failed for longer than a restart takes.
    pub fn is_long_away(&self, node: NodeId) -> bool {
        let is_long =
            |it: &Outage| it.refusal == Refusal::Paused || it.began.elapsed() >= RESTART_TIME;
        self.outages.lock().get(&node).is_some_and(is_long)
    }
}
