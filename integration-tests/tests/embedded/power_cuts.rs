//! A node whose power is cut at each of its writes, on disks that drop or tear what was not synced.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use pawl_integration_tests::cluster::Noise;
use pawl_runtime::{Access, AccessError, Volume};
use pawl_simulator::{ChunkDisk, MetadataDisk};
use pawl_storage::{
    Result,
    backend::{Batch, ChunkBackend, Durability, MetadataBackend, Snapshot},
    model::{Attributes, ChunkHash, Kind, Path},
};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::{create, identity, start_as};

/// The length of each file, which is also the seed of its bytes.
type Tree = BTreeMap<&'static str, usize>;

#[derive(Default)]
struct Disks {
    replicas: MetadataDisk,
    views: MetadataDisk,
    chunks: ChunkDisk,
}

#[derive(Default)]
struct Machine {
    disks: Disks,
    /// The tree as it is acknowledged, and as it is about to be.
    trees: Mutex<Option<[Tree; 2]>>,
    /// What a cut would have left after each write.
    cuts: Mutex<Vec<(Disks, [Tree; 2])>>,
}

impl Machine {
    fn write(&self, work: impl FnOnce(&Disks) -> Result<()>) -> Result<()> {
        let mut cuts = self.cuts.lock();
        work(&self.disks)?;
        for trees in self.trees.lock().iter().flat_map(|trees| [trees; 2]) {
            let (Disks { replicas, views, chunks }, rng) =
                (&self.disks, &mut ChaCha8Rng::seed_from_u64(cuts.len() as u64));
            let left = Disks {
                replicas: replicas.after_power_cut(rng),
                views: views.after_power_cut(rng),
                chunks: chunks.after_power_cut(rng),
            };
            cuts.push((left, trees.clone()));
        }
        Ok(())
    }
}

struct Metadata(Arc<Machine>, fn(&Disks) -> &MetadataDisk);

impl MetadataBackend for Metadata {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.1(&self.0.disks).snapshot()
    }

    fn commit(&self, batch: Batch, durability: Durability) -> Result<()> {
        // A cut can come between the write and its sync.
        self.0.write(|disks| self.1(disks).commit(batch, Durability::Buffered))?;
        if durability == Durability::Synced {
            self.0.write(|disks| self.1(disks).commit(Batch::new(), durability))
        } else {
            Ok(())
        }
    }
}

struct Chunks(Arc<Machine>);

impl ChunkBackend for Chunks {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        self.0.write(|disks| disks.chunks.put(hash, bytes))
    }

    fn sync(&self) -> Result<()> {
        self.0.write(|disks| disks.chunks.sync())
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        self.0.disks.chunks.get(hash)
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        self.0.write(|disks| disks.chunks.remove(hash))
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        self.0.disks.chunks.list(first_byte)
    }
}

async fn put(volume: &Volume, name: &str, len: usize) {
    let mut upload = volume.upload();
    upload.write(&Noise::bytes(len as u64, len)).unwrap();
    volume
        .put(
            &Access::default(),
            (Path::parse(name).unwrap(), Kind::File),
            upload.finish().unwrap(),
            Attributes::default(),
        )
        .await
        .unwrap();
}

async fn read(volume: &Arc<Volume>) -> Tree {
    let mut tree = Tree::new();
    for name in ["x", "y", "d/z"] {
        let (mut download, mut bytes) =
            match volume.open(&Access::default(), Path::parse(name).unwrap()).await {
                Err(AccessError::File(_)) => continue,
                opened => (opened.unwrap().1, Vec::new()),
            };
        while let pieces = download.next().await.unwrap()
            && !pieces.is_empty()
        {
            bytes.extend(pieces.concat());
        }
        assert!(bytes == Noise::bytes(bytes.len() as u64, bytes.len()));
        tree.insert(name, bytes.len());
    }
    tree
}

#[tokio::test]
async fn a_cut_at_any_write_leaves_all_that_was_acknowledged_and_no_step_in_part() {
    let (machine, identity) = (Arc::<Machine>::default(), identity());
    let metadata = (
        Arc::new(Metadata(machine.clone(), |it| &it.replicas)) as _,
        Arc::new(Metadata(machine.clone(), |it| &it.views)) as _,
    );
    let chunks = Arc::new(Chunks(machine.clone()));
    let host = start_as(identity.clone(), metadata, move || chunks.clone()).await;
    let (volume, mut tree, access) = (create(&host, "data").await, Tree::new(), Access::default());
    let path = |name| Path::parse(name).unwrap();
    for (name, len) in
        [("x", 10), ("y", 400_000), ("x", 20_000), ("d/z", 3000), ("y", 0), ("x", 1), ("y", 5000)]
    {
        let before = tree.clone();
        match len {
            0 => drop(tree.remove(name)),
            1 => drop(tree.remove(name).map(|len| tree.insert("d/z", len))),
            _ => drop(tree.insert(name, len)),
        }
        *machine.trees.lock() = Some([before, tree.clone()]);
        match len {
            0 => volume.remove(&access, path(name)).await.unwrap(),
            1 => volume.rename(&access, path(name), path("d/z")).await.unwrap(),
            _ => put(&volume, name, len).await,
        }
    }
    *machine.trees.lock() = Some([tree.clone(), tree]);
    host.stop().await.unwrap();

    let cuts = std::mem::take(&mut *machine.cuts.lock());
    assert!(cuts.len() > 60);
    for (Disks { replicas, views, chunks }, trees) in cuts {
        let chunks = Arc::new(chunks);
        let host = start_as(identity.clone(), (Arc::new(replicas), Arc::new(views)), move || {
            chunks.clone()
        })
        .await;
        let volume = host.volumes.named(&"data".parse().unwrap()).await.unwrap();
        let found = read(&volume).await;
        assert!(trees.contains(&found), "{found:?} is neither of {trees:?}");
        // The same bytes again must not be taken from a chunk that was torn.
        put(&volume, "y", 400_000).await;
        assert_eq!(read(&volume).await["y"], 400_000);
        host.stop().await.unwrap();
    }
}
