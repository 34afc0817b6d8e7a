//! The bucket watcher: it has a volume's bucket checked, so that the status is true even while nothing uses the bucket.

use std::{sync::Arc, time::Duration};

use ractor::ActorProcessingErr;

use crate::runtime::{Volume, blocking, tasks::supervisor::Job};

const INTERVAL: Duration = Duration::from_secs(1);

pub struct BucketWatcher(pub Arc<Volume>);

impl Job for BucketWatcher {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let chunks = self.0.server.chunks.clone();
        blocking(move || chunks.remote().map(|bucket| bucket.check())).await;
        Ok(INTERVAL)
    }
}
