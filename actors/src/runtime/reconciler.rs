//! The actors behind a local replica: its writer, and a reconciler for each peer.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use pawl_storage::{
    backend::MetadataBackend,
    model::{NodeId, NodeName},
};
use ractor::ActorProcessingErr;
use tokio::{sync::watch, time::timeout};
use tracing::debug;

use super::{
    blocking,
    replica::ReplicaActor,
    server::{PULL_WAIT, Server},
    supervisor::{Job, Supervised},
};
use crate::protocol::{
    acknowledgement::Members,
    message::Refusal,
    reconciliation::{Intake, Reconciler, Turn},
    replica::Command,
};

/// A pull's wait, and time for a mebibyte of updates to cross a slow link.
const ROUND_TIMEOUT: Duration = PULL_WAIT.saturating_add(Duration::from_secs(60));

/// Keeps one volume's local replica running and reconciled, until it is dropped.
pub struct Replication {
    label: String,
    server: Arc<Server>,
    members: watch::Sender<Members>,
    turn: Turn,
    replica: Supervised,
    reconcilers: BTreeMap<NodeId, Supervised>,
}

impl Replication {
    pub fn start(
        label: String,
        node: NodeName,
        server: Arc<Server>,
        backend: Arc<dyn MetadataBackend>,
        members: Members,
    ) -> Self {
        let members = watch::Sender::new(members);
        let actor = ReplicaActor {
            volume: server.volume,
            node,
            members: members.subscribe(),
            backend,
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

    pub fn set_members(&mut self, members: Members) {
        if *self.members.borrow() == members {
            return;
        }
        self.members.send_replace(members);
        self.start_reconcilers();
        if let Ok(running) = self.server.running() {
            // The actor looks at the members before every commit, so any command will do.
            tokio::spawn(async move { running.submit(Command::Collect, None).await.ok() });
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.reconcilers.values().chain([&self.replica]).filter_map(Supervised::problem)
    }

    fn start_reconcilers(&mut self) {
        let peers = self.members.borrow().others.clone();
        self.reconcilers.retain(|peer, _| peers.contains(peer));
        for peer in peers {
            let (server, turn) = (self.server.clone(), self.turn.clone());
            let create = move || Puller {
                server: server.clone(),
                peer,
                machine: Some(Reconciler::new(turn.clone())),
            };
            let name = format!("a reconciler of {}", self.label);
            self.reconcilers.entry(peer).or_insert_with(|| Supervised::job(name, create));
        }
    }
}

struct Puller {
    server: Arc<Server>,
    peer: NodeId,
    /// `None` only while it is on another thread.
    machine: Option<Reconciler>,
}

impl Job for Puller {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        self.server.resumed(self.peer).await;
        match self.reconcile().await {
            Ok(rest) => Ok(rest),
            // These will not pass by themselves, so they go where `pawl status` shows them.
            Err(refusal @ (Refusal::Failed(_) | Refusal::Missing(_) | Refusal::Malformed(_))) => {
                Err(format!("a round with node {} {refusal}", self.peer).into())
            }
            Err(refusal) => {
                debug!(peer = %self.peer, "reconciliation: the peer {refusal}");
                Ok(self.machine.as_mut().ok_or("the reconciler was lost")?.fail())
            }
        }
    }
}

impl Puller {
    async fn reconcile(&mut self) -> Result<Duration, Refusal> {
        let (server, peer) = (self.server.clone(), self.peer);
        let running = timeout(ROUND_TIMEOUT, server.until(|_, _| true)).await;
        let reader = running.map_err(|_| Refusal::NoReplica)?.reader;
        let state = reader.state();
        let mut machine = self.machine.take().ok_or(Refusal::NoReplica)?;
        let (request, machine) = blocking(move || (machine.ask(&state), machine)).await;
        let machine = self.machine.insert(machine);

        if let Some(request) = request? {
            let response = timeout(ROUND_TIMEOUT, server.call_peer(peer, request)).await;
            let response = response.map_err(|_| Refusal::Late)??;
            server.check_unpaused(peer)?;
            if let Some(Intake { bodies, command }) = machine.receive(response, &reader.ledger())? {
                if command.has_barrier() {
                    // To acknowledge one is to say that all that was written here before is here.
                    server.await_posts().await;
                }
                let lease = server.gather(peer, bodies).await?;
                server.running()?.submit(command, lease).await?;
            }
        }
        Ok(machine.finish(&reader.ledger()))
    }
}
