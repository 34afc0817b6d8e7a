//! The view mediator (thesis fig. 4.1). Every access, from every interface, passes through here.
//!
//! A read goes to the best replica, is judged against the entity's view, and is recorded durably
//! before it is returned. A write is such a read, a plan, and one update.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use pawl_storage::{
    backend::Ticket,
    body::Lease,
    model::{Author, Name, NodeId, Vector},
    replica::{Answer, Query},
};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::{Access, AccessError, Volume, access::Obstacle, deadline, uptime, wall_clock};
use crate::protocol::{
    backoff::Backoff,
    message::Refusal,
    plan::{Context, Operation},
    reading::{Read, Reading, Wanted},
    replica::Command,
    view::Verdict,
};

/// However short the wait, replicas get this long to give their first answer.
pub(super) const LEAST_WAIT: Duration = Duration::from_secs(1);
pub(super) const RETRY: Backoff =
    Backoff::new(Duration::from_millis(10), Duration::from_millis(250));

/// A read that is this much later than expected is also sent to the next replica.
const HEDGE: Duration = Duration::from_millis(200);

/// How long a write waits for another of the same path, beyond its own wait.
const QUEUE_WAIT: Duration = Duration::from_secs(60);

/// A failed attempt: what was in the way, and which replica might do better.
type Setback = (Obstacle, Option<NodeId>);

impl Volume {
    /// Reads from the best replica that is consistent for this access.
    pub(super) async fn consult(
        &self,
        access: &Access,
        wanted: Wanted,
        horizon: Option<&Name>,
    ) -> Result<(NodeId, Reading), AccessError> {
        if !self.client(|client| client.has_room_for(&access.entity)) {
            return Err(AccessError::TooManyEntities);
        }
        let (retry_until, limit) = (deadline(access.wait), deadline(access.wait.max(LEAST_WAIT)));
        let mut untried = VecDeque::from(self.candidates(access)?);
        let mut obstacles = BTreeMap::<NodeId, Obstacle>::new();
        let mut attempts = FuturesUnordered::new();
        let attempt = async |replica, delay, backoff: Backoff| {
            if delay > Duration::ZERO {
                sleep(delay).await;
            }
            (replica, backoff, self.attempt(access, replica, &wanted, horizon).await)
        };

        let mut widen = true;
        let mut hedge_at = limit;
        loop {
            if widen && let Some(replica) = untried.pop_front() {
                obstacles.insert(replica, Refusal::Late.into());
                attempts.push(attempt(replica, Duration::ZERO, RETRY));
                hedge_at = self.expected_by(replica).unwrap_or(limit);
            }
            let (replica, mut backoff, result) = tokio::select! {
                biased;
                finished = attempts.next() => match finished {
                    Some(finished) => finished,
                    None => break,
                },
                () = sleep_until(limit) => break,
                () = sleep_until(hedge_at), if !untried.is_empty() => {
                    widen = true;
                    continue;
                }
            };
            let (obstacle, better) = match result {
                Ok((reading, ticket)) => {
                    drop(attempts);
                    if obstacles.values().any(|obstacle| *obstacle == Obstacle::Stale) {
                        self.metrics.switches_for_staleness.increment(1);
                    }
                    self.saved(ticket).await?;
                    return Ok((replica, reading));
                }
                Err(setback) => setback,
            };
            // The replica where the missing version was seen is the one most likely to have it.
            if let Some(index) = untried.iter().position(|&id| Some(id) == better) {
                untried.make_contiguous()[..=index].rotate_right(1);
            }
            obstacles.insert(replica, obstacle);
            widen = true;
            let left = retry_until.saturating_duration_since(Instant::now());
            if left > Duration::ZERO {
                attempts.push(attempt(replica, backoff.delay().min(left), backoff));
            }
        }
        Err(self.refuse(&wanted, &obstacles))
    }

    /// When to stop counting on `replica` alone. A node with a replica never leaves it for being
    /// slow, or it would come to wait for the network.
    fn expected_by(&self, replica: NodeId) -> Option<Instant> {
        let usual = self.selector.lock().estimate(replica).availability().unwrap_or_default();
        (replica != self.server.me).then(|| deadline(2 * usual + HEDGE))
    }

    fn refuse(&self, wanted: &Wanted, obstacles: &BTreeMap<NodeId, Obstacle>) -> AccessError {
        let path = match wanted {
            Wanted::Paths(queries) => queries.first().map(|query| query.path.clone()),
            Wanted::Conflicts { .. } => None,
        };
        let (path, named) = (path.unwrap_or_default(), self.name_obstacles(obstacles));
        if obstacles.values().any(|obstacle| *obstacle == Obstacle::Stale) {
            self.metrics.refusals.increment(1);
            return AccessError::Stale(path, named);
        }
        AccessError::Unavailable(path, named)
    }

    async fn attempt(
        &self,
        access: &Access,
        replica: NodeId,
        wanted: &Wanted,
        horizon: Option<&Name>,
    ) -> Result<(Reading, Ticket), Setback> {
        let entity = &access.entity;
        let mut handed_over = false;
        loop {
            let question = self.client(|client| client.question(entity, access.consistency));
            let read = Read {
                wanted: wanted.clone(),
                asked: question.as_ref().map(|question| question.asked.clone()).unwrap_or_default(),
                // The local replica takes a write at once, so it needs no horizon.
                horizon: horizon.filter(|_| replica != self.server.me).cloned(),
            };
            let reading =
                self.ask(replica, read).await.map_err(|refusal| (refusal.into(), None))?;
            if !wanted.is_answered_by(&reading) {
                let refusal = Refusal::Failed("it answered another question".to_owned());
                return Err((refusal.into(), None));
            }
            let Some(question) = question else { return Ok((reading, Ticket::default())) };
            let (verdict, ticket) = self.change_client(|client| {
                client.admit(entity, replica, (&question, wanted), &reading)
            });
            let seen_at = match verdict {
                Verdict::Consistent => return Ok((reading, ticket)),
                Verdict::Undecided => continue,
                Verdict::Stale(seen_at) => seen_at,
            };
            // What the replica lacks may be the entity's own writes.
            let pending = self.client(|client| client.outbox().last_of(entity));
            match pending.filter(|_| !std::mem::replace(&mut handed_over, true)) {
                Some(last) if self.hand_over(entity, replica, &last).await.is_ok() => {}
                _ => return Err((Obstacle::Stale, seen_at)),
            }
        }
    }

    /// Carries out `operation`, whose new bodies `lease` holds, and returns what it was planned
    /// from. The lease is taken only once the plan has succeeded.
    pub(super) async fn write(
        &self,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Result<Vec<Answer>, AccessError> {
        let copies = self.copies_wanted(access)?;
        let (queries, local) =
            (operation.queries(), self.candidates(access)?.first() == Some(&self.server.me));
        let mut paths = BTreeSet::from_iter(queries.iter().map(|query| query.path.clone()));
        if let Operation::MkdirAll(path, _) = operation {
            // Two of these would each create a parent that they share. The two directories would
            // be shown as one, but stay two.
            paths.insert(path.prefix(1));
        }
        let (limit, mut guards) = (deadline(access.wait.saturating_add(QUEUE_WAIT)), Vec::new());
        for path in paths {
            let guard = timeout_at(limit, self.paths.lock((path.clone(), local))).await;
            guards.push(guard.map_err(|_| AccessError::Busy(path))?);
        }
        let (replica, answers, written) = self.mint(access, operation, queries, lease).await?;
        drop(guards);
        if let Some(written) = written {
            self.await_copies(access, replica, &written, copies).await?;
        }
        Ok(answers)
    }

    /// Plans `operation` and gets its update, if it needs one, onto one replica.
    async fn mint(
        &self,
        access: &Access,
        operation: &Operation,
        queries: Vec<Query>,
        lease: &mut Option<Lease>,
    ) -> Result<(NodeId, Vec<Answer>, Option<Vector>), AccessError> {
        let entity = &access.entity;
        let (horizon, _) = self.change_client(|client| client.horizon(uptime()));
        let (replica, reading) =
            self.consult(access, Wanted::Paths(queries), Some(&horizon)).await?;

        let author = Author { node: self.node.clone(), entity: entity.clone() };
        let context = Context { author: &author, now: wall_clock(), seed: rand::random() };
        let changes = operation.plan(&reading.answers, &context)?;
        if changes.is_empty() {
            return Ok((replica, reading.answers, None));
        }
        let (mut draft, answers) = (reading.draft(changes), reading.answers);

        if replica == self.server.me {
            // The entity's earlier writes come first, if the replica can take them.
            if let Some(last) = self.client(|client| client.outbox().last_of(entity)) {
                self.hand_over_within(LEAST_WAIT, (entity, &last), replica).await.ok();
            }
            let running = self.server.running().map_err(AccessError::Local)?;
            self.client(|client| {
                client.order_locally(entity, &mut draft, &running.reader.ledger())
            });
            let outcome = running.submit(Command::Write(entity.clone(), draft), lease.take()).await;
            let update = outcome.and_then(|done| done.minted.ok_or(Refusal::NotReady));
            let update = update.map_err(AccessError::Local)?;
            self.commit_client(|client| client.record_write(replica, &answers, &update)).await?;
            return Ok((replica, answers, Some(update.vector())));
        }

        self.await_outbox_room(access).await?;
        let ((written, _attendance), ticket) = self.change_client(|client| {
            let (update, attendance) = client.mint(entity, draft, horizon, context.now);
            client.record_write(replica, &answers, &update);
            (update.vector(), attendance)
        });
        lease.take().into_iter().for_each(Lease::commit);
        self.saved(ticket).await?;
        let holder = self.deliver(access, replica, &written).await?;
        Ok((holder, answers, Some(written)))
    }
}
