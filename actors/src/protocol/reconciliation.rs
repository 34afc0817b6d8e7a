//! Reconciliation (thesis §6.3): a replica says what it has, and its peer sends what it lacks,
//! then its matrix.
//!
//! The receiver drives. It always has one [`Pull`] waiting at each peer, which the peer answers
//! the moment it has news; that is the push on write. The sender keeps no state, except for the
//! snapshot behind a checkpoint, and a slow receiver slows nobody but itself.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use pawl_storage::{
    Result,
    model::{Body, Interest, NodeId, Update, Vector},
    replica::{CheckpointPage, Cursor, Ledger, State},
};
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    acknowledgement::Report,
    backoff::Backoff,
    message::{Budget, Checkpoint, Request, Response},
    replica::Command,
    seed::Seed,
};

/// The first delay gives an update that a peer has only heard of time to arrive from its source.
const RETRY: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_secs(1));

/// How long a checkpoint's snapshot is kept for a peer that has gone quiet.
const CHECKPOINT_IDLE: Duration = Duration::from_secs(120);

/// Changes whenever a replica's [`Report`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision(pub u64);

/// Asks a peer for what this replica lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pull {
    /// The sections that it asks about.
    pub interest: Interest,
    /// The heads of the caller's stable vector there.
    pub heads: Vector,
    /// What it holds beyond that.
    pub recent: Vector,
    /// The peer's last report that it has merged. The peer may wait until it has a newer one.
    pub heard: Option<Revision>,
}

/// The reply to a [`Pull`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// The first of the missing updates, in a causal order.
    pub updates: Vec<Update>,
    /// The sender's matrix.
    pub report: Report,
    /// No newer than `report`.
    pub revision: Revision,
}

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
        let (mut updates, mut budget) = (Vec::new(), Budget::default());
        // Heads that are not here cannot be read. In their sections it is this replica that must catch up.
        let lacked = self.heads.iter().filter(|&(section, dot)| !state.ledger.has(section, dot));
        let unreadable = Interest::from_iter(lacked.map(|(section, _)| section));
        let readable = |vector: &Vector| {
            vector
                .iter()
                .filter(|&(section, _)| self.interest.has(section) && !unreadable.has(section))
                .collect()
        };
        let known = state.expand(&readable(&self.heads))?.joined(&self.recent);
        for update in state.log_between(&known, &readable(upto)) {
            let update = update?;
            if !budget.admit(&update) {
                break;
            }
            updates.push(update);
        }
        Ok(Offer { updates, report: Report::of(me, &state.ledger, &self.interest), revision })
    }
}

/// The snapshots that peers are reading checkpoints from, at most one for each.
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
#[derive(Clone)]
pub struct Turn(Arc<Semaphore>);

impl Default for Turn {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(1)))
    }
}

/// What a reply brought.
pub struct Intake {
    /// These must be whole and durable first.
    pub bodies: Vec<Body>,
    /// Then the replica must do this.
    pub command: Command,
}

/// One replica's side of reconciling from one peer. Each round is [`ask`](Self::ask),
/// [`receive`](Self::receive), and [`finish`](Self::finish) or [`fail`](Self::fail).
pub struct Reconciler {
    peer: NodeId,
    turn: Turn,
    our_turn: Option<OwnedSemaphorePermit>,
    asked: Interest,
    heard: Option<Revision>,
    /// The peer's report, until the round ends.
    offered: Option<(Report, Revision)>,
    /// The peer's stable heads, if its log no longer has what leads up to them.
    behind: Vector,
    /// What the round brought that was new.
    expected: Vector,
    retry: Backoff,
}

impl Reconciler {
    /// Starts afresh. All reconcilers of one replica share one `turn`.
    pub fn new(peer: NodeId, turn: Turn) -> Self {
        let (our_turn, asked, heard, offered, behind, expected) = Default::default();
        Self { peer, turn, our_turn, asked, heard, offered, behind, expected, retry: RETRY }
    }

    /// Whether [`ask`](Self::ask) may read more of its state than the ledger.
    pub fn needs_checkpoint(&self) -> bool {
        !self.behind.is_empty()
    }

    /// The next request about the sections that are `shared` with the peer, or `None` while another peer is sending a
    /// checkpoint.
    pub fn ask(&mut self, state: &State, shared: Interest) -> Result<Option<Request>> {
        let ledger = &state.ledger;
        self.behind = self
            .behind
            .among(&shared)
            .iter()
            .filter(|&(section, dot)| !ledger.has(section, dot))
            .collect();
        let Some(first) = self.behind.sections().pop_first() else {
            self.our_turn = None;
            let (heads, recent) = (
                ledger.heads().among(&shared),
                ledger.recent().joined(ledger.staged()).among(&shared),
            );
            // What it has heard says nothing of a section that it did not ask about.
            let heard = self.heard.filter(|_| self.asked == shared);
            self.asked = shared.clone();
            return Ok(Some(Pull { interest: shared, heads, recent, heard }.into()));
        };
        if self.our_turn.is_none() {
            self.our_turn = self.turn.0.clone().try_acquire_owned().ok();
        }
        let resume = state.transfer()?.filter(|at| self.behind.sections().contains(&at.section));
        let section = resume.as_ref().map_or(first, |at| at.section);
        Ok(self.our_turn.as_ref().map(|_| Checkpoint(section, resume).into()))
    }

    /// Takes the peer's reply.
    pub fn receive(&mut self, response: Response, ledger: &Ledger) -> Result<Option<Intake>> {
        self.heard = None;
        Ok(match response {
            Response::Pull(offer) if !ledger.holds(&offer.report.heads) => {
                self.behind = offer.report.heads;
                None
            }
            Response::Pull(Offer { mut updates, report, revision }) => {
                updates.retain(|update| !ledger.has_received(&update.vector()));
                self.expected = updates.first().map(Update::vector).unwrap_or_default();
                self.offered = Some((report.clone(), revision));
                let bodies =
                    updates.iter().flat_map(Update::bodies).filter(|_| !ledger.bodiless).collect();
                Some(Intake {
                    bodies,
                    command: Command::Reconcile { updates, report, bodiless: ledger.bodiless },
                })
            }
            Response::Checkpoint(page) => {
                let bodies = page
                    .bodies()?
                    .into_iter()
                    .filter(|_| !ledger.bodiless)
                    .map(Body::from)
                    .collect();
                let (sender, bodiless) = (self.peer, ledger.bodiless);
                Some(Intake { bodies, command: Command::Stage { page, sender, bodiless } })
            }
            _ => None,
        })
    }

    /// Ends a round, given the ledger as the intake left it. Returns how long to wait.
    pub fn finish(&mut self, ledger: &Ledger) -> Duration {
        let expected = std::mem::take(&mut self.expected);
        if let Some((report, revision)) = self.offered.take() {
            self.heard = report.is_held_by(ledger).then_some(revision);
        }
        let advanced = !expected.is_empty() && ledger.has_received(&expected);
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
