//! Reconciliation (thesis §6.3): a replica says what it has, and its peer sends what it lacks,
//! then its matrix.
//!
//! The receiver drives. It always has one [`Pull`] waiting at each peer, which the peer answers
//! the moment it has changed; that is the push on write. The sender keeps no state, except for the
//! snapshot behind a checkpoint, and a slow receiver slows nobody but itself.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use pawl_storage::{
    Result,
    model::{Body, Interest, NodeId, Update, Vector},
    replica::{CheckpointPage, Cursor, Knowledge, State},
};

use super::{
    acknowledgement::Report,
    backoff::Backoff,
    limits::Budget,
    message::{Checkpoint, Request, Response},
    replica::Command,
    seed::Seed,
};
pub use super::{
    acknowledgement::Revision,
    message::{Offer, Pull},
};

/// The first delay gives an update that a peer has only heard of time to arrive from its source.
const RETRY: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_secs(1));

/// How long a checkpoint's snapshot is kept for a peer that has gone quiet.
const CHECKPOINT_IDLE: Duration = Duration::from_secs(120);

impl Pull {
    /// Offers what the caller lacks of `upto`.
    ///
    /// A pull that has waited describes the caller as it was. It should be offered only the
    /// sender's first-hand updates, or every replica would pass every update to every other.
    pub fn serve(
        &self,
        me: NodeId,
        state: &State,
        upto: &Vector,
        revision: Revision,
    ) -> Result<Offer> {
        let mut updates = Vec::new();
        let mut budget = Budget::default();
        // Heads that this replica lacks cannot be expanded. In their sections, it is this replica that must catch up.
        let lacked = self.heads.iter().filter(|&(section, dot)| !state.knowledge.has(section, dot));
        let unreadable = Interest::from_iter(lacked.map(|(section, _)| section));
        let readable = |vector: &Vector| {
            let is_readable = |section| self.interest.has(section) && !unreadable.has(section);
            vector.iter().filter(|&(section, _)| is_readable(section)).collect()
        };
        let known = state.expand(&readable(&self.heads))?.joined(&self.recent);
        for update in state.log_between(&known, &readable(upto)) {
            let update = update?;
            if !budget.admit(&update) {
                break;
            }
            updates.push(update);
        }
        Ok(Offer { updates, report: Report::of(me, &state.knowledge, &self.interest), revision })
    }
}

/// The snapshots that peers are reading checkpoints from, at most one for each peer.
pub struct Checkpoints {
    seed: Seed,
    page_bytes: usize,
    transfers: BTreeMap<NodeId, Transfer>,
}

struct Transfer {
    id: u64,
    state: State,
    used: Duration,
    /// Whether the last page has been sent.
    sent: bool,
}

impl Checkpoints {
    /// Serves pages of about `page_bytes`.
    pub fn new(seed: Seed, page_bytes: usize) -> Self {
        Self { seed, page_bytes, transfers: BTreeMap::new() }
    }

    /// The next page of `peer`'s checkpoint, or the first of a new one, taken from `state`.
    pub fn serve(
        &mut self,
        peer: NodeId,
        Checkpoint(section, resume): Checkpoint,
        state: State,
        now: Duration,
    ) -> Result<CheckpointPage> {
        let (transfer, cursor) = match (self.transfers.remove(&peer), resume) {
            (Some(transfer), Some(cursor))
                if transfer.id == cursor.checkpoint && cursor.section == section =>
            {
                (transfer, cursor)
            }
            _ => {
                let id = self.seed.number() as u64;
                (Transfer { id, state, used: now, sent: false }, Cursor::start(id, section))
            }
        };
        let page = transfer.state.checkpoint_page(cursor, self.page_bytes)?;
        self.transfers.insert(peer, Transfer { used: now, sent: page.is_last(), ..transfer });
        Ok(page)
    }

    /// Notes that `peer` is still fetching bodies.
    pub fn keep(&mut self, peer: NodeId, now: Duration) {
        self.transfers.entry(peer).and_modify(|transfer| transfer.used = now);
    }

    /// Ends the checkpoint of a peer that is pulling again, if it has had all of it. Otherwise the
    /// peer has restarted, and will resume.
    pub fn end(&mut self, peer: NodeId) {
        self.transfers.retain(|&id, transfer| id != peer || !transfer.sent);
    }

    /// Ends the checkpoints that nobody has used for a while.
    pub fn expire(&mut self, now: Duration) {
        self.transfers.retain(|_, transfer| now.saturating_sub(transfer.used) < CHECKPOINT_IDLE);
    }
}

/// Lets one of a replica's reconcilers at a time receive a checkpoint.
#[derive(Clone, Default)]
pub struct Turn(Arc<Mutex<Weak<()>>>);

impl Turn {
    /// Takes the turn until the result is dropped, unless another reconciler has it.
    fn try_take(&self) -> Option<Arc<()>> {
        let mut holder = self.0.lock();
        (holder.strong_count() == 0).then(|| {
            let guard = Arc::new(());
            *holder = Arc::downgrade(&guard);
            guard
        })
    }
}

/// The work that a peer's reply has brought.
pub struct Intake {
    /// The bodies to fetch and make durable first.
    pub bodies: Vec<Body>,
    /// The command for the replica to handle after that.
    pub command: Command,
}

/// One replica's side of reconciling from one peer. Each round is [`ask`](Self::ask),
/// [`receive`](Self::receive), and [`finish`](Self::finish) or [`fail`](Self::fail).
pub struct Reconciler {
    peer: NodeId,
    turn: Turn,
    our_turn: Option<Arc<()>>,
    asked: Interest,
    heard: Option<Revision>,
    /// The peer's report, until the round ends.
    offered: Option<(Report, Revision)>,
    /// The peer's stable heads, if its log no longer has what leads up to them.
    behind: Vector,
    /// The first new update that the round brought.
    expected: Vector,
    retry: Backoff,
}

impl Reconciler {
    /// Starts afresh. All reconcilers of one replica share one `turn`.
    pub fn new(peer: NodeId, turn: Turn) -> Self {
        Self {
            peer,
            turn,
            our_turn: None,
            asked: Interest::default(),
            heard: None,
            offered: None,
            behind: Vector::default(),
            expected: Vector::default(),
            retry: RETRY,
        }
    }

    /// Whether this replica is behind the peer's log. Only then does [`ask`](Self::ask) read stored rows.
    pub fn needs_checkpoint(&self) -> bool {
        !self.behind.is_empty()
    }

    /// The next request about the sections that are `shared` with the peer, or `None` while another peer is sending a
    /// checkpoint.
    pub fn ask(&mut self, state: &State, shared: Interest) -> Result<Option<Request>> {
        let knowledge = &state.knowledge;
        let behind = self.behind.among(&shared);
        self.behind =
            behind.iter().filter(|&(section, dot)| !knowledge.has(section, dot)).collect();
        let Some(first) = self.behind.sections().pop_first() else {
            self.our_turn = None;
            let heads = knowledge.heads().among(&shared);
            let recent = knowledge.recent().joined(knowledge.staged()).among(&shared);
            // The last report says nothing of a section that the last pull did not ask about.
            let heard = if self.asked == shared { self.heard } else { None };
            self.asked = shared.clone();
            return Ok(Some(Pull { interest: shared, heads, recent, heard }.into()));
        };
        if self.our_turn.is_none() {
            self.our_turn = self.turn.try_take();
        }
        let resume = state.transfer()?.filter(|at| self.behind.sections().contains(&at.section));
        let section = resume.as_ref().map_or(first, |at| at.section);
        Ok(self.our_turn.as_ref().map(|_| Checkpoint(section, resume).into()))
    }

    /// Handles the peer's reply, and returns the work that it brings, if any.
    pub fn receive(&mut self, response: Response, knowledge: &Knowledge) -> Result<Option<Intake>> {
        self.heard = None;
        let bodiless = knowledge.bodiless;
        Ok(match response {
            Response::Pull(offer) if !knowledge.holds(&offer.report.heads) => {
                self.behind = offer.report.heads;
                None
            }
            Response::Pull(Offer { mut updates, report, revision }) => {
                updates.retain(|update| !knowledge.has_received(&update.vector()));
                self.expected = updates.first().map(Update::vector).unwrap_or_default();
                self.offered = Some((report.clone(), revision));
                let mut bodies = Vec::new();
                if !bodiless {
                    bodies.extend(updates.iter().flat_map(Update::bodies));
                }
                Some(Intake { bodies, command: Command::Reconcile { updates, report, bodiless } })
            }
            Response::Checkpoint(page) => {
                let roots = page.bodies()?.into_iter();
                let bodies = if bodiless { Vec::new() } else { roots.map(Body::from).collect() };
                Some(Intake {
                    bodies,
                    command: Command::Stage { page, sender: self.peer, bodiless },
                })
            }
            _ => None,
        })
    }

    /// Ends a round, given the knowledge as the intake left it. Returns how long to wait.
    pub fn finish(&mut self, knowledge: &Knowledge) -> Duration {
        let expected = std::mem::take(&mut self.expected);
        if let Some((report, revision)) = self.offered.take() {
            self.heard = report.is_held_by(knowledge).then_some(revision);
        }
        let advanced = !expected.is_empty() && knowledge.has_received(&expected);
        if advanced || self.heard.is_some() || self.our_turn.is_some() {
            self.retry.reset();
            return Duration::ZERO;
        }
        self.retry.delay()
    }

    /// Ends a round that went wrong. Returns how long to wait.
    pub fn fail(&mut self) -> Duration {
        *self = Self {
            retry: self.retry,
            behind: std::mem::take(&mut self.behind),
            ..Self::new(self.peer, self.turn.clone())
        };
        self.retry.delay()
    }
}
