//! The objects under one prefix of a bucket, behind calls that block.

use std::{
    error::Error as _,
    ops::Range,
    sync::{Arc, mpsc},
    time::Duration,
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::{
    ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    client::HttpError,
    path::Path,
};
use tokio::runtime::{Builder, Handle};

use super::{
    health::{Direction, Health},
    http::Connector,
    settings::S3Settings,
};
use crate::{Error, Result};

/// The deadline of a whole call that keeps making progress, such as the listing of a large volume.
const DEADLINE: Duration = Duration::from_secs(1800);
/// How long the bucket has to show that it is there.
const PING_DEADLINE: Duration = Duration::from_secs(4);
const PROBE: &str = "probe/probe";
/// The most characters of an error that are passed on. A gateway can answer with a whole web page.
const MAX_CAUSE: usize = 600;

pub(super) struct Objects {
    pub bucket: String,
    pub health: Arc<Health>,
    prefix: Path,
    store: Arc<AmazonS3>,
    runtime: Handle,
    /// The runtime's thread ends when this is dropped.
    _running: tokio::sync::oneshot::Sender<()>,
}

impl Objects {
    /// Creates the client and its thread, without sending a request.
    pub fn new(settings: S3Settings) -> Result<Self> {
        let S3Settings { endpoint, bucket, region, prefix, credentials } = settings;
        let failed = |cause: &dyn ToString| Error::Bucket(bucket.clone(), cause.to_string());
        let health = Arc::<Health>::default();
        let builder = AmazonS3Builder::new()
            .with_endpoint(endpoint)
            .with_bucket_name(&bucket)
            .with_region(region)
            .with_disable_bulk_delete(true)
            // The connector repeats requests.
            .with_http_connector(Connector(health.clone()))
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        let store = Arc::new(credentials.apply(builder).build().map_err(|it| failed(&it))?);
        let prefix = Path::parse(prefix).map_err(|it| failed(&it))?;
        let runtime =
            Builder::new_current_thread().enable_all().build().map_err(|it| failed(&it))?;
        let handle = runtime.handle().clone();
        let (_running, stopped) = tokio::sync::oneshot::channel();
        std::thread::Builder::new()
            .name("s3".to_owned())
            .spawn(move || runtime.block_on(stopped))
            .map_err(|it| failed(&it))?;
        Ok(Self { bucket, health, prefix, store, runtime: handle, _running })
    }

    /// Checks that this node may write, read, list and delete.
    pub fn probe(&self) -> Result<()> {
        self.put(PROBE, Bytes::from_static(b"pawl"))?;
        self.get(PROBE, 0..4)?;
        self.list("probe")?;
        self.delete(PROBE)
    }

    /// Checks, within a few seconds, that the bucket answers reads.
    pub fn ping(&self) -> Result<()> {
        self.get_within(PING_DEADLINE, PROBE, 0..4).map(drop)
    }

    pub fn put(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.call(Direction::Write, DEADLINE, key, |store, key| async move {
            store.put(&key, bytes.into()).await.map(drop)
        })
    }

    pub fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.get_within(DEADLINE, key, range)
    }

    fn get_within(&self, limit: Duration, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.call(Direction::Read, limit, key, |store, key| async move {
            match store.get_range(&key, range).await {
                Err(error @ object_store::Error::NotFound { .. })
                    if error.to_string().contains("NoSuchKey") =>
                {
                    Ok(None)
                }
                found => found.map(Some),
            }
        })
    }

    pub fn delete(&self, key: &str) -> Result<()> {
        self.call(Direction::Write, DEADLINE, key, |store, key| async move {
            match store.delete(&key).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                deleted => deleted,
            }
        })
    }

    /// The names and sizes of the objects under `directory`, from every page.
    pub fn list(&self, directory: &str) -> Result<Vec<(String, u64)>> {
        self.call(Direction::Read, DEADLINE, directory, |store, directory| async move {
            let name = |path: Path| path.filename().unwrap_or_default().to_owned();
            store
                .list(Some(&directory))
                .map_ok(|it| (name(it.location), it.size))
                .try_collect()
                .await
        })
    }

    fn call<T: Send + 'static, F>(
        &self,
        direction: Direction,
        limit: Duration,
        key: &str,
        work: impl FnOnce(Arc<AmazonS3>, Path) -> F,
    ) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let key = self.prefix.parts().chain(Path::from(key).parts()).collect();
        let work = work(self.store.clone(), key);
        let (done, outcome) = mpsc::sync_channel(1);
        let task = self.runtime.spawn(async move { done.send(work.await).ok() });
        let outcome = match outcome.recv_timeout(limit) {
            Ok(outcome) => outcome.map_err(|error| self.explain(&error)),
            Err(_) => Err(self.outage("it does not answer")),
        };
        task.abort();
        match &outcome {
            Ok(_) => self.health.note_success(direction),
            Err(error) => self.health.note_failure(direction, &error.to_string()),
        }
        outcome
    }

    pub fn outage(&self, cause: &str) -> Error {
        Error::BucketOutage(self.bucket.clone(), one_line(cause))
    }

    fn explain(&self, error: &object_store::Error) -> Error {
        const REFUSED: &str = "it refuses these credentials; check them, and what they allow. ";
        let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
        if let Some(cause) = causes.find_map(|it| it.downcast_ref::<HttpError>()?.source()) {
            return self.outage(&cause.to_string());
        }
        let text = error.to_string();
        let remedy = match error {
            _ if text.contains("RequestTimeTooSkewed") => {
                "this machine's clock differs too much from the service's; set the clock. "
            }
            _ if text.contains("ExpiredToken") => {
                "its session token has expired; restart the node with a new one. "
            }
            object_store::Error::PermissionDenied { .. }
            | object_store::Error::Unauthenticated { .. } => REFUSED,
            // Only the text has the status of a listing that was refused.
            _ if text.contains("403 Forbidden") || text.contains("401 Unauthorized") => REFUSED,
            _ => "",
        };
        Error::Bucket(self.bucket.clone(), format!("{remedy}{}", one_line(&text)))
    }
}

/// Shortens `cause` and blanks its control characters, since it contains text from the service.
fn one_line(cause: &str) -> String {
    cause.chars().take(MAX_CAUSE).map(|it| if it.is_control() { ' ' } else { it }).collect()
}
