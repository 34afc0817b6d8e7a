//! How often sweeps run.

use std::{
    sync::{Arc, Once},
    thread,
    time::Duration,
};

use bytes::Bytes;
use pawl_integration_tests::cluster::Noise;
use pawl_runtime::Access;
use pawl_storage::{
    Result,
    backend::{ChunkBackend, MemoryChunks, MemoryMetadata},
    model::{Attributes, ChunkHash, Kind, Path},
};
use tokio::time::{sleep, timeout};

use crate::{create, start};

/// Its first removal takes as long as thousands would on a disk.
struct Sluggish(MemoryChunks, Once);

impl ChunkBackend for Sluggish {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        self.0.put(hash, bytes)
    }

    fn sync(&self) -> Result<()> {
        self.0.sync()
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        self.0.get(hash)
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        self.1.call_once(|| thread::sleep(Duration::from_secs(2)));
        self.0.remove(hash)
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        self.0.list(first_byte)
    }
}

#[tokio::test]
async fn a_sweep_that_had_much_to_remove_does_not_put_off_the_next() {
    let chunks = Arc::new(Sluggish(MemoryChunks::default(), Once::new()));
    let shared = chunks.clone();
    let host = start(Arc::new(MemoryMetadata::default()), move || shared.clone()).await;
    let (volume, access) = (create(&host, "data").await, Access::default());
    let is_empty = || (0..=u8::MAX).all(|byte| chunks.list(byte).unwrap().is_empty());
    for seed in 0..2 {
        let (path, mut upload) = (Path::parse("f").unwrap(), volume.upload());
        upload.write(&Noise::bytes(seed, 10_000)).unwrap();
        let (file, body) = ((path.clone(), Kind::File), upload.finish().unwrap());
        volume.put(&access, file, body, Attributes::default()).await.unwrap();
        assert!(!is_empty());
        volume.remove(&access, path).await.unwrap();
        let swept = async {
            while !is_empty() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(Duration::from_secs(60), swept).await.unwrap();
    }
    host.stop().await.unwrap();
}
