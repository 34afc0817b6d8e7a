//! The bucket watcher: it has a volume's bucket checked, and logs what goes wrong there.

use std::{sync::Arc, time::Duration};

use ractor::ActorProcessingErr;
use tracing::{error, info};

use crate::runtime::{Volume, blocking, tasks::supervisor::Job};

const INTERVAL: Duration = Duration::from_secs(1);

pub struct BucketWatcher {
    volume: Arc<Volume>,
    /// The problems of the last round, which are in the log already.
    logged: Vec<String>,
}

impl BucketWatcher {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, logged: Vec::new() }
    }
}

impl Job for BucketWatcher {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let chunks = self.volume.server.chunks.clone();
        let problems = chunks.remote().map(|bucket| bucket.problems()).unwrap_or_default();
        for problem in problems.iter().filter(|it| !self.logged.contains(it)) {
            error!(volume = %self.volume.name, "{problem}");
        }
        if problems.is_empty() && !self.logged.is_empty() {
            info!(volume = %self.volume.name, "the bucket is in order again");
        }
        self.logged = problems;
        blocking(move || chunks.remote().map(|bucket| bucket.check())).await;
        Ok(INTERVAL)
    }
}
