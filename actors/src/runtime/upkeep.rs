//! The small chores of a volume. They follow each round of the prober, and so are as rare as those while the volume is idle.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_storage::model::{Name, NodeId};
use ractor::ActorProcessingErr;
use tokio::{sync::watch, time::Instant};

use super::{Volume, actors::prober::ProbeReport, outbox::release, tasks::supervisor::Job};

/// How often the directories on the way to a partial replica's sections are read anew.
const WAYS_INTERVAL: Duration = Duration::from_secs(10);

pub struct Upkeep {
    volume: Arc<Volume>,
    reports: watch::Receiver<ProbeReport>,
    /// When those directories were last read.
    walked: Option<Instant>,
}

impl Upkeep {
    pub fn new(volume: Arc<Volume>) -> Self {
        let mut reports = volume.probe_report.subscribe();
        reports.mark_changed();
        Self { volume, reports, walked: None }
    }

    /// Releases those of this node's `horizons` at `replica` that protect nothing any more.
    async fn release_idle(&self, replica: NodeId, horizons: BTreeSet<Name>) {
        let (router, me) = (&self.volume.router, self.volume.server.me);
        // Every replica lists those of its own sections, and one release reaches all that hold those.
        let roster = router.roster();
        let holds_as_much =
            |&id: &NodeId| id != me && roster.of(id).interest.covers(&roster.of(replica).interest);
        if router.order().into_iter().find(holds_as_much).unwrap_or(me) == replica {
            release::release_idle(&self.volume.delivery, replica, horizons).await;
        }
    }
}

impl Job for Upkeep {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        self.reports.changed().await?;
        let report = self.reports.borrow_and_update().clone();
        let releases = report.horizons.into_iter();
        join_all(releases.map(|(replica, horizons)| self.release_idle(replica, horizons))).await;

        let is_recent = |walked: Instant| {
            walked.elapsed() <= WAYS_INTERVAL && report.replicas_changed < Some(walked)
        };
        let start = Instant::now();
        if !self.walked.is_some_and(is_recent) && self.volume.refresh_ways().await {
            self.walked = Some(start);
        }
        self.volume.condense_causes().await;
        self.volume.server.expire_transfers();
        Ok(Duration::ZERO)
    }
}
