//! The reconciler. The local replica has one for each peer, which pulls that peer's updates and acknowledgements.
//!
//! A round is one request and its answer. The peer holds a pull until it has news, so rounds follow each other without a pause.
//! What to ask, and what an answer means, is decided by the state machine in `protocol/reconciliation.rs`.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use pawl_storage::{
    Error, codec,
    model::{Body, Interest, NodeId, Update},
    replica::{Ledger, Reader},
};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::timeout;
use tracing::debug;

use super::replica::Running;
use crate::{
    protocol::{
        backoff::Backoff,
        message::{Offer, Refusal, Response, Weigh},
        reconciliation::{Intake, Reconciler, Turn},
        replica::Command,
    },
    runtime::{
        blocking,
        server::{PULL_WAIT, Server},
        tasks::timer::{self, Subtask, Timer},
    },
};

/// A pull's wait, and time for a mebibyte of updates to cross a slow link.
const ROUND_TIMEOUT: Duration = PULL_WAIT.saturating_add(Duration::from_secs(60));

/// How soon a batch that did not fit on the disk is tried again.
const NO_ROOM_RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

#[derive(Clone)]
pub struct ReconcilerActor {
    pub server: Arc<Server>,
    pub peer: NodeId,
    /// The sections that both replicas hold.
    pub shared: Interest,
    /// Whether the local replica leaves out bodies.
    pub is_bodiless: bool,
    /// Lets one of the replica's reconcilers at a time take a checkpoint.
    pub turn: Turn,
}

pub enum Message {
    /// From itself or its timer: it is time for a round.
    BeginRound,
    /// From the request of this round: the peer's answer, and the replica that asked.
    Answered(Box<Result<Response, Refusal>>, Reader),
}

pub struct State {
    /// `None` only while it is on another thread.
    machine: Option<Reconciler>,
    timer: Timer,
    request: Option<Subtask>,
    /// Asks the peer for the size of its checkpoints, while those are already coming.
    weighing: Option<Subtask>,
    no_room_retry: Backoff,
}

impl State {
    fn machine(&mut self) -> Result<&mut Reconciler, Refusal> {
        self.machine.as_mut().ok_or(Refusal::Failed("the reconciler was lost".to_owned()))
    }
}

impl Actor for ReconcilerActor {
    type Msg = Message;
    type State = State;
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<Message>,
        (): (),
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Message::BeginRound)?;
        Ok(State {
            machine: Some(Reconciler::new(self.peer, self.turn.clone())),
            timer: Timer::default(),
            request: None,
            weighing: None,
            no_room_retry: NO_ROOM_RETRY,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let rest = match message {
            Message::BeginRound => self.ask(&myself, state).await,
            Message::Answered(answer, reader) => {
                self.take_in(*answer, &reader, state).await.map(Some)
            }
        };
        match rest.or_else(|refusal| self.rest_after(refusal, state).map(Some))? {
            Some(Duration::ZERO) => myself.cast(Message::BeginRound)?,
            Some(rest) => state.timer.set(&myself, rest, Message::BeginRound),
            None => {}
        }
        Ok(())
    }
}

impl ReconcilerActor {
    /// Sends the request of a round. If there is nothing to ask yet, it says how long to rest instead.
    async fn ask(
        &self,
        myself: &ActorRef<Message>,
        state: &mut State,
    ) -> Result<Option<Duration>, Refusal> {
        let (server, peer) = (self.server.clone(), self.peer);
        server.resumed(peer).await;
        let knows_terms = |now: &Running, _: &Ledger| {
            now.news.members.shared_with(peer) == self.shared
                && now.news.members.portion.cache.is_some() == self.is_bodiless
        };
        let running = timeout(ROUND_TIMEOUT, server.until(knows_terms)).await;
        let reader = running.map_err(|_| Refusal::NoReplica)?.reader;

        let (snapshot, shared) = (reader.state(), self.shared.clone());
        let mut machine = state.machine.take().ok_or(Refusal::NoReplica)?;
        let reads_disk = machine.needs_checkpoint();
        let ask = move || (machine.ask(&snapshot, shared), machine);
        let (request, machine) = if reads_disk { blocking(ask).await } else { ask() };
        let machine = state.machine.insert(machine);
        let Some(request) = request? else { return Ok(Some(machine.finish(&reader.ledger()))) };

        let myself = myself.clone();
        state.request = Some(timer::spawn(async move {
            let answer = timeout(ROUND_TIMEOUT, server.call_peer(peer, request)).await;
            let answer = Box::new(answer.unwrap_or(Err(Refusal::Late)));
            myself.cast(Message::Answered(answer, reader)).ok();
        }));
        Ok(None)
    }

    /// Has the replica take in what the peer has answered, and says how long to rest.
    async fn take_in(
        &self,
        answer: Result<Response, Refusal>,
        reader: &Reader,
        state: &mut State,
    ) -> Result<Duration, Refusal> {
        let (server, peer, response) = (&self.server, self.peer, answer?);
        server.check_unpaused(peer)?;
        if let Response::Pull(offer) = &response {
            server.catch_up.note_report(peer, &offer.report);
            state.weighing = weigh_checkpoints(server, peer, offer, &reader.ledger());
        }
        if let Some(intake) = state.machine()?.receive(response, &reader.ledger())? {
            let bytes = weight(&intake.command, &intake.bodies);
            server.catch_up.begin_batch(peer, bytes, server.window(peer));
            self.store(intake, reader).await?;
            server.catch_up.end_batch(peer);
            state.no_room_retry.reset();
        }
        Ok(state.machine()?.finish(&reader.ledger()))
    }

    /// Fetches the bodies of a batch, and then hands it to the replica actor.
    async fn store(
        &self,
        Intake { mut bodies, command }: Intake,
        reader: &Reader,
    ) -> Result<(), Refusal> {
        let (server, peer) = (&self.server, self.peer);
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
        let lease = match server.gather(peer, bodies).await {
            // A peer without bodies could not get them either, for now.
            Err(Refusal::Missing(_))
                if server.running()?.news.members.others.of(peer).cache.is_some() =>
            {
                return take_whole_sections(server, peer, command).await;
            }
            gathered => gathered?,
        };
        let Some((origin, _)) = server.running()?.submit(command, lease).await?.rejected else {
            return Ok(());
        };
        let node = origin.author.node;
        Err(Refusal::Failed(format!(
            "it has updates of {node} that contradict those here; was {node} cloned while it ran?"
        )))
    }

    /// How long to rest after a round has failed. An error restarts the actor, and so shows in `pawl status`.
    fn rest_after(
        &self,
        refusal: Refusal,
        state: &mut State,
    ) -> Result<Duration, ActorProcessingErr> {
        let peer = self.server.name_of(self.peer);
        let backoff = state.machine()?.fail();
        match refusal {
            // A peer only reads to answer, so it is this node's disk that is full.
            _ if refusal == Error::Full.into() => {
                self.server.catch_up.note_no_room(self.peer);
                Ok(state.no_room_retry.delay())
            }
            // These will not pass by themselves.
            Refusal::Failed(_) | Refusal::Missing(_) | Refusal::Malformed(_) => {
                Err(format!("a round with {peer} {refusal}").into())
            }
            _ => {
                debug!(%peer, "reconciliation: the peer {refusal}");
                Ok(backoff)
            }
        }
    }
}

/// If `offer` shows that checkpoints are needed, starts a task that learns their size.
fn weigh_checkpoints(
    server: &Arc<Server>,
    peer: NodeId,
    offer: &Offer,
    ledger: &Ledger,
) -> Option<Subtask> {
    let lacked = offer.report.heads.iter().filter(|&(section, dot)| !ledger.has(section, dot));
    let sections = BTreeSet::from_iter(lacked.map(|(section, _)| section));
    if sections.is_empty() {
        return None;
    }
    let (server, weigh) = (server.clone(), Weigh { sections, with_bodies: !ledger.bodiless });
    Some(timer::spawn(async move {
        if let Ok(Ok(bytes)) = timeout(ROUND_TIMEOUT, server.call(peer, weigh)).await {
            server.catch_up.note_checkpoint(peer, bytes);
        }
    }))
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
