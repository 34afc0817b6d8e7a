//! The small chores of a volume. They follow each round of the prober, and so are as rare as probes while the volume is idle.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_protocol::{
    reading::{Read, Wanted},
    replica::Command,
    session::Purpose,
};
use pawl_storage::model::{Name, NodeId, SectionId};
use tokio::{sync::watch, time::Instant};

use crate::{
    ancestors::Ancestors,
    outbox::{delivery::Delivery, release},
    prober::ProbeReport,
    router::Router,
    server::Server,
    tasks::supervisor::{Job, JobError},
    timing::{LEAST_WAIT, within},
};

/// How often the directories on the way to a partial replica's sections are read anew.
const ANCESTORS_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Upkeep {
    pub server: Arc<Server>,
    pub router: Arc<Router>,
    pub delivery: Arc<Delivery>,
    pub ancestors: Arc<Ancestors>,
    pub reports: watch::Receiver<ProbeReport>,
    /// When the ancestor cache was last refreshed.
    pub ancestors_refreshed: Option<Instant>,
}

impl Upkeep {
    /// Makes the local replica forget the causes in other sections that later causes imply. Only a replica of such a section
    /// knows which those are.
    async fn condense_causes(&self) {
        let Ok(running) = self.server.replica.running() else { return };
        let knowledge = running.reader.knowledge();
        let causes = knowledge.causes();
        let is_crowded = |&it: &SectionId| !knowledge.ready.has(it) && causes.within(it).len() > 4;
        let Some(section) = causes.sections().into_iter().find(is_crowded) else { return };
        let Some(replica) = self.router.best_for(section, Purpose::Read) else { return };
        let read = Read { wanted: Wanted::Paths(Vec::new()), asked: causes.clone(), gc_hold: None };
        if let Ok(reading) = within(LEAST_WAIT, self.server.call(replica, read)).await {
            running.submit(Command::Condense(reading.witness), None).await.ok();
        }
    }

    /// Releases those of this node's `gc_holds` at `replica` that protect nothing any more.
    async fn release_idle(&self, replica: NodeId, gc_holds: BTreeSet<Name>) {
        let (router, me) = (&self.router, self.server.me);
        // Every replica lists the GC holds of its own sections, and one release reaches all replicas of those sections.
        let membership = router.membership();
        let holds_as_much = |&id: &NodeId| {
            id != me && membership.of(id).interest.covers(&membership.of(replica).interest)
        };
        if router.order().into_iter().find(holds_as_much).unwrap_or(me) == replica {
            release::release_idle(&self.delivery, replica, gc_holds).await;
        }
    }
}

impl Job for Upkeep {
    async fn round(&mut self) -> Result<Duration, JobError> {
        self.reports.changed().await?;
        let report = self.reports.borrow_and_update().clone();
        let releases = report.gc_holds.into_iter();
        join_all(releases.map(|(replica, gc_holds)| self.release_idle(replica, gc_holds))).await;

        let is_recent =
            |at: Instant| at.elapsed() <= ANCESTORS_INTERVAL && report.replicas_changed < Some(at);
        let start = Instant::now();
        if !self.ancestors_refreshed.is_some_and(is_recent) && self.ancestors.refresh().await {
            self.ancestors_refreshed = Some(start);
        }
        self.condense_causes().await;
        self.server.expire_transfers();
        Ok(Duration::ZERO)
    }
}
