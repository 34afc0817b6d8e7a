//! The mediator's search for a replica that is consistent for one read of one section.
//!
//! [`Mediator::try_replicas`] asks the best replica, and also the next whenever one fails or is late. Each [`Mediator::attempt`]
//! checks one reply against the entity's view. If no reply has passed by the deadline, [`Search::refuse`] makes the error.

use std::{
    collections::{BTreeMap, VecDeque},
    pin::pin,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use pawl_protocol::{
    backoff::Backoff,
    consistency::Consistency,
    directory_cache::Provenance,
    home::Home,
    message::{Read, ReadWithQueued, Refusal, Strong},
    planted::Bug,
    reading::{Reading, Wanted},
    session::Purpose,
    view::{Question, Verdict},
};
use pawl_storage::{
    backend::{Durability, Ticket},
    codec,
    model::{Name, NodeId, Vector},
};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Caching, Mediator, Result};
use crate::{
    access::Access,
    env::uptime,
    error::access::{AccessError, Obstacle},
    router::HEDGE,
    timing::{LEAST_WAIT, RETRY, deadline},
};

/// One read, with all that it must satisfy.
pub(crate) struct ReadRequest<'a> {
    pub access: &'a Access,
    pub wanted: &'a Wanted,
    /// Set if a write is to be planned from the reading.
    pub gc_hold: Option<&'a Name>,
    pub caching: Caching,
    /// What a replica must hold, besides what the entity or session asks.
    pub fresh: Vector,
    /// The home that must serve it, if it is strong.
    pub home: Option<Home>,
}

impl ReadRequest<'_> {
    fn purpose(&self) -> Purpose {
        self.gc_hold.map_or(Purpose::Read, |_| Purpose::Write)
    }
}

/// A failed attempt: what was in the way, and which replica might do better.
type FailedAttempt = (Obstacle, Option<NodeId>);

/// When to ask one replica, and how long to go on asking it.
struct Schedule {
    replica: NodeId,
    delay: Duration,
    backoff: Backoff,
    retry_until: Instant,
}

/// What one read has found out about the replicas so far.
struct Search<'a> {
    mediator: &'a Mediator,
    request: &'a ReadRequest<'a>,
    /// The replicas that have not been asked yet, best first.
    untried: VecDeque<NodeId>,
    /// The replica that was asked first, and when.
    first: Option<(NodeId, Instant)>,
    /// The replicas that are still being asked, each with the count of its fetches from this node at the last look.
    under_way: BTreeMap<NodeId, u64>,
    /// Why each replica that was asked has not served the read. It counts as late until it answers.
    obstacles: BTreeMap<NodeId, Obstacle>,
    /// Whether the entity had writes in the outbox when the read began.
    had_own_writes: bool,
    /// When a replica's retries end, before any time is added for its transfers.
    retry_until: Instant,
    /// When the read is refused.
    limit: Instant,
    /// When the next replica is asked too.
    hedge_at: Instant,
}

impl<'a> Search<'a> {
    fn new(mediator: &'a Mediator, request: &'a ReadRequest<'a>) -> Result<Self> {
        let (access, section) = (request.access, request.wanted.section());
        let limit = deadline(access.wait.max(LEAST_WAIT));
        Ok(Self {
            mediator,
            request,
            retry_until: deadline(access.wait),
            limit,
            hedge_at: limit,
            had_own_writes: mediator.client.last_in_outbox(&access.entity, section).is_some(),
            untried: match &request.home {
                Some(home) => [home.node].into(),
                None => mediator.router.candidates(access, section, request.purpose())?.into(),
            },
            first: None,
            under_way: BTreeMap::new(),
            obstacles: BTreeMap::new(),
        })
    }

    /// Returns the first attempt at the next untried replica, if there is one.
    fn widen(&mut self) -> Option<Schedule> {
        let Mediator { server, router, .. } = self.mediator;
        let replica = self.untried.pop_front()?;
        self.obstacles.insert(replica, Refusal::Late.into());
        self.under_way.insert(replica, server.transfers.fetches_by(replica));
        self.first.get_or_insert((replica, Instant::now()));
        self.hedge_at = if replica == server.me {
            // A node never leaves its own replica for being slow, or it would come to wait for the network.
            self.limit
        } else if router.estimate(replica).was_stale {
            Instant::now()
        } else {
            deadline(2 * router.round_trip(replica) + HEDGE)
        };
        let retry_until = self.retry_until;
        Some(Schedule { replica, delay: Duration::ZERO, backoff: RETRY, retry_until })
    }

    /// Puts off the refusal if a replica is still fetching the entity's own writes, which takes as long as it takes.
    /// Returns whether it has.
    fn extend_limit(&mut self) -> bool {
        let Mediator { server, client, .. } = self.mediator;
        let ReadRequest { access, wanted, .. } = self.request;
        self.under_way.retain(|&replica, before| {
            let now = server.transfers.fetches_by(replica);
            now > std::mem::replace(before, now) + 1
        });
        self.limit = deadline(access.wait.max(LEAST_WAIT));
        !self.under_way.is_empty()
            && client.last_in_outbox(&access.entity, wanted.section()).is_some()
    }

    /// If the first replica has not answered, returns it and how long it has been waited for.
    fn late_replica(&self) -> Option<(NodeId, Duration)> {
        let (replica, asked) = self.first?;
        let is_late = self.obstacles.get(&replica) == Some(&Refusal::Late.into());
        is_late.then(|| (replica, asked.elapsed()))
    }

    /// Notes a failed attempt, of which `transfer` was spent on fetching. Returns the retry, if there is time for one.
    fn note_failure(
        &mut self,
        mut schedule: Schedule,
        (obstacle, better): FailedAttempt,
        transfer: Duration,
    ) -> Option<Schedule> {
        // The replica where the missing version was seen is the one most likely to have it.
        if let Some(index) = self.untried.iter().position(|&id| Some(id) == better) {
            self.untried.make_contiguous()[..=index].rotate_right(1);
        }
        self.obstacles.insert(schedule.replica, obstacle);
        // The time that the replica takes to fetch the entity's own writes is not taken from its retries.
        if self.had_own_writes {
            schedule.retry_until += transfer;
        }
        let left = schedule.retry_until.saturating_duration_since(Instant::now());
        if left.is_zero() {
            self.under_way.remove(&schedule.replica);
            return None;
        }
        self.limit = self.limit.max(schedule.retry_until);
        schedule.delay = schedule.backoff.delay().min(left);
        Some(schedule)
    }

    /// Tells the router that `served` has answered, and which replicas were stale or late.
    fn note_success(mut self, served: NodeId) {
        let router = &self.mediator.router;
        self.obstacles.remove(&served);
        // A replica that had writes to take, or a GC hold to register, had a reason to be slow.
        let is_plain_read = !self.had_own_writes && self.request.gc_hold.is_none();
        let late = if is_plain_read { self.late_replica() } else { None };
        self.obstacles.retain(|_, obstacle| *obstacle == Obstacle::Stale);
        if let Some(&stale) = self.obstacles.keys().next() {
            router.switches.record_stale(stale, served);
        }
        router.select(|selector| {
            selector.note_stale(served, false);
            self.obstacles.keys().for_each(|&stale| selector.note_stale(stale, true));
            late.and_then(|(replica, waited)| selector.note_late(replica, waited))
        });
    }

    /// Returns the error for a read that no replica has served.
    fn refuse(self) -> AccessError {
        let Self { mediator, request, mut obstacles, .. } = self;
        let router = &mediator.router;
        if matches!(request.access.consistency, Consistency::Bounded(_)) {
            let stale = obstacles.values_mut().filter(|it| **it == Obstacle::Stale);
            stale.for_each(|it| *it = Obstacle::Behind);
        }
        let route = request.wanted.route();
        let path = route.map(|it| router.sections().whole_path(it.base.section, &it.path));
        let path = path.unwrap_or_default();
        let named = router.name_obstacles(&obstacles);
        if obstacles.values().any(|obstacle| *obstacle == Obstacle::Stale) {
            mediator.refusals.increment(1);
            AccessError::Stale(path, named)
        } else if obstacles.values().any(|obstacle| matches!(obstacle, Obstacle::Undelivered(_))) {
            AccessError::BehindOutbox(path, named)
        } else if request.home.is_some() {
            AccessError::HomeUnavailable(mediator.name.clone(), path, named)
        } else if request.access.replica.is_some() {
            AccessError::NamedUnavailable(path, named)
        } else {
            AccessError::Unavailable(path, named)
        }
    }
}

impl Mediator {
    /// Returns the first reading that is consistent for `request`, and its replica. The view has durably recorded the reading.
    pub async fn try_replicas(&self, request: &ReadRequest<'_>) -> Result<(NodeId, Reading)> {
        self.notifiers.probe_wanted.send();
        let run = async |schedule: Schedule| {
            if !schedule.delay.is_zero() {
                sleep(schedule.delay).await;
            }
            let work = pin!(self.attempt(request, schedule.replica));
            let (result, transfer) = self.delivery.with_transfer_time(schedule.replica, work).await;
            (schedule, result, transfer)
        };
        let mut search = Search::new(self, request)?;
        let mut attempts = FuturesUnordered::from_iter(search.widen().map(run));
        loop {
            tokio::select! {
                biased;
                finished = attempts.next() => match finished {
                    None => break,
                    Some((Schedule { replica, .. }, Ok((reading, ticket)), _)) => {
                        drop(attempts);
                        search.note_success(replica);
                        self.client.saved(ticket).await?;
                        return Ok((replica, reading));
                    }
                    Some((_, Err((Obstacle::Unfixed, _)), _)) => return Err(AccessError::TooManyVersions),
                    Some((schedule, Err(failure), transfer)) => {
                        attempts.extend(search.note_failure(schedule, failure, transfer).map(run));
                    }
                },
                () = sleep_until(search.limit) => if search.extend_limit() { continue } else { break },
                () = sleep_until(search.hedge_at), if !search.untried.is_empty() => {
                    // A replica that was just too old is hedged at once, and is not overdue then.
                    if let Some((replica, waited)) = search.late_replica() && waited >= HEDGE {
                        self.router.note_overdue(replica);
                    }
                }
            }
            attempts.extend(search.widen().map(run));
        }
        Err(search.refuse())
    }

    /// Sends the read to `replica`, without checking the reply against any view. A small read also measures the replica, as a probe does.
    async fn read_at(
        &self,
        ReadRequest { wanted, gc_hold, home, .. }: &ReadRequest<'_>,
        replica: NodeId,
        asked: Vector,
    ) -> Result<Reading, FailedAttempt> {
        // The local replica and the home take a write at once, so they need no GC hold.
        let registered = gc_hold.filter(|_| replica != self.server.me && home.is_none()).cloned();
        let read = Read { wanted: Wanted::clone(wanted), asked, gc_hold: registered };
        let start = Instant::now();
        let reading = match home {
            Some(home) => {
                let strong = Strong { epoch: home.epoch, read, write: None };
                self.router.ask(replica, strong).await.map(|decision| decision.reading)
            }
            None => self.router.ask(replica, read).await,
        };
        let reading = reading.map_err(|refusal| (refusal.into(), None))?;
        if !wanted.is_answered_by(&reading) {
            return Err((Refusal::mismatched_reply().into(), None));
        }
        if replica != self.server.me && gc_hold.is_none() && wanted.is_small() {
            self.router.select(|selector| selector.measure(replica, start.elapsed(), None));
        }
        Ok(reading)
    }

    /// Reads from `replica`, and checks the reply against the session or the view. If the replica lacks the entity's own
    /// writes, it delivers them and reads again. The reading must not be shown before its ticket is saved.
    async fn attempt(
        &self,
        request: &ReadRequest<'_>,
        replica: NodeId,
    ) -> Result<(Reading, Ticket), FailedAttempt> {
        let &ReadRequest { access, wanted, caching, ref fresh, .. } = request;
        let (entity, consistency) = (&access.entity, access.consistency);
        let purpose = request.purpose();
        if let Some(carried) = &access.session {
            let fresh = &fresh.joined(&carried.required());
            let reading = self.read_at(request, replica, carried.asked().joined(fresh)).await?;
            if !carried.admit((consistency, purpose), fresh, replica, &reading) {
                return Err((Obstacle::Stale, None));
            }
            return Ok((reading, Ticket::default()));
        }
        // What the entity writes from here on is concurrent with this access, and must not hold it up.
        let ask = || {
            self.client.read(|client| {
                let mut question = client.question((entity, consistency), purpose);
                question.require(fresh);
                let own = match purpose == Purpose::Write && consistency.guarantees().is_some() {
                    true => client.outbox().due(entity, replica),
                    false => client.outbox().last_of(entity, wanted.section()),
                };
                (question, own)
            })
        };
        let (mut question, mut own) = ask();
        loop {
            let provenance = (caching != Caching::Off).then(|| Provenance {
                replica,
                time: uptime(),
                gc_hold: if replica == self.server.me { None } else { request.gc_hold.cloned() },
                speculative: caching == Caching::Speculative,
            });
            let mut reading = self.read_at(request, replica, question.asked.clone()).await?;
            let (verdict, ticket) = self.client.change(Durability::Synced, |client| {
                let asked = (&question, wanted);
                client.admit((entity, consistency), (replica, provenance), asked, &mut reading)
            });
            let is_checked = consistency != Consistency::Eventual;
            let seen_at = match verdict {
                _ if Bug::SkipViewCheck.is_planted() => return Ok((reading, ticket)),
                Verdict::Consistent => return Ok((reading, ticket)),
                Verdict::Undecided => {
                    (question, own) = ask();
                    continue;
                }
                Verdict::Unfixed => return Err((Obstacle::Unfixed, None)),
                Verdict::Stale(seen_at) => seen_at,
            };
            // What the replica lacks may be the entity's own writes. Even an unchecked read gives those a moment.
            let is_delivered = match own.take() {
                Some(last) if is_checked => {
                    match self.delivery.send(entity, replica, &last).await {
                        Err(Obstacle::Refused(refusal @ Refusal::Failed(_))) => {
                            return Err((Obstacle::Undelivered(refusal), seen_at));
                        }
                        sent => sent.is_ok(),
                    }
                }
                Some(last) => {
                    let send = self.delivery.send(entity, replica, &last);
                    timeout(LEAST_WAIT / 2, send).await == Ok(Ok(()))
                }
                None => false,
            };
            if !is_delivered && !is_checked {
                return Ok((reading, ticket));
            } else if !is_delivered {
                let served = Box::pin(self.attempt_with_queued(request, replica, &question)).await;
                return served.ok_or((Obstacle::Stale, seen_at));
            }
        }
    }

    /// Has `replica` answer as if it had the entity's writes that wait in the outbox. Returns `None` if that is too old too.
    async fn attempt_with_queued(
        &self,
        request: &ReadRequest<'_>,
        replica: NodeId,
        question: &Question,
    ) -> Option<(Reading, Ticket)> {
        let &ReadRequest { access, wanted, .. } = request;
        // A session's guarantees are about what a replica holds.
        if access.consistency.guarantees().is_some() || Bug::IgnoreOutbox.is_planted() {
            return None;
        }
        let queued = self.client.read(|client| {
            let updates = client.outbox().updates_of(&access.entity);
            let mut bytes = 0;
            let fitting =
                updates.filter(|it| it.section == wanted.section()).take_while(|update| {
                    bytes += codec::size(update);
                    bytes <= ReadWithQueued::MAX_BYTES
                });
            Vec::from_iter(fitting.take(ReadWithQueued::MAX_UPDATES).cloned())
        });
        if queued.is_empty() {
            return None;
        }
        let read = Read { wanted: wanted.clone(), asked: question.asked.clone(), gc_hold: None };
        let reading = self.router.ask(replica, ReadWithQueued { read, queued }).await;
        let mut reading = reading.ok().filter(|reading| wanted.is_answered_by(reading))?;
        let (verdict, ticket) = self.client.change(Durability::Synced, |client| {
            client.admit(
                (&access.entity, access.consistency),
                (replica, None),
                (question, wanted),
                &mut reading,
            )
        });
        (verdict == Verdict::Consistent).then_some((reading, ticket))
    }
}
