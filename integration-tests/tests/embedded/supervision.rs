//! A node whose storage fails under it.

use std::{sync::Arc, thread, time::Duration};

use parking_lot::Mutex;
use pawl_fs::Filesystem;
use pawl_runtime::{Access, AccessError, Host, NodeStatus, Volume};
use pawl_storage::{
    Error, Result,
    backend::{Batch, Durability, MemoryChunks, MemoryMetadata, MetadataBackend, Rows, Snapshot},
    model::{Attributes, Item, Kind, Path, VolumeId},
};

use crate::{
    create, identity,
    mount::{ME, Mount},
    start_as,
};

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    FailingCommits,
    PanickingCommits,
    FailingReads,
    SlowSyncs,
    StalledCommits,
}

/// Fails only for the volume `sick`.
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
        if batch.is_empty() && *self.fault.lock() == Some(Fault::SlowSyncs) {
            thread::sleep(Duration::from_millis(200));
        }
        while *self.fault.lock() == Some(Fault::StalledCommits)
            && batch.keys().any(|key| is_sick(key))
        {
            thread::sleep(Duration::from_millis(1));
        }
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

async fn until(host: &Host, condition: impl Fn(&NodeStatus) -> bool) {
    let met = async {
        while !condition(&host.status().await) {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), met).await.unwrap();
}

async fn replica_recovers_from(fault: Fault) {
    let backend = Arc::new(Faulty::default());
    let host = start(backend.clone()).await;
    let (sick, healthy) = (create(&host, "sick").await, create(&host, "healthy").await);
    put(&sick, "before").await.unwrap();

    *backend.fault.lock() = Some(fault);
    put(&sick, "during").await.unwrap_err();
    put(&healthy, "during").await.unwrap();
    until(&host, |status| status.problems.iter().any(|it| it.contains("replica of sick"))).await;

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

#[tokio::test]
async fn a_node_that_is_ready_has_opened_its_replicas() {
    let (backend, identity) = (Arc::new(Faulty::default()), identity());
    let start = || {
        let metadata = (backend.clone() as _, Arc::new(MemoryMetadata::default()) as _);
        start_as(identity.clone(), metadata, || Arc::new(MemoryChunks::default()))
    };
    let host = start().await;
    create(&host, "sick").await;
    host.stop().await.unwrap();

    *backend.fault.lock() = Some(Fault::SlowSyncs);
    let host = start().await;
    until(&host, |status| status.ready).await;
    assert_eq!(host.volumes.all()[0].check(&drop).await.replicas[0].error, None);
    host.stop().await.unwrap();
}

#[tokio::test]
async fn a_mount_waits_for_a_replica_that_has_fallen_too_far_behind_it() {
    let backend = Arc::new(Faulty::default());
    let host = start(backend.clone()).await;
    let volume = create(&host, "sick").await;
    let fs = Filesystem::new(&volume, waiting(60), ME).unwrap();
    let mount = Mount { fs, volume, host: host.clone() };
    mount.list("").await.unwrap();
    *backend.fault.lock() = Some(Fault::StalledCommits);
    let write = async {
        for number in 0..1100 {
            mount.close(mount.create(&number.to_string(), 0o644).await.unwrap()).await.unwrap();
            assert!(host.status().await.volumes[0].outbox <= 1024);
        }
    };
    let recover = async {
        until(&host, |status| status.volumes[0].outbox == 1024).await;
        *backend.fault.lock() = None;
    };
    tokio::join!(write, recover);

    assert_eq!(mount.list("").await.unwrap().len(), 1100);
    host.stop().await.unwrap();
}
