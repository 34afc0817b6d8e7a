//! Limits that take too many commands to reach from outside.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use pawl_actors::{
    protocol::client::MAX_ENTITIES,
    runtime::{
        Access, AccessError,
        fs::{Filesystem, New},
    },
};
use pawl_storage::{
    Result,
    backend::{Batch, Durability, MemoryChunks, MemoryMetadata, MetadataBackend, Snapshot},
    model::{Kind, Path},
};

use crate::mount::{ME, Mount, ROOT};

#[tokio::test]
async fn an_entity_beyond_the_limit_is_refused_until_another_is_forgotten() {
    let mount = Mount::new().await;
    mount.put("f", b"text").await;
    let (volume, path) = (&mount.volume, |name: &str| Path::parse(name).unwrap());
    let of = |n: usize| Access { entity: format!("e{n}").parse().unwrap(), ..Access::default() };
    let mut count = 0;
    let refusal = loop {
        match volume.stat(&of(count), path("f")).await {
            Ok(_) => count += 1,
            Err(error) => break error,
        }
        assert!(count <= MAX_ENTITIES);
    };
    assert!(matches!(refusal, AccessError::TooManyEntities) && !refusal.is_temporary());
    assert_eq!(mount.host.status().await.volumes[0].views.len(), MAX_ENTITIES);

    let (old, new) = (of(0), of(count));
    let token = volume.export(&old.entity).await.unwrap();
    assert!(matches!(volume.import(&new.entity, &token).await, Err(AccessError::TooManyEntities)));
    assert!(matches!(volume.mkdir(&new, path("d")).await, Err(AccessError::TooManyEntities)));
    volume.mkdir(&old, path("d")).await.unwrap();
    volume.forget(&of(1).entity, &Path::default()).await.unwrap();
    volume.stat(&new, path("d")).await.unwrap();
}

/// Commits nothing while it is held.
#[derive(Default)]
struct Held {
    inner: MemoryMetadata,
    is_held: AtomicBool,
}

impl MetadataBackend for Held {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.inner.snapshot()
    }

    fn commit(&self, batch: Batch, durability: Durability) -> Result<()> {
        // Not for ever, or a test that has failed could not end.
        let start = Instant::now();
        while self.is_held.load(Relaxed) && start.elapsed() < Duration::from_secs(30) {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.inner.commit(batch, durability)
    }
}

#[tokio::test]
async fn a_mount_that_outruns_its_own_replica_waits_for_it() {
    let disk = Arc::<Held>::default();
    let host = crate::start(disk.clone(), || Arc::new(MemoryChunks::default())).await;
    let volume = crate::create(&host, "data").await;
    let fs = Filesystem::new(volume.clone(), Access::default(), ME).unwrap();
    let mount = Mount { fs, volume, host };
    mount.put("f", b"text").await;
    disk.is_held.store(true, Relaxed);
    let write = async {
        for name in (0..1500).map(|n| n.to_string()) {
            let directory = New::Empty(Kind::Directory, 0o755);
            mount.fs.make(ME, (ROOT, name.as_bytes()), directory).await.unwrap();
        }
    };
    let watch = async {
        let (start, mut lengths) = (Instant::now(), Vec::new());
        while lengths.iter().filter(|&&len| len >= 1024).count() < 20 {
            assert!(
                start.elapsed() < Duration::from_secs(30),
                "it stopped at {:?}",
                lengths.last()
            );
            lengths.push(mount.host.status().await.volumes[0].outbox);
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        disk.is_held.store(false, Relaxed);
        lengths.into_iter().max()
    };
    assert_eq!(tokio::join!(write, watch).1, Some(1024));
    assert_eq!(mount.list("").await.unwrap().len(), 1501);
}
