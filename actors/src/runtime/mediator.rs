//! The view mediator (thesis fig. 4.1). Every access, from every interface, passes through here.
//!
//! A read goes to the best replica, is judged against the entity's view, and is recorded durably
//! before it is returned. A write (see `writing`) begins with such a read.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use pawl_storage::{
    backend::{Durability, Ticket},
    model::{Name, NodeId, Vector},
    replica::Answer,
};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Access, AccessError, Volume, access::Obstacle, deadline, sharing::Errand, uptime};
use crate::protocol::{
    backoff::Backoff,
    consistency::Consistency,
    message::Refusal,
    reading::{Read, Reading, Wanted},
    recollection::Occasion,
    session::Purpose,
    view::Verdict,
};

/// However short the wait, replicas get this long to give their first answer.
pub(super) const LEAST_WAIT: Duration = Duration::from_secs(1);
pub(super) const RETRY: Backoff =
    Backoff::new(Duration::from_millis(10), Duration::from_millis(250));

/// A read that is this much later than expected is also sent to the next replica.
const HEDGE: Duration = Duration::from_millis(150);

/// Whether a reading is kept to be recalled.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keep {
    Nothing,
    Shown,
    /// It is not shown now.
    Speculatively,
}

/// A failed attempt: what was in the way, and which replica might do better.
type Setback = (Obstacle, Option<NodeId>);

impl Volume {
    /// Reads from the best replica that is consistent for this access.
    pub(super) async fn consult(
        &self,
        access: &Access,
        wanted: &Wanted,
        horizon: Option<&Name>,
        keep: Keep,
    ) -> Result<(NodeId, Reading), AccessError> {
        let fixes = access.consistency == Consistency::SameVersion;
        if fixes && (access.session.is_some() || self.is_shared(&access.entity)) {
            return Err(AccessError::Unfixable);
        }
        if access.session.is_none() {
            self.require_room_for(&access.entity)?;
        }
        if access.consistency == Consistency::Eventual && horizon.is_none() {
            return self.try_replicas(access, wanted, horizon, keep).await;
        }
        self.coordinate(access, Errand::CatchUp).await?;
        let (replica, reading) = self.try_replicas(access, wanted, horizon, keep).await?;
        self.coordinate(access, Errand::Report).await?;
        if fixes {
            self.have_retained(
                reading.answers.iter().flat_map(Answer::shown).flat_map(|it| it.object.bodies()),
            );
        }
        Ok((replica, reading))
    }

    async fn try_replicas(
        &self,
        access: &Access,
        wanted: &Wanted,
        horizon: Option<&Name>,
        keep: Keep,
    ) -> Result<(NodeId, Reading), AccessError> {
        self.bells.used.ring();
        let limits = || (deadline(access.wait), deadline(access.wait.max(LEAST_WAIT)));
        let (mut retry_until, mut limit) = limits();
        // Handing a replica the entity's own large writes takes as long as it takes.
        let handed = || {
            self.client(|client| client.outbox().last_of(&access.entity))
                .map(|_| self.server.progress(|_| true))
        };
        let mut progress = handed();
        let mut untried = VecDeque::from(self.candidates(access)?);
        let mut obstacles = BTreeMap::<NodeId, Obstacle>::new();
        let mut attempts = FuturesUnordered::new();
        let attempt = async |replica, delay, backoff: Backoff| {
            if delay > Duration::ZERO {
                sleep(delay).await;
            }
            (replica, backoff, self.attempt(access, replica, wanted, (horizon, keep)).await)
        };

        let (mut widen, mut first) = (true, None);
        let mut hedge_at = limit;
        loop {
            if widen && let Some(replica) = untried.pop_front() {
                obstacles.insert(replica, Refusal::Late.into());
                attempts.push(attempt(replica, Duration::ZERO, RETRY));
                first.get_or_insert((replica, Instant::now()));
                hedge_at = self.expected_by(replica).unwrap_or(limit);
            }
            let (replica, mut backoff, result) = tokio::select! {
                biased;
                finished = attempts.next() => match finished {
                    Some(finished) => finished,
                    None => break,
                },
                () = sleep_until(limit) => {
                    let before = std::mem::replace(&mut progress, handed());
                    if progress.zip(before).is_none_or(|(now, before)| now <= before + 1) {
                        break;
                    }
                    (retry_until, limit) = limits();
                    widen = false;
                    continue;
                }
                () = sleep_until(hedge_at), if !untried.is_empty() => {
                    widen = true;
                    continue;
                }
            };
            let (obstacle, better) = match result {
                Ok((reading, ticket)) => {
                    drop(attempts);
                    obstacles.remove(&replica);
                    let late =
                        first.filter(|(id, _)| obstacles.get(id) == Some(&Refusal::Late.into()));
                    let late = late.filter(|_| progress.is_none() && horizon.is_none());
                    self.learn(replica, &obstacles, late.map(|(id, asked)| (id, asked.elapsed())));
                    self.saved(ticket).await?;
                    return Ok((replica, reading));
                }
                Err((Obstacle::Unfixed, _)) => return Err(AccessError::TooManyVersions),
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
        Err(self.refuse(wanted, &obstacles))
    }

    /// `served` has answered in spite of these `obstacles`, and while another was this `late`.
    fn learn(
        &self,
        served: NodeId,
        obstacles: &BTreeMap<NodeId, Obstacle>,
        late: Option<(NodeId, Duration)>,
    ) {
        let stale = Vec::from_iter(
            obstacles.iter().filter(|(_, it)| **it == Obstacle::Stale).map(|(id, _)| *id),
        );
        self.metrics.switches_for_staleness.increment(u64::from(!stale.is_empty()));
        self.select(|selector| {
            selector.mark(served, false);
            stale.iter().for_each(|&replica| selector.mark(replica, true));
            late.and_then(|(replica, waited)| selector.note_late(replica, waited))
        });
    }

    /// Returns once nothing at all has come from `replica` for as long as a read may be late.
    pub(super) async fn silence(&self, replica: NodeId) {
        let (mut heard, mut since) = (self.server.heard_from(replica), Instant::now());
        while replica == self.server.me || since.elapsed() < 2 * self.round_trip(replica) + HEDGE {
            sleep(HEDGE / 8).await;
            if std::mem::replace(&mut heard, self.server.heard_from(replica)) != heard {
                since = Instant::now();
            }
        }
    }

    /// When to stop counting on `replica` alone. A node with a replica never leaves it for being
    /// slow, or it would come to wait for the network. One that was just too old is not counted on at all.
    fn expected_by(&self, replica: NodeId) -> Option<Instant> {
        let is_marked = self.selector.lock().estimate(replica).marked;
        let patience =
            if is_marked { Duration::ZERO } else { 2 * self.round_trip(replica) + HEDGE };
        (replica != self.server.me).then(|| deadline(patience))
    }

    fn refuse(&self, wanted: &Wanted, obstacles: &BTreeMap<NodeId, Obstacle>) -> AccessError {
        let path = match wanted {
            Wanted::Paths(queries) => queries.first().map(|query| query.route.path.clone()),
            Wanted::Glance(route) => Some(route.path.clone()),
            Wanted::Conflicts { .. } => None,
        };
        let (path, named) = (path.unwrap_or_default(), self.name_obstacles(obstacles));
        if obstacles.values().any(|obstacle| *obstacle == Obstacle::Stale) {
            self.metrics.refusals.increment(1);
            return AccessError::Stale(path, named);
        }
        AccessError::Unavailable(path, named)
    }

    /// A small read also measures its replica, as a probe does.
    async fn read_at(
        &self,
        replica: NodeId,
        wanted: &Wanted,
        asked: Vector,
        horizon: Option<&Name>,
    ) -> Result<Reading, Setback> {
        let (read, start) =
            (Read { wanted: wanted.clone(), asked, horizon: horizon.cloned() }, Instant::now());
        let reading = self.ask(replica, read).await.map_err(|refusal| (refusal.into(), None))?;
        if !wanted.is_answered_by(&reading) {
            return Err((Refusal::Failed("it answered another question".to_owned()).into(), None));
        }
        if replica != self.server.me && horizon.is_none() && wanted.is_small() {
            self.select(|selector| selector.measure(replica, start.elapsed(), None));
        }
        Ok(reading)
    }

    async fn attempt(
        &self,
        access: &Access,
        replica: NodeId,
        wanted: &Wanted,
        (horizon, keep): (Option<&Name>, Keep),
    ) -> Result<(Reading, Ticket), Setback> {
        let Access { entity, consistency, .. } = access;
        let purpose = horizon.map_or(Purpose::Read, |_| Purpose::Write);
        // The local replica takes a write at once, so it needs no horizon.
        let horizon = horizon.filter(|_| replica != self.server.me);
        if let Some(carried) = &access.session {
            let reading = self.read_at(replica, wanted, carried.asked(), horizon).await?;
            let is_consistent = carried.admit((*consistency, purpose), replica, &reading);
            return is_consistent
                .then_some((reading, Ticket::default()))
                .ok_or((Obstacle::Stale, None));
        }
        // What the entity writes from here on is concurrent with this access, and must not hold it up.
        let ask = || {
            self.client(|client| {
                (client.question((entity, *consistency), purpose), client.outbox().last_of(entity))
            })
        };
        let (mut question, mut own) = ask();
        loop {
            let occasion = (keep != Keep::Nothing).then(|| Occasion {
                replica,
                time: uptime(),
                horizon: horizon.cloned(),
                speculative: keep == Keep::Speculatively,
            });
            let mut reading =
                self.read_at(replica, wanted, question.asked.clone(), horizon).await?;
            let (verdict, ticket) = self.change_client(Durability::Synced, |client| {
                client.admit(
                    (entity, *consistency),
                    (replica, occasion),
                    (&question, wanted),
                    &mut reading,
                )
            });
            let is_checked = *consistency != Consistency::Eventual;
            let seen_at = match verdict {
                Verdict::Consistent => return Ok((reading, ticket)),
                Verdict::Undecided => {
                    (question, own) = ask();
                    continue;
                }
                Verdict::Unfixed => return Err((Obstacle::Unfixed, None)),
                Verdict::Stale(seen_at) => seen_at,
            };
            // What the replica lacks may be the entity's own writes. Even an unchecked read gives those a moment.
            let is_handed = match own.take() {
                Some(last) if is_checked => self.hand_over(entity, replica, &last).await.is_ok(),
                Some(last) => {
                    timeout(LEAST_WAIT / 2, self.hand_over(entity, replica, &last)).await
                        == Ok(Ok(()))
                }
                None => false,
            };
            match (is_handed, is_checked) {
                (true, _) => {}
                (false, true) => return Err((Obstacle::Stale, seen_at)),
                (false, false) => return Ok((reading, ticket)),
            }
        }
    }
}
