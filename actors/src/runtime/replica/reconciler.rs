//! The actors behind a local replica: its writer, and a reconciler for each peer.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use pawl_storage::{
    Error,
    backend::MetadataBackend,
    codec,
    model::{Body, Interest, NodeId, NodeName, Update},
    replica::Ledger,
};
use ractor::ActorProcessingErr;
use tokio::{sync::watch, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::{ReplicaActor, Running};
use crate::{
    protocol::{
        acknowledgement::Members,
        backoff::Backoff,
        message::{Offer, Refusal, Response, Weigh},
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

/// How soon a batch that did not fit on the disk is tried again.
const NO_ROOM_RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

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
            let create = move || ReconcilerJob {
                server: server.clone(),
                peer,
                shared: shared.clone(),
                is_bodiless,
                machine: Some(Reconciler::new(peer, turn.clone())),
                no_room_retry: NO_ROOM_RETRY,
                weighing: None,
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
    no_room_retry: Backoff,
    /// Asks the peer for the size of its checkpoints, while those are already coming.
    weighing: Option<AbortOnDropHandle<()>>,
}

impl Job for ReconcilerJob {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        self.server.resumed(self.peer).await;
        match self.reconcile().await {
            Ok(rest) => Ok(rest),
            // A peer only reads to answer, so it is this node's disk that is full.
            Err(refusal) if refusal == Error::Full.into() => {
                self.server.catch_up.note_no_room(self.peer);
                self.machine.as_mut().ok_or("the reconciler was lost")?.fail();
                Ok(self.no_room_retry.delay())
            }
            // These will not pass by themselves, so they go where `pawl status` shows them.
            Err(refusal @ (Refusal::Failed(_) | Refusal::Missing(_) | Refusal::Malformed(_))) => {
                Err(format!("a round with {} {refusal}", self.server.name_of(self.peer)).into())
            }
            Err(refusal) => {
                debug!(peer = %self.server.name_of(self.peer), "reconciliation: the peer {refusal}");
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
            if let Response::Pull(offer) = &response {
                server.catch_up.note_report(peer, &offer.report);
                self.weighing = weigh_checkpoints(&server, peer, offer, &reader.ledger());
            }
            if let Some(Intake { mut bodies, command }) =
                machine.receive(response, &reader.ledger())?
            {
                server.catch_up.begin_batch(peer, weight(&command, &bodies), server.window(peer));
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
                server.catch_up.end_batch(peer);
                self.no_room_retry.reset();
            }
        }
        Ok(machine.finish(&reader.ledger()))
    }
}

/// If `offer` shows that checkpoints are needed, starts a task that learns their size.
fn weigh_checkpoints(
    server: &Arc<Server>,
    peer: NodeId,
    offer: &Offer,
    ledger: &Ledger,
) -> Option<AbortOnDropHandle<()>> {
    let lacked = offer.report.heads.iter().filter(|&(section, dot)| !ledger.has(section, dot));
    let sections = BTreeSet::from_iter(lacked.map(|(section, _)| section));
    if sections.is_empty() {
        return None;
    }
    let (server, weigh) = (server.clone(), Weigh { sections, with_bodies: !ledger.bodiless });
    Some(AbortOnDropHandle::new(tokio::spawn(async move {
        if let Ok(Ok(bytes)) = timeout(ROUND_TIMEOUT, server.call(peer, weigh)).await {
            server.catch_up.note_checkpoint(peer, bytes);
        }
    })))
}

/// About how many bytes `command` brings, with its `bodies`.
fn weight(command: &Command, bodies: &[Body]) -> u64 {
    match command {
        Command::Stage { page, .. } => {
            let bodies = bodies.iter().map(|body| body.root.data);
            bodies.fold(codec::size(page) as u64, u64::saturating_add)
        }
        Command::Reconcile { updates, bodiless: false, .. } => {
            updates.iter().map(Update::weight).fold(0, u64::saturating_add)
        }
        _ => 0,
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
