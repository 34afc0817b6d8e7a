//! The reconciler. The local replica has one for each peer, which pulls that peer's updates and acknowledgements.
//!
//! A round is one request and its answer. The peer holds a pull until it has something new, so rounds follow each other without a pause.
//! What to ask, and what an answer means, is decided by the state machine in [`pawl_protocol::reconciliation`].

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use pawl_protocol::{
    backoff::Backoff,
    message::{MeasureCheckpoint, Offer, Refusal, Response},
    reconciliation::{Intake, Reconciler, Turn},
    replica::Command,
};
use pawl_storage::{
    Error, codec,
    model::{Body, Interest, NodeId, Update},
    replica::{Knowledge, Reader},
};
use ractor::{Actor, ActorRef};
use tokio::time::timeout;
use tracing::debug;

use crate::{
    replica::Running,
    server::{Served, Server, reconciliation::PULL_WAIT},
    tasks::{
        ActorResult,
        threads::blocking,
        timer::{self, Subtask, Timer},
    },
    timing::within,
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
    Answered(Box<Served<Response>>, Reader),
}

pub struct State {
    /// `None` only while the state machine is on another thread.
    machine: Option<Reconciler>,
    timer: Timer,
    request: Option<Subtask>,
    /// Asks the peer for the size of its checkpoints, while those are already coming.
    measuring: Option<Subtask>,
    no_room_retry: Backoff,
    /// Whether the last round has failed for a chunk that the peer lacked.
    has_missed_chunk: bool,
}

impl State {
    fn machine(&mut self) -> Served<&mut Reconciler> {
        self.machine.as_mut().ok_or(Refusal::Failed("the reconciler was lost".to_owned()))
    }
}

impl Actor for ReconcilerActor {
    type Msg = Message;
    type State = State;
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Message>, (): ()) -> ActorResult<State> {
        myself.cast(Message::BeginRound)?;
        Ok(State {
            machine: Some(Reconciler::new(self.peer, self.turn.clone())),
            timer: Timer::default(),
            request: None,
            measuring: None,
            no_room_retry: NO_ROOM_RETRY,
            has_missed_chunk: false,
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> ActorResult {
        let rest = match message {
            Message::BeginRound => self.ask(&myself, state).await,
            Message::Answered(reply, reader) => {
                self.take_in(*reply, &reader, state).await.map(Some)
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
    /// Sends the request of a round. If there is nothing to ask yet, returns how long to rest instead.
    async fn ask(&self, myself: &ActorRef<Message>, state: &mut State) -> Served<Option<Duration>> {
        let server = self.server.clone();
        let peer = self.peer;
        server.peers.resumed(peer).await;
        let knows_terms = |now: &Running, _: &Knowledge| {
            now.notice.members.shared_with(peer) == self.shared
                && now.notice.members.scope.cache.is_some() == self.is_bodiless
        };
        let running = timeout(ROUND_TIMEOUT, server.replica.until(knows_terms)).await;
        let reader = running.map_err(|_| Refusal::NoReplica)?.reader;

        let snapshot = reader.state();
        let shared = self.shared.clone();
        let mut machine = state.machine.take().ok_or(Refusal::NoReplica)?;
        let reads_disk = machine.needs_checkpoint();
        let ask = move || (machine.ask(&snapshot, shared), machine);
        let (request, machine) = if reads_disk { blocking(ask).await } else { ask() };
        let machine = state.machine.insert(machine);
        let Some(request) = request? else { return Ok(Some(machine.finish(&reader.knowledge()))) };

        let myself = myself.clone();
        state.request = Some(timer::spawn(async move {
            let answer = Box::new(within(ROUND_TIMEOUT, server.peers.call(peer, request)).await);
            myself.cast(Message::Answered(answer, reader)).ok();
        }));
        Ok(None)
    }

    /// Stores the updates or the checkpoint page in the peer's answer. Returns how long to rest.
    async fn take_in(
        &self,
        answer: Served<Response>,
        reader: &Reader,
        state: &mut State,
    ) -> Served<Duration> {
        let response = answer?;
        let &Self { ref server, peer, .. } = self;
        server.peers.check_unpaused(peer)?;
        if let Response::Pull(offer) = &response {
            server.catch_up.note_report(peer, &offer.report);
            state.measuring = measure_checkpoints(server, peer, offer, &reader.knowledge());
        }
        if let Some(intake) = state.machine()?.receive(response, &reader.knowledge())? {
            let bytes = weight(&intake.command, &intake.bodies);
            server.catch_up.begin_batch(peer, bytes, server.transfers.window(peer));
            self.store(intake, reader).await?;
            server.catch_up.end_batch(peer);
            state.no_room_retry.reset();
            state.has_missed_chunk = false;
        }
        Ok(state.machine()?.finish(&reader.knowledge()))
    }

    /// Fetches the bodies of a batch, and then hands it to the replica actor.
    async fn store(&self, intake: Intake, reader: &Reader) -> Served<()> {
        let Intake { mut bodies, command } = intake;
        let &Self { ref server, peer, .. } = self;
        match &command {
            Command::Reconcile { updates, .. } => server.replica.require_room(updates)?,
            _ => reader.room().require_some()?,
        }
        if command.has_barrier() {
            // Acknowledging a barrier promises that the replica has every earlier write of this node.
            server.replica.await_write_behind().await;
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
                if server.replica.members()?.others.of(peer).cache.is_some() =>
            {
                return take_whole_sections(server, peer, command).await;
            }
            gathered => gathered?,
        };
        let outcome = server.replica.running()?.submit(command, lease).await?;
        let Some((origin, _)) = outcome.rejected else { return Ok(()) };
        let node = origin.author.node;
        Err(Refusal::Failed(format!(
            "it has updates of {node} that contradict those here; was {node} cloned while it ran?"
        )))
    }

    /// How long to rest after a round has failed. An error restarts the actor, and so shows in `pawl status`.
    fn rest_after(&self, refusal: Refusal, state: &mut State) -> ActorResult<Duration> {
        let peer = self.server.peers.name_of(self.peer);
        let backoff = state.machine()?.fail();
        match refusal {
            // A peer only reads to answer, so it is this node's disk that is full.
            _ if refusal == Error::Full.into() => {
                self.server.catch_up.note_no_room(self.peer);
                Ok(state.no_room_retry.delay())
            }
            // The peer may have been restored since it made its offer.
            Refusal::Missing(_) if !std::mem::replace(&mut state.has_missed_chunk, true) => {
                Ok(backoff)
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
fn measure_checkpoints(
    server: &Arc<Server>,
    peer: NodeId,
    offer: &Offer,
    knowledge: &Knowledge,
) -> Option<Subtask> {
    let lacked = offer.report.heads.iter().filter(|&(section, dot)| !knowledge.has(section, dot));
    let sections = BTreeSet::from_iter(lacked.map(|(section, _)| section));
    if sections.is_empty() {
        return None;
    }
    let server = server.clone();
    let measure = MeasureCheckpoint { sections, with_bodies: !knowledge.bodiless };
    Some(timer::spawn(async move {
        if let Ok(bytes) = within(ROUND_TIMEOUT, server.call(peer, measure)).await {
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

/// Applies the sections of an offer whose bodies can all be had, so that a section that lacks bodies does not hold up the others.
async fn take_whole_sections(server: &Arc<Server>, peer: NodeId, command: Command) -> Served<()> {
    let Command::Reconcile { updates, report, bodiless } = command else {
        return Err(Refusal::Late);
    };
    for section in BTreeSet::from_iter(updates.iter().map(|update| update.section)) {
        let updates = Vec::from_iter(updates.iter().filter(|it| it.section == section).cloned());
        let bodies = updates.iter().flat_map(Update::bodies).collect();
        if let Ok(lease) = server.gather(peer, bodies).await {
            let command = Command::Reconcile { updates, report: report.clone(), bodiless };
            server.replica.running()?.submit(command, lease).await?;
        }
    }
    Ok(())
}
