//! One bucket, behind calls that block.

use std::{
    ops::Range,
    sync::{Arc, mpsc},
    time::Duration,
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::{
    BackoffConfig, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    client::{HttpClient, HttpConnector},
    path::Path,
};
use tokio::runtime::{Builder, Handle};

use crate::{Error, Result};

/// Failures and throttling are tried again for this long, at growing intervals.
const RETRY_FOR: Duration = Duration::from_secs(20);
const SILENCE: Duration = Duration::from_secs(30);
/// The deadline of a whole call, such as the listing of a large volume.
const DEADLINE: Duration = Duration::from_secs(600);

/// Where a bucket is.
pub struct S3Settings {
    /// The URL of the service. Nothing else is contacted: no proxy, and no address that a reply redirects to.
    pub endpoint: String,
    /// The bucket's name.
    pub bucket: String,
    /// The region that requests are signed for.
    pub region: String,
    /// What every key begins with. Nobody else may write there.
    pub prefix: String,
    /// What they are signed with.
    pub credentials: Credentials,
}

/// How to be let in. It has no `Debug`.
pub enum Credentials {
    /// With these.
    Keys {
        /// The access key's id.
        id: String,
        /// Its secret.
        secret: String,
        /// The token of a temporary key.
        token: Option<String>,
    },
    /// With what the machine's metadata service hands out.
    Instance,
}

/// A bucket that has let this node in.
pub struct Bucket {
    name: String,
    prefix: Path,
    store: Arc<AmazonS3>,
    runtime: Handle,
    /// Its thread ends when this is dropped.
    _running: tokio::sync::oneshot::Sender<()>,
}

#[derive(Debug)]
struct Direct;

impl HttpConnector for Direct {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        let client =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let client = client.connect_timeout(SILENCE / 6).read_timeout(SILENCE).build();
        client
            .map(HttpClient::new)
            .map_err(|cause| object_store::Error::Generic { store: "S3", source: cause.into() })
    }
}

impl Bucket {
    /// The most threads that wait for one bucket. A pool that is larger always has threads left for the disk.
    pub const MAX_WAITING: usize = 256;

    /// Connects, and sees that it may write, read, list and delete.
    pub fn open(
        S3Settings { endpoint, bucket: name, region, prefix, credentials }: S3Settings,
    ) -> Result<Arc<Self>> {
        let failed = |cause: &dyn ToString| Error::Bucket(name.clone(), cause.to_string());
        let backoff = BackoffConfig { max_backoff: RETRY_FOR / 5, ..BackoffConfig::default() };
        let builder = AmazonS3Builder::new()
            .with_endpoint(endpoint)
            .with_bucket_name(&name)
            .with_region(region)
            .with_http_connector(Direct)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { backoff, max_retries: 20, retry_timeout: RETRY_FOR });
        let builder = match credentials {
            Credentials::Keys { id, secret, token } => token.into_iter().fold(
                builder.with_access_key_id(id).with_secret_access_key(secret),
                AmazonS3Builder::with_token,
            ),
            // This is where the builder looks when it is given no keys.
            Credentials::Instance => builder,
        };
        let (store, prefix) = (
            builder.build().map_err(|it| failed(&it))?,
            Path::parse(prefix).map_err(|it| failed(&it))?,
        );
        let runtime =
            Builder::new_current_thread().enable_all().build().map_err(|it| failed(&it))?;
        let (handle, (_running, stopped)) =
            (runtime.handle().clone(), tokio::sync::oneshot::channel());
        std::thread::Builder::new()
            .name("s3".to_owned())
            .spawn(move || runtime.block_on(stopped))
            .map_err(|it| failed(&it))?;
        let bucket = Self { name, prefix, store: Arc::new(store), runtime: handle, _running };
        bucket.put("probe/probe", Bytes::from_static(b"pawl"))?;
        bucket.get("probe/probe", 0..4).and_then(|_| bucket.list("probe"))?;
        bucket.delete("probe/probe").map(|()| Arc::new(bucket))
    }

    pub(super) fn put(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.call(key, |store, key| async move { store.put(&key, bytes.into()).await.map(drop) })
    }

    pub(super) fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.call(key, |store, key| async move {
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

    pub(super) fn delete(&self, key: &str) -> Result<()> {
        self.call(key, |store, key| async move {
            match store.delete(&key).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                deleted => deleted,
            }
        })
    }

    /// The names and sizes of the objects under `directory`, from every page.
    pub(super) fn list(&self, directory: &str) -> Result<Vec<(String, u64)>> {
        self.call(directory, |store, directory| async move {
            let objects = store.list(Some(&directory));
            objects
                .map_ok(|it| (it.location.filename().unwrap_or_default().to_owned(), it.size))
                .try_collect()
                .await
        })
    }

    fn call<T: Send + 'static, F>(
        &self,
        key: &str,
        work: impl FnOnce(Arc<AmazonS3>, Path) -> F,
    ) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let key = self.prefix.parts().chain(Path::from(key).parts()).collect();
        let (work, (done, outcome)) = (work(self.store.clone(), key), mpsc::sync_channel(1));
        let task = self.runtime.spawn(async move { done.send(work.await).ok() });
        let outcome =
            outcome.recv_timeout(DEADLINE).map_err(|_| "it did not answer in time".to_owned());
        task.abort();
        outcome
            .and_then(|outcome| outcome.map_err(explain))
            .map_err(|cause| Error::Bucket(self.name.clone(), cause))
    }
}

/// On one line, since the service's own words are in it.
fn explain(error: object_store::Error) -> String {
    let is_refusal = matches!(
        error,
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. }
    );
    let remedy = if is_refusal {
        "it refuses these credentials; check them, and what they allow. "
    } else {
        ""
    };
    format!("{remedy}{}", error.to_string().replace(char::is_control, " "))
}
