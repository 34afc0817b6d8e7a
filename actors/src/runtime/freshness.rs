//! Finding out what every replica of a section had by some time, for `bounded` accesses.
//!
//! Probes mostly bring that unasked. A replica that this node cannot reach is asked about through those that it can.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use pawl_storage::model::{Interest, NodeId, SectionId, Vector};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Access, AccessError, LEAST_WAIT, RETRY, access::Obstacle, deadline, router::Router,
    server::Server, uptime,
};
use crate::protocol::{
    freshness::{Findings, Freshness, Survey},
    message::Refusal,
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
    pub fn begin_anew(&self) {
        self.freshness.lock().begin_anew(uptime());
    }

    /// Asks `replica`, which may be this node's own.
    async fn ask(&self, replica: NodeId, survey: Survey) -> Result<Findings, Refusal> {
        if replica == self.server.me {
            self.serve(survey).await
        } else {
            self.server.call(replica, survey).await
        }
    }

    /// Answers another node's poll. It is boxed because that can take a poll of its own.
    pub fn serve(&self, survey: Survey) -> BoxFuture<'_, Result<Findings, Refusal>> {
        Box::pin(self.answer(survey))
    }

    /// All of `section` that any replica had `bound` ago, and perhaps more.
    pub async fn acknowledged_before(
        &self,
        access: &Access,
        section: SectionId,
        bound: Duration,
    ) -> Result<Vector, AccessError> {
        let (since, limit, mut backoff) =
            (uptime().saturating_sub(bound), deadline(access.wait), RETRY);
        loop {
            let holders = BTreeSet::from_iter(self.router.roster().holders(section));
            let patience =
                limit.saturating_duration_since(Instant::now()).clamp(LEAST_WAIT, 3 * LEAST_WAIT);
            let mut obstacles =
                self.poll((section, since), &holders, &BTreeSet::new(), patience).await;
            let findings = self.freshness.lock().since(section, &holders, since, since);
            obstacles.retain(|replica, _| !findings.contains_key(replica));
            if findings.len() == holders.len() {
                return Ok(findings.values().map(|(_, frontier)| frontier).sum());
            } else if Instant::now() >= limit {
                return Err(AccessError::Unbounded(self.router.name_obstacles(&obstacles)));
            }
            sleep(backoff.delay()).await;
        }
    }

    /// Polls each replica in `wanted` that has not answered since `since`. The replicas in `asked` are not asked to pass the poll on.
    async fn poll(
        &self,
        (section, since): (SectionId, Duration),
        wanted: &BTreeSet<NodeId>,
        asked: &BTreeSet<NodeId>,
        patience: Duration,
    ) -> BTreeMap<NodeId, Obstacle> {
        let silent = || {
            wanted
                - &self.freshness.lock().since(section, wanted, since, since).into_keys().collect()
        };
        let ask = async |replica, wanted: &BTreeSet<NodeId>, asked: &BTreeSet<NodeId>| {
            let sent = uptime();
            let survey = Survey {
                section,
                within: sent - since,
                wanted: wanted.clone(),
                asked: asked.clone(),
            };
            let findings =
                timeout(patience, self.ask(replica, survey)).await.unwrap_or(Err(Refusal::Late));
            findings
                .map(|findings| self.freshness.lock().take(section, sent, findings))
                .err()
                .map(|refusal| (replica, refusal.into()))
        };
        let nobody = BTreeSet::new();
        let failed =
            join_all(silent().into_iter().map(|replica| ask(replica, &nobody, &nobody))).await;
        let (obstacles, rest) = (BTreeMap::from_iter(failed.into_iter().flatten()), silent());
        if !rest.is_empty() {
            let is_up = |id: &NodeId| !rest.contains(id) && !self.router.is_down(*id);
            let others = BTreeSet::from_iter(
                self.router.members().into_iter().filter(is_up).chain([self.server.me]),
            );
            let (all, next) = (&others | asked, &(&others - asked) - &[self.server.me].into());
            join_all(next.into_iter().map(|replica| ask(replica, &rest, &all))).await;
        }
        obstacles
    }

    async fn answer(
        &self,
        Survey { section, within, wanted, asked }: Survey,
    ) -> Result<Findings, Refusal> {
        let (arrived, since) = (uptime(), uptime().saturating_sub(within));
        if !wanted.is_empty() {
            self.poll((section, since), &wanted, &asked, LEAST_WAIT / 2).await;
        }
        let mut findings = self.freshness.lock().since(section, &wanted, since, arrived);
        // Its mounts have acknowledged those.
        self.server.await_posts().await;
        let frontier = self.server.running()?.reader.ledger().frontier().within(section);
        findings.insert(self.server.me, (Duration::ZERO, frontier));
        Ok(findings)
    }
}
