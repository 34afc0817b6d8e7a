//! Starts and stops the actors of a node's own replica: the replica actor, and a reconciler for each peer.

use std::{collections::BTreeMap, sync::Arc};

use pawl_protocol::{
    acknowledgement::Members,
    reconciliation::Turn,
    replica::{Bounds, Command},
};
use pawl_storage::{
    backend::MetadataBackend,
    model::{Interest, NodeId, NodeName},
};
use tokio::sync::watch;

use crate::{
    reconciler::ReconcilerActor, replica::ReplicaActor, server::Server,
    tasks::supervisor::Supervised,
};

/// Keeps one volume's local replica running and reconciled, until it is dropped.
pub struct Replication {
    label: String,
    server: Arc<Server>,
    members: watch::Sender<Members>,
    turn: Turn,
    replica: Supervised,
    /// Each peer's reconciler, with the sections that it is for and whether it leaves out bodies.
    reconcilers: BTreeMap<NodeId, ((Interest, bool), Supervised)>,
}

impl Replication {
    pub fn start(
        label: String,
        node: NodeName,
        server: Arc<Server>,
        (backend, bounds): (Arc<dyn MetadataBackend>, Bounds),
        members: Members,
    ) -> Self {
        let members = watch::Sender::new(members);
        let actor = ReplicaActor {
            volume: server.volume,
            node,
            members: members.subscribe(),
            backend,
            bounds,
            chunks: server.chunks.clone(),
            published: server.replica.publisher(),
        };
        let replica = Supervised::actor(format!("the replica of {label}"), actor);
        let turn = Turn::default();
        let mut replication =
            Self { label, server, members, turn, replica, reconcilers: BTreeMap::new() };
        replication.start_reconcilers();
        replication
    }

    /// Closes all sections but `open` to users, whatever becomes of the members.
    pub fn open_only(&self, open: Interest) {
        self.members.send_modify(|members| members.open = open);
        self.nudge();
    }

    pub fn set_members(&mut self, mut members: Members) {
        members.open = self.members.borrow().open.clone();
        if *self.members.borrow() == members {
            return;
        }
        self.members.send_replace(members);
        self.start_reconcilers();
        self.nudge();
    }

    fn nudge(&self) {
        if let Ok(running) = self.server.replica.running() {
            // The actor looks at the members before every commit, so any command will do.
            tokio::spawn(async move { running.submit(Command::Collect, None).await.ok() });
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        let reconcilers = self.reconcilers.values().map(|(_, reconciler)| reconciler);
        reconcilers.chain([&self.replica]).filter_map(Supervised::problem)
    }

    fn start_reconcilers(&mut self) {
        let members = self.members.borrow().clone();
        self.server.catch_up.keep_only(&members);
        let is_bodiless = members.scope.cache.is_some();
        let terms_with = |&peer: &NodeId| (peer, (members.shared_with(peer), is_bodiless));
        let mut peers = BTreeMap::from_iter(members.others.0.keys().map(terms_with));
        peers.retain(|_, (shared, _)| *shared != Interest::NONE);
        // A reconciler whose sections change is restarted, since its pull could wait long for a change in the old sections.
        self.reconcilers.retain(|peer, (terms, _)| peers.get(peer) == Some(terms));
        for (peer, terms) in peers {
            self.reconcilers.entry(peer).or_insert_with(|| {
                let (shared, is_bodiless) = terms.clone();
                let server = self.server.clone();
                let actor =
                    ReconcilerActor { server, peer, shared, is_bodiless, turn: self.turn.clone() };
                (terms, Supervised::actor(format!("a reconciler of {}", self.label), actor))
            });
        }
    }
}
