//! A node whose storage fails under it.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_actors::runtime::{Access, AccessError, Host, Volume};
use pawl_storage::{
    Error, Result,
    backend::{Batch, Durability, MemoryChunks, MemoryMetadata, MetadataBackend, Rows, Snapshot},
    model::{Attributes, Item, Kind, Path, VolumeId},
};

use crate::create;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    FailingCommits,
    PanickingCommits,
    FailingReads,
}

/// Strikes only the volume `sick`.
#[derive(Default)]
struct Faulty {
    inner: MemoryMetadata,
    fault: Mutex<Option<Fault>>,
}

fn is_sick(key: &[u8]) -> bool {
    key.starts_with(&VolumeId::of(&"sick".parse().unwrap()).0)
}

fn injected() -> Error {
    Error::Backend("injected".to_owned())
}

impl MetadataBackend for Faulty {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        match *self.fault.lock() {
            Some(Fault::FailingReads) => Arc::new(Unreadable(self.inner.snapshot())),
            _ => self.inner.snapshot(),
        }
    }

    fn commit(&self, batch: Batch, durability: Durability) -> Result<()> {
        let fault = self.fault.lock().filter(|_| batch.keys().any(|key| is_sick(key)));
        match fault {
            Some(Fault::FailingCommits) => Err(injected()),
            Some(Fault::PanickingCommits) => panic!("injected"),
            _ => self.inner.commit(batch, durability),
        }
    }
}

struct Unreadable(Arc<dyn Snapshot>);

impl Snapshot for Unreadable {
    fn get(&self, key: &[u8]) -> Result<Option<bytes::Bytes>> {
        if is_sick(key) { Err(injected()) } else { self.0.get(key) }
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        if is_sick(start) {
            Box::new([Err(injected())].into_iter())
        } else {
            self.0.range(start, end)
        }
    }
}

async fn start(replicas: Arc<Faulty>) -> Arc<Host> {
    crate::start(replicas, || Arc::new(MemoryChunks::default())).await
}

fn waiting(seconds: u64) -> Access {
    Access { wait: Duration::from_secs(seconds), ..Access::default() }
}

async fn put(volume: &Volume, name: &str) -> Result<(), AccessError> {
    let (file, body) =
        ((Path::parse(name).unwrap(), Kind::File), volume.upload().finish().unwrap());
    volume.put(&waiting(60), file, body, Attributes::default()).await
}

async fn stat(volume: &Volume, name: &str, seconds: u64) -> Result<Item, AccessError> {
    volume.stat(&waiting(seconds), Path::parse(name).unwrap()).await
}

async fn replica_recovers_from(fault: Fault) {
    let backend = Arc::new(Faulty::default());
    let host = start(backend.clone()).await;
    let (sick, healthy) = (create(&host, "sick").await, create(&host, "healthy").await);
    put(&sick, "before").await.unwrap();

    *backend.fault.lock() = Some(fault);
    put(&sick, "during").await.unwrap_err();
    put(&healthy, "during").await.unwrap();
    let reported = async {
        while !host.status().await.problems.iter().any(|it| it.contains("replica of sick")) {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), reported).await.unwrap();

    *backend.fault.lock() = None;
    put(&sick, "after").await.unwrap();
    stat(&sick, "before", 60).await.unwrap();
    assert!(matches!(stat(&sick, "during", 60).await, Err(AccessError::File(_))));
    host.stop().await.unwrap();
}

#[tokio::test]
async fn a_replica_whose_commit_fails_restarts_from_durable_state() {
    replica_recovers_from(Fault::FailingCommits).await;
}

#[tokio::test]
async fn a_replica_that_panics_restarts_from_durable_state() {
    replica_recovers_from(Fault::PanickingCommits).await;
}

#[tokio::test]
async fn a_storage_error_is_never_reported_as_not_found() {
    let backend = Arc::new(Faulty::default());
    let host = start(backend.clone()).await;
    let sick = create(&host, "sick").await;
    put(&sick, "file").await.unwrap();
    *backend.fault.lock() = Some(Fault::FailingReads);
    for name in ["file", "absent"] {
        assert!(matches!(stat(&sick, name, 0).await, Err(AccessError::Unavailable(..))));
    }
    host.stop().await.unwrap();
}
