//! The monitor: it logs each of the node's problems and warnings once, and again when it has passed.

use std::{collections::BTreeSet, sync::Weak, time::Duration};

use ractor::ActorProcessingErr;
use tracing::{info, warn};

use crate::runtime::{Host, tasks::supervisor::Job};

const INTERVAL: Duration = Duration::from_secs(1);
/// A node with hundreds of volumes rests longer.
const INTERVAL_PER_VOLUME: Duration = Duration::from_millis(10);

pub struct Monitor {
    host: Weak<Host>,
    /// The topics that the last round has found. One is logged when a second round finds it too, so that the moments
    /// in which a node or a volume starts are not.
    found: BTreeSet<String>,
    logged: BTreeSet<String>,
}

impl Monitor {
    pub fn new(host: Weak<Host>) -> Self {
        Self { host, found: BTreeSet::new(), logged: BTreeSet::new() }
    }
}

impl Job for Monitor {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let host = self.host.upgrade().ok_or("the node has stopped")?;
        let findings = host.findings();
        let mut found = BTreeSet::new();
        for finding in findings.problems.into_iter().chain(findings.warnings) {
            if self.found.contains(&finding.topic) && self.logged.insert(finding.topic.clone()) {
                warn!("{}", finding.text);
            }
            found.insert(finding.topic);
        }
        let has_passed =
            |topic: &String| !found.contains(topic) && !findings.overtaken.contains(topic);
        for topic in self.logged.extract_if(.., has_passed) {
            info!("this has passed: {topic}");
        }
        self.found = found;
        Ok(INTERVAL.max(INTERVAL_PER_VOLUME * host.volumes().len() as u32))
    }
}
