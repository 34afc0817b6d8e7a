//! The monitor: it logs each of the node's problems and warnings once, and again when it has passed.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tracing::{info, warn};

use super::Health;
use crate::tasks::supervisor::{Job, JobError};

const INTERVAL: Duration = Duration::from_secs(1);
/// A node with hundreds of volumes rests longer.
const INTERVAL_PER_VOLUME: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Monitor {
    health: Arc<Health>,
    /// The topics that the last round has found. A topic is logged only when a second round finds it too, which skips the moments
    /// in which a node or a volume starts.
    found: BTreeSet<String>,
    logged: BTreeSet<String>,
}

impl Monitor {
    pub fn new(health: Arc<Health>) -> Self {
        Self { health, found: BTreeSet::new(), logged: BTreeSet::new() }
    }
}

impl Job for Monitor {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let findings = self.health.findings();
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
        Ok(INTERVAL.max(INTERVAL_PER_VOLUME * self.health.volumes.all().len() as u32))
    }
}
