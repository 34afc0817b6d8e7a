//! Finding out what every replica of a section had by some time, for `bounded` accesses.
//!
//! Mostly the probes have told already. A replica that this node cannot reach is polled through the replicas that it can.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use pawl_protocol::freshness::{Freshness, FreshnessPoll, FreshnessReports};
use pawl_storage::model::{Interest, NodeId, SectionId, Vector};
use tokio::time::{Instant, sleep};

use crate::{
    access::Access,
    env::uptime,
    error::access::{AccessError, Obstacle},
    router::Router,
    server::{Served, Server},
    timing::{LEAST_WAIT, RETRY, deadline, within},
};

/// Knows what each replica of a volume has lately said that it holds, and asks those that have not.
pub struct FreshnessPoller {
    server: Arc<Server>,
    router: Arc<Router>,
    freshness: Mutex<Freshness>,
}

impl FreshnessPoller {
    pub fn new(server: Arc<Server>, router: Arc<Router>) -> Self {
        Self { server, router, freshness: Mutex::default() }
    }

    /// Notes that `replica` had `frontier` of `sections` at the time `sent`.
    pub fn note(&self, replica: NodeId, sent: Duration, sections: Interest, frontier: Vector) {
        self.freshness.lock().note(replica, sent, sections, frontier);
    }

    /// Forgets what the replicas have said, since they now hold other sections.
    pub fn reset(&self) {
        self.freshness.lock().reset(uptime());
    }

    /// Asks `replica`, which may be this node's own.
    async fn ask(&self, replica: NodeId, poll: FreshnessPoll) -> Served<FreshnessReports> {
        if replica == self.server.me {
            self.serve(poll).await
        } else {
            self.server.call(replica, poll).await
        }
    }

    /// Answers another node's poll. The future is boxed because answering can take a poll of its own.
    pub fn serve(&self, poll: FreshnessPoll) -> BoxFuture<'_, Served<FreshnessReports>> {
        Box::pin(self.answer(poll))
    }

    /// Returns a vector that covers all that any replica of `section` had `bound` ago. Fails if a replica cannot be polled in time.
    pub async fn acknowledged_before(
        &self,
        access: &Access,
        section: SectionId,
        bound: Duration,
    ) -> Result<Vector, AccessError> {
        let since = uptime().saturating_sub(bound);
        let limit = deadline(access.wait);
        let mut backoff = RETRY;
        loop {
            let holders = BTreeSet::from_iter(self.router.membership().holders(section));
            let left = limit.saturating_duration_since(Instant::now());
            let time_limit = left.clamp(LEAST_WAIT, 3 * LEAST_WAIT);
            let mut obstacles = self.poll(section, since, &holders, &[].into(), time_limit).await;
            let reports = self.freshness.lock().since(section, &holders, since, since);
            obstacles.retain(|replica, _| !reports.contains_key(replica));
            if reports.len() == holders.len() {
                return Ok(reports.values().map(|(_, frontier)| frontier).sum());
            } else if Instant::now() >= limit {
                return Err(AccessError::Unbounded(self.router.name_obstacles(&obstacles)));
            }
            sleep(backoff.delay()).await;
        }
    }

    /// Polls each replica in `wanted` that has not answered since `since`. The replicas in `asked` are not asked to pass the poll on.
    async fn poll(
        &self,
        section: SectionId,
        since: Duration,
        wanted: &BTreeSet<NodeId>,
        asked: &BTreeSet<NodeId>,
        time_limit: Duration,
    ) -> BTreeMap<NodeId, Obstacle> {
        let silent = || {
            let answered = self.freshness.lock().since(section, wanted, since, since);
            wanted - &answered.into_keys().collect()
        };
        let ask = async |replica, wanted: &BTreeSet<NodeId>, asked: &BTreeSet<NodeId>| {
            let sent = uptime();
            let (wanted, asked) = (wanted.clone(), asked.clone());
            let poll = FreshnessPoll { section, within: sent - since, wanted, asked };
            let reports = within(time_limit, self.ask(replica, poll)).await;
            let taken = reports.map(|reports| self.freshness.lock().take(section, sent, reports));
            taken.err().map(|refusal| (replica, refusal.into()))
        };
        let nobody = BTreeSet::new();
        let failed = join_all(silent().into_iter().map(|it| ask(it, &nobody, &nobody))).await;
        let obstacles = BTreeMap::from_iter(failed.into_iter().flatten());
        let rest = silent();
        if !rest.is_empty() {
            let is_up = |id: &NodeId| !rest.contains(id) && !self.router.is_down(*id);
            let mut others = BTreeSet::from_iter(self.router.members().into_iter().filter(is_up));
            others.insert(self.server.me);
            let all = &others | asked;
            let next = &(&others - asked) - &[self.server.me].into();
            join_all(next.into_iter().map(|replica| ask(replica, &rest, &all))).await;
        }
        obstacles
    }

    async fn answer(&self, poll: FreshnessPoll) -> Served<FreshnessReports> {
        let FreshnessPoll { section, within, wanted, asked } = poll;
        let arrived = uptime();
        let since = uptime().saturating_sub(within);
        if !wanted.is_empty() {
            self.poll(section, since, &wanted, &asked, LEAST_WAIT / 2).await;
        }
        let mut reports = self.freshness.lock().since(section, &wanted, since, arrived);
        // This node's mounts have acknowledged the write-behind entries, so the report must cover them.
        self.server.replica.await_write_behind().await;
        let frontier = self.server.replica.knowledge()?.frontier().within(section);
        reports.insert(self.server.me, (Duration::ZERO, frontier));
        Ok(reports)
    }
}
