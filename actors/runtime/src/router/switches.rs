//! Counts and logs a volume's moves from one replica to another, and remembers the last.

use std::{sync::Arc, time::Duration};

use metrics::Counter;
use parking_lot::Mutex;
use pawl_protocol::{message::Refusal, switching::Switch};
use pawl_storage::model::{NodeId, VolumeName};
use tokio::time::Instant;
use tracing::info;

use crate::{
    network::Transport,
    report::{metrics::Metrics, shapes::SwitchStatus},
};

/// Accesses that pass over a stale replica are logged at most this often.
const STALE_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub struct SwitchLog {
    volume: VolumeName,
    network: Arc<dyn Transport>,
    down: Counter,
    faster: Counter,
    removed: Counter,
    stale: Counter,
    last: Mutex<Option<(SwitchStatus, Instant)>>,
    stale_logged: Mutex<Option<Instant>>,
}

impl SwitchLog {
    pub fn new(volume: VolumeName, network: Arc<dyn Transport>, metrics: &Metrics) -> Self {
        Self {
            down: metrics.switches(&volume, "down"),
            faster: metrics.switches(&volume, "faster"),
            removed: metrics.switches(&volume, "removed"),
            stale: metrics.switches(&volume, "stale"),
            volume,
            network,
            last: Mutex::default(),
            stale_logged: Mutex::default(),
        }
    }

    /// Records that the volume has left `from`. `refusal` is what that replica last failed with, if it has failed.
    pub fn record(
        &self,
        from: NodeId,
        to: Option<NodeId>,
        reason: Switch,
        refusal: Option<Refusal>,
    ) {
        let (counter, cause) = match reason {
            Switch::Down => (&self.down, format!("it {}", refusal.unwrap_or(Refusal::Late))),
            Switch::Faster => (&self.faster, "another was faster".to_owned()),
            Switch::Local => (&self.faster, "the replica here had begun to serve".to_owned()),
            Switch::Removed => (&self.removed, "it no longer has a replica".to_owned()),
        };
        counter.increment(1);
        let from = self.network.name_of(from);
        let to = to.map(|to| format!(" to {}", self.network.name_of(to))).unwrap_or_default();
        info!(volume = %self.volume, "switched away from {from}{to}, because {cause}");
        let status = SwitchStatus { from, reason, cause: Some(cause), seconds_ago: 0.0 };
        *self.last.lock() = Some((status, Instant::now()));
    }

    /// Records that one access has gone to `served`, because `stale` was too old for it.
    pub fn record_stale(&self, stale: NodeId, served: NodeId) {
        self.stale.increment(1);
        let mut logged = self.stale_logged.lock();
        if logged.is_none_or(|at| at.elapsed() > STALE_LOG_INTERVAL) {
            *logged = Some(Instant::now());
            let [stale, served] = [stale, served].map(|node| self.network.name_of(node));
            info!(volume = %self.volume, "an access has gone to {served}, because {stale} was not new enough for it");
        }
    }

    pub fn last(&self) -> Option<SwitchStatus> {
        let (status, at) = self.last.lock().clone()?;
        Some(SwitchStatus { seconds_ago: at.elapsed().as_secs_f64(), ..status })
    }
}
