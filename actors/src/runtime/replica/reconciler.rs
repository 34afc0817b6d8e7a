//! The actors behind a local replica: its writer, and a reconciler for each peer.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use pawl_storage::{
    backend::MetadataBackend,
    model::{Interest, NodeId, NodeName, Update},
    replica::Ledger,
};
use ractor::ActorProcessingErr;
use tokio::{sync::watch, time::timeout};
use tracing::debug;

use super::{ReplicaActor, Running};
use crate::{
    protocol::{
        acknowledgement::Members,
        message::Refusal,
        reconciliation::{Intake, Reconciler, Turn},
        replica::{Bounds, Command},
    },
    runtime::{
        blocking,
        server::{PULL_WAIT, Server},
        tasks::supervisor::{Job, Supervised},
    },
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
            let create = move || ReconcilerJob {
                server: server.clone(),
                peer,
                shared: shared.clone(),
                is_bodiless,
                machine: Some(Reconciler::new(peer, turn.clone())),
            };
            let name = format!("a reconciler of {}", self.label);
            self.reconcilers.entry(peer).or_insert_with(|| (terms, Supervised::job(name, create)));
        }
    }
}

struct ReconcilerJob {
    server: Arc<Server>,
    peer: NodeId,
    shared: Interest,
    is_bodiless: bool,
    /// `None` only while it is on another thread.
    machine: Option<Reconciler>,
}

impl Job for ReconcilerJob {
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

impl ReconcilerJob {
    async fn reconcile(&mut self) -> Result<Duration, Refusal> {
        let (server, peer) = (self.server.clone(), self.peer);
        let has_heard = |now: &Running, _: &Ledger| {
            now.news.members.shared_with(peer) == self.shared
                && now.news.members.portion.cache.is_some() == self.is_bodiless
        };
        let reader = timeout(ROUND_TIMEOUT, server.until(has_heard))
            .await
            .map_err(|_| Refusal::NoReplica)?
            .reader;
        let (state, shared) = (reader.state(), self.shared.clone());
        let mut machine = self.machine.take().ok_or(Refusal::NoReplica)?;
        let reads_disk = machine.needs_checkpoint();
        let ask = move || (machine.ask(&state, shared), machine);
        let (request, machine) = if reads_disk { blocking(ask).await } else { ask() };
        let machine = self.machine.insert(machine);

        if let Some(request) = request? {
            let response = timeout(ROUND_TIMEOUT, server.call_peer(peer, request)).await;
            let response = response.map_err(|_| Refusal::Late)??;
            server.check_unpaused(peer)?;
            if let Some(Intake { mut bodies, command }) =
                machine.receive(response, &reader.ledger())?
            {
                match &command {
                    Command::Reconcile { updates, .. } => server.require_room(updates)?,
                    _ => reader.room().require_some()?,
                }
                if command.has_barrier() {
                    // To acknowledge one is to say that all that was written here before is here.
                    server.await_posts().await;
                }
                if let Command::Reconcile { updates, .. } = &command
                    && !bodies.is_empty()
                    && server.leave_to_gateway(peer, updates).await
                {
                    bodies.clear();
                }
                match server.gather(peer, bodies).await {
                    Ok(lease) => {
                        if let Some((origin, _)) =
                            server.running()?.submit(command, lease).await?.rejected
                        {
                            let node = origin.author.node;
                            return Err(Refusal::Failed(format!(
                                "it has updates of {node} that contradict those here; was {node} cloned while it ran?"
                            )));
                        }
                    }
                    // A peer without bodies could not get them either, for now.
                    Err(Refusal::Missing(_))
                        if server.running()?.news.members.others.of(peer).cache.is_some() =>
                    {
                        take_whole_sections(&server, peer, command).await?
                    }
                    Err(refusal) => return Err(refusal),
                }
            }
        }
        Ok(machine.finish(&reader.ledger()))
    }
}

/// Applies the sections of an offer whose bodies can all be had, so that one which lacks some does not hold up the others.
async fn take_whole_sections(
    server: &Arc<Server>,
    peer: NodeId,
    command: Command,
) -> Result<(), Refusal> {
    let Command::Reconcile { updates, report, bodiless } = command else {
        return Err(Refusal::Late);
    };
    for section in BTreeSet::from_iter(updates.iter().map(|update| update.section)) {
        let updates =
            Vec::from_iter(updates.iter().filter(|update| update.section == section).cloned());
        if let Ok(lease) =
            server.gather(peer, updates.iter().flat_map(Update::bodies).collect()).await
        {
            server
                .running()?
                .submit(Command::Reconcile { updates, report: report.clone(), bodiless }, lease)
                .await?;
        }
    }
    Ok(())
}
