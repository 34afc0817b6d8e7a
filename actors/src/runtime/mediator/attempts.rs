//! The mediator's search for a replica that is consistent for one read of one section.

use std::{
    collections::{BTreeMap, VecDeque},
    pin::pin,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use pawl_storage::{
    backend::{Durability, Ticket},
    model::{Name, NodeId, Vector},
};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Keep;
use crate::{
    protocol::{
        backoff::Backoff,
        consistency::Consistency,
        home::Home,
        message::{Read, Refusal, Strong},
        reading::{Reading, Wanted},
        recollection::Occasion,
        session::Purpose,
        view::Verdict,
    },
    runtime::{
        Access, AccessError, LEAST_WAIT, RETRY, Volume, access::Obstacle, deadline, router::HEDGE,
        uptime,
    },
};

/// One read, with all that it must satisfy.
pub(crate) struct Inquiry<'a> {
    pub access: &'a Access,
    pub wanted: &'a Wanted,
    /// Set if a write is to be planned from it.
    pub horizon: Option<&'a Name>,
    pub keep: Keep,
    /// What a replica must hold, besides what the entity or session asks.
    pub fresh: Vector,
    /// The home that must serve it, if it is strong.
    pub home: Option<Home>,
}

impl Inquiry<'_> {
    fn purpose(&self) -> Purpose {
        self.horizon.map_or(Purpose::Read, |_| Purpose::Write)
    }
}

/// A failed attempt: what was in the way, and which replica might do better.
type Setback = (Obstacle, Option<NodeId>);

impl Volume {
    pub(crate) async fn try_replicas(
        &self,
        inquiry: &Inquiry<'_>,
    ) -> Result<(NodeId, Reading), AccessError> {
        let (&Inquiry { access, horizon, .. }, section) = (inquiry, inquiry.wanted.section());
        self.notifiers.probe_wanted.send();
        let patience = access.wait.max(LEAST_WAIT);
        let (retry_until, mut limit) = (deadline(access.wait), deadline(patience));
        // Handing a replica the entity's own large writes takes as long as it takes. So an attempt that is
        // under way at the limit goes on while its replica fetches, and that time is not taken from its retries.
        let has_own =
            || self.client.read(|it| it.outbox().last_of(&access.entity, section)).is_some();
        let progress = |replica| self.server.progress(|peer| peer == replica);
        let (had_own, mut under_way) = (has_own(), BTreeMap::new());
        let mut untried = VecDeque::from(match &inquiry.home {
            Some(home) => vec![home.node],
            None => self.router.candidates(access, section, inquiry.purpose())?,
        });
        let mut obstacles = BTreeMap::<NodeId, Obstacle>::new();
        let mut attempts = FuturesUnordered::new();
        let attempt = async |replica, delay, (backoff, mut retry_until): (Backoff, Instant)| {
            if delay > Duration::ZERO {
                sleep(delay).await;
            }
            let work = pin!(self.attempt(inquiry, replica));
            let (result, transfer) = self.delivery.with_transfer_time(replica, work).await;
            if had_own {
                retry_until += transfer;
            }
            (replica, (backoff, retry_until), result)
        };

        let (mut widen, mut first) = (true, None);
        let mut hedge_at = limit;
        loop {
            if widen && let Some(replica) = untried.pop_front() {
                obstacles.insert(replica, Refusal::Late.into());
                under_way.insert(replica, progress(replica));
                attempts.push(attempt(replica, Duration::ZERO, (RETRY, retry_until)));
                first.get_or_insert((replica, Instant::now()));
                hedge_at = self.expected_by(replica).unwrap_or(limit);
            }
            let (replica, (mut backoff, retry_until), result) = tokio::select! {
                            biased;
                            finished = attempts.next() => match finished {
                                Some(finished) => finished,
                                None => break,
                            },
                            () = sleep_until(limit) => {
                                under_way.retain(|&replica, before| {
                                    let now = progress(replica);
                                    now > std::mem::replace(before, now) + 1
                                });
                                if under_way.is_empty() || !has_own() {
                                    break;
                                }
                                limit = deadline(patience);
                                widen = false;
                                continue;
                            }
                            () = sleep_until(hedge_at), if !untried.is_empty() => {
                                // A replica that was just too old is hedged at once, and is not late.
                                if let Some((replica, asked)) = first
                                    && asked.elapsed() >= HEDGE
                                    && obstacles.get(&replica) == Some(&Refusal::Late.into())
                                {
                                    self.router.select(|selector| {
            selector.note_overdue(replica);
            None
            });
                                }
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
                    let late = late.filter(|_| !had_own && horizon.is_none());
                    self.learn(replica, &obstacles, late.map(|(id, asked)| (id, asked.elapsed())));
                    self.client.saved(ticket).await?;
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
                limit = limit.max(retry_until);
                attempts.push(attempt(replica, backoff.delay().min(left), (backoff, retry_until)));
            } else {
                under_way.remove(&replica);
            }
        }
        let is_bounded = matches!(access.consistency, Consistency::Bounded(_));
        obstacles
            .values_mut()
            .filter(|it| is_bounded && **it == Obstacle::Stale)
            .for_each(|it| *it = Obstacle::Behind);
        Err(self.refuse(inquiry, &obstacles))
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
        if let Some(&first) = stale.first() {
            self.router.switches.record_stale(first, served);
        }
        self.router.select(|selector| {
            selector.mark(served, false);
            stale.iter().for_each(|&replica| selector.mark(replica, true));
            late.and_then(|(replica, waited)| selector.note_late(replica, waited))
        });
    }

    /// When to stop counting on `replica` alone. A node with a replica never leaves it for being
    /// slow, or it would come to wait for the network. One that was just too old is not counted on at all.
    fn expected_by(&self, replica: NodeId) -> Option<Instant> {
        let is_marked = self.router.estimate(replica).marked;
        let patience =
            if is_marked { Duration::ZERO } else { 2 * self.router.round_trip(replica) + HEDGE };
        (replica != self.server.me).then(|| deadline(patience))
    }

    fn refuse(&self, inquiry: &Inquiry<'_>, obstacles: &BTreeMap<NodeId, Obstacle>) -> AccessError {
        let path = inquiry
            .wanted
            .route()
            .map(|route| self.router.sections().whole_path(route.base.section, &route.path));
        let (path, named) = (path.unwrap_or_default(), self.router.name_obstacles(obstacles));
        if obstacles.values().any(|obstacle| *obstacle == Obstacle::Stale) {
            self.metrics.refusals.increment(1);
            AccessError::Stale(path, named)
        } else if obstacles.values().any(|obstacle| matches!(obstacle, Obstacle::Undelivered(_))) {
            AccessError::BehindOutbox(path, named)
        } else if inquiry.home.is_some() {
            AccessError::HomeUnavailable(self.name.clone(), path, named)
        } else if inquiry.access.replica.is_some() {
            AccessError::NamedUnavailable(path, named)
        } else {
            AccessError::Unavailable(path, named)
        }
    }

    /// A small read also measures its replica, as a probe does.
    async fn read_at(
        &self,
        Inquiry { wanted, horizon, home, .. }: &Inquiry<'_>,
        replica: NodeId,
        asked: Vector,
    ) -> Result<Reading, Setback> {
        // The local replica and the home take a write at once, so they need no horizon.
        let registered = horizon.filter(|_| replica != self.server.me && home.is_none()).cloned();
        let (read, start) =
            (Read { wanted: Wanted::clone(wanted), asked, horizon: registered }, Instant::now());
        let reading = match home {
            Some(home) => self
                .router
                .ask(replica, Strong { epoch: home.epoch, read, write: None })
                .await
                .map(|it| it.reading),
            None => self.router.ask(replica, read).await,
        };
        let reading = reading.map_err(|refusal| (refusal.into(), None))?;
        if !wanted.is_answered_by(&reading) {
            return Err((Refusal::beside_the_point().into(), None));
        }
        if replica != self.server.me && horizon.is_none() && wanted.is_small() {
            self.router.select(|selector| selector.measure(replica, start.elapsed(), None));
        }
        Ok(reading)
    }

    async fn attempt(
        &self,
        inquiry: &Inquiry<'_>,
        replica: NodeId,
    ) -> Result<(Reading, Ticket), Setback> {
        let (&Inquiry { access, wanted, keep, .. }, purpose) = (inquiry, inquiry.purpose());
        let (Access { entity, consistency, .. }, horizon) =
            (access, inquiry.horizon.filter(|_| replica != self.server.me));
        if let Some(carried) = &access.session {
            let reading =
                self.read_at(inquiry, replica, carried.asked().joined(&inquiry.fresh)).await?;
            let is_consistent =
                carried.admit((*consistency, purpose), &inquiry.fresh, replica, &reading);
            return is_consistent
                .then_some((reading, Ticket::default()))
                .ok_or((Obstacle::Stale, None));
        }
        // What the entity writes from here on is concurrent with this access, and must not hold it up.
        let ask = || {
            self.client.read(|client| {
                let mut question = client.question((entity, *consistency), purpose);
                question.require(&inquiry.fresh);
                let own = match purpose == Purpose::Write && consistency.guarantees().is_some() {
                    true => client.outbox().due(entity, replica),
                    false => client.outbox().last_of(entity, wanted.section()),
                };
                (question, own)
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
            let mut reading = self.read_at(inquiry, replica, question.asked.clone()).await?;
            let (verdict, ticket) = self.client.change(Durability::Synced, |client| {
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
                Some(last) if is_checked => {
                    match self.delivery.send(entity, replica, &last).await {
                        Err(Obstacle::Refused(refusal @ Refusal::Failed(_))) => {
                            return Err((Obstacle::Undelivered(refusal), seen_at));
                        }
                        handed => handed.is_ok(),
                    }
                }
                Some(last) => {
                    timeout(LEAST_WAIT / 2, self.delivery.send(entity, replica, &last)).await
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
