//! Finding out what every replica of a section had by some time, for `bounded` accesses.
//!
//! Probes mostly bring that unasked. A replica that this node cannot reach is asked about through those that it can.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures_util::future::join_all;
use pawl_storage::model::{NodeId, SectionId, Vector};
use tokio::time::{Instant, sleep, timeout};

use super::{LEAST_WAIT, RETRY};
use crate::{
    protocol::{
        freshness::{Findings, Survey},
        message::Refusal,
    },
    runtime::{Access, AccessError, Volume, access::Obstacle, deadline, uptime},
};

impl Volume {
    /// All of `section` that any replica had `bound` ago, and perhaps more.
    pub(crate) async fn acknowledged_before(
        &self,
        access: &Access,
        section: SectionId,
        bound: Duration,
    ) -> Result<Vector, AccessError> {
        let (since, limit, mut backoff) =
            (uptime().saturating_sub(bound), deadline(access.wait), RETRY);
        loop {
            let holders = BTreeSet::from_iter(self.roster().holders(section));
            let patience =
                limit.saturating_duration_since(Instant::now()).clamp(LEAST_WAIT, 3 * LEAST_WAIT);
            let mut obstacles =
                self.sound((section, since), &holders, &BTreeSet::new(), patience).await;
            let findings = self.freshness.lock().since(section, &holders, since, since);
            obstacles.retain(|replica, _| !findings.contains_key(replica));
            if findings.len() == holders.len() {
                return Ok(findings.values().map(|(_, frontier)| frontier).sum());
            } else if Instant::now() >= limit {
                return Err(AccessError::Unbounded(self.name_obstacles(&obstacles)));
            }
            sleep(backoff.delay()).await;
        }
    }

    /// Sounds those of `wanted` that have not been `since` then, without asking any that are `asked` already.
    async fn sound(
        &self,
        (section, since): (SectionId, Duration),
        wanted: &BTreeSet<NodeId>,
        asked: &BTreeSet<NodeId>,
        patience: Duration,
    ) -> BTreeMap<NodeId, Obstacle> {
        let unsounded = || {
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
                timeout(patience, self.call(replica, survey)).await.unwrap_or(Err(Refusal::Late));
            findings
                .map(|findings| self.freshness.lock().take(section, sent, findings))
                .err()
                .map(|refusal| (replica, refusal.into()))
        };
        let nobody = BTreeSet::new();
        let failed =
            join_all(unsounded().into_iter().map(|replica| ask(replica, &nobody, &nobody))).await;
        let (obstacles, rest) = (BTreeMap::from_iter(failed.into_iter().flatten()), unsounded());
        if !rest.is_empty() {
            let is_up = |id: &NodeId| !rest.contains(id) && !self.is_down(*id);
            let others = BTreeSet::from_iter(
                self.members().into_iter().filter(is_up).chain([self.server.me]),
            );
            let (all, next) = (&others | asked, &(&others - asked) - &[self.server.me].into());
            join_all(next.into_iter().map(|replica| ask(replica, &rest, &all))).await;
        }
        obstacles
    }

    /// A replica's part.
    pub(crate) async fn serve_survey(
        &self,
        Survey { section, within, wanted, asked }: Survey,
    ) -> Result<Findings, Refusal> {
        let (arrived, since) = (uptime(), uptime().saturating_sub(within));
        if !wanted.is_empty() {
            self.sound((section, since), &wanted, &asked, LEAST_WAIT / 2).await;
        }
        let mut findings = self.freshness.lock().since(section, &wanted, since, arrived);
        // Its mounts have acknowledged those.
        self.server.await_posts().await;
        let frontier = self.server.running()?.reader.ledger().frontier().within(section);
        findings.insert(self.server.me, (Duration::ZERO, frontier));
        Ok(findings)
    }
}
