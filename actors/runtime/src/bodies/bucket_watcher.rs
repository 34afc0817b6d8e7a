//! The bucket watcher: it checks a volume's bucket every second, so that the status is true even while nothing uses the bucket.

use std::time::Duration;

use pawl_storage::body::Chunks;

use crate::tasks::{
    supervisor::{Job, JobError},
    threads::blocking,
};

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct BucketWatcher(pub Chunks);

impl Job for BucketWatcher {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let chunks = self.0.clone();
        blocking(move || chunks.remote().map(|bucket| bucket.check())).await;
        Ok(INTERVAL)
    }
}
