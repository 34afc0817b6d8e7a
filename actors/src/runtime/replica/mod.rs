//! A node's own replica of a volume: the actors that it takes, and what they share.

pub(super) mod catch_up;
pub(super) mod pauses;

use std::{collections::BTreeMap, sync::Arc};

use pawl_storage::{
    backend::MetadataBackend,
    model::{Interest, NodeId, NodeName},
};
use tokio::sync::watch;

use super::{
    actors::{reconciler::ReconcilerActor, replica::ReplicaActor},
    server::Server,
    tasks::supervisor::Supervised,
};
use crate::protocol::{
    acknowledgement::Members,
    reconciliation::Turn,
    replica::{Bounds, Command},
};

/// Keeps one volume's local replica running and reconciled, until it is dropped.
pub struct Replication {
    label: String,
    server: Arc<Server>,
    members: watch::Sender<Members>,
    turn: Turn,
    replica: Supervised,
    /// Each with the sections that it is for, and whether it leaves out bodies.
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
            published: server.replica.clone(),
        };
        let replica =
            Supervised::actor(format!("the replica of {label}"), move || (actor.clone(), ()));
        let (turn, reconcilers) = Default::default();
        let mut replication = Self { label, server, members, turn, replica, reconcilers };
        replication.start_reconcilers();
        replication
    }

    /// Closes the other sections to users, whatever becomes of the members.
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
        if let Ok(running) = self.server.running() {
            // The actor looks at the members before every commit, so any command will do.
            tokio::spawn(async move { running.submit(Command::Collect, None).await.ok() });
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.reconcilers
            .values()
            .map(|(_, reconciler)| reconciler)
            .chain([&self.replica])
            .filter_map(Supervised::problem)
    }

    fn start_reconcilers(&mut self) {
        let members = self.members.borrow().clone();
        self.server.catch_up.keep_only(&members);
        let shared = members.others.0.keys().map(|&peer| (peer, members.shared_with(peer)));
        // One whose sections change begins anew, since its pull could wait long for news of the old ones.
        let peers = BTreeMap::from_iter(
            shared
                .filter(|(_, shared)| *shared != Interest::NONE)
                .map(|(peer, shared)| (peer, (shared, members.portion.cache.is_some()))),
        );
        self.reconcilers.retain(|peer, (terms, _)| peers.get(peer) == Some(terms));
        for (peer, terms) in peers {
            let (shared, is_bodiless) = terms.clone();
            let (server, turn) = (self.server.clone(), self.turn.clone());
            let actor = ReconcilerActor { server, peer, shared, is_bodiless, turn };
            let name = format!("a reconciler of {}", self.label);
            let start = || Supervised::actor(name, move || (actor.clone(), ()));
            self.reconcilers.entry(peer).or_insert_with(|| (terms, start()));
        }
    }
}
