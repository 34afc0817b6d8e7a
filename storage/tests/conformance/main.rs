//! What every backend must do. A new one adds a line to `suite!` at the bottom.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

mod moto;
mod proxy;
mod s3;
mod s3_claims;
mod s3_outages;

use std::{collections::BTreeMap, fs, path::Path, sync::Arc, thread};

use bytes::Bytes;
use pawl_storage::{
    backend::{
        Batch, ChunkBackend, DiskChunks, Durability, FjallMetadata, MemoryChunks, MemoryMetadata,
        MetadataBackend, Snapshot,
    },
    model::{ChunkHash, VolumeId},
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

fn rows(snapshot: &dyn Snapshot, start: &[u8], end: &[u8]) -> Vec<(Vec<u8>, Bytes)> {
    snapshot.range(start, end).map(Result::unwrap).collect()
}

fn batch<const N: usize>(rows: [(&str, Option<&'static str>); N]) -> Batch {
    rows.into_iter().map(|(key, value)| (key.into(), value.map(Bytes::from))).collect()
}

mod metadata {
    use super::*;

    pub fn agrees_with_an_ordered_map(backend: &dyn MetadataBackend) {
        let (mut rng, mut model) = (ChaCha8Rng::seed_from_u64(1), BTreeMap::new());
        let key = |rng: &mut ChaCha8Rng| {
            Vec::from_iter(
                (0..rng.random_range(1..4)).map(|_| [0, 1, 0xff][rng.random_range(0..3)]),
            )
        };
        for round in 0..300usize {
            let mut batch = Batch::new();
            for _ in 0..rng.random_range(0..5) {
                let value = rng.random_bool(0.6).then(|| Bytes::from(vec![round as u8; round % 7]));
                batch.insert(key(&mut rng), value);
            }
            model.extend(batch.clone());
            let durability = [Durability::Buffered, Durability::Synced][round % 2];
            backend.commit(batch, durability).unwrap();

            let (snapshot, mut bounds) = (backend.snapshot(), [key(&mut rng), key(&mut rng)]);
            bounds.sort();
            let [start, end] = bounds;
            assert_eq!(snapshot.get(&start).unwrap(), model.get(&start).cloned().flatten());
            let expected = model.range(start.clone()..end.clone());
            let expected = expected.filter_map(|(key, value)| Some((key.clone(), value.clone()?)));
            assert_eq!(rows(&*snapshot, &start, &end), Vec::from_iter(expected));
        }
    }

    pub fn a_snapshot_ignores_later_commits(backend: &dyn MetadataBackend) {
        backend.commit(batch([("a", Some("1")), ("b", Some("1"))]), Durability::Buffered).unwrap();
        let snapshot = backend.snapshot();
        let before = rows(&*snapshot, b"a", b"z");
        backend
            .commit(batch([("a", None), ("b", Some("2")), ("c", Some("2"))]), Durability::Synced)
            .unwrap();
        assert_eq!((before.len(), rows(&*snapshot, b"a", b"z")), (2, before));
        assert_eq!(snapshot.get(b"c").unwrap(), None);
    }

    pub fn no_reader_sees_half_a_batch(backend: &dyn MetadataBackend) {
        let write = |round: u8| (0..50).map(|key| (vec![key], Some(vec![round].into()))).collect();
        backend.commit(write(0), Durability::Buffered).unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                (1..=255)
                    .for_each(|round| backend.commit(write(round), Durability::Buffered).unwrap());
            });
            while !writer.is_finished() {
                let rows = rows(&*backend.snapshot(), &[0], &[50]);
                assert!(rows.len() == 50 && rows.iter().all(|(_, value)| *value == rows[0].1));
            }
        });
    }

    pub fn takes_long_keys_and_large_values(backend: &dyn MetadataBackend) {
        let (key, value) = (vec![7; 1024], Bytes::from(vec![9; 4 << 20]));
        backend.commit([(key.clone(), Some(value.clone()))].into(), Durability::Synced).unwrap();
        assert!(backend.snapshot().get(&key).unwrap() == Some(value));
    }

    pub fn reclaiming_changes_nothing(backend: &dyn MetadataBackend) {
        let keys = || (0..30_000u32).map(|number| number.to_be_bytes().to_vec());
        let value = Bytes::from("value");
        backend
            .commit(keys().map(|key| (key, Some(value.clone()))).collect(), Durability::Buffered)
            .unwrap();
        let old = backend.snapshot();
        backend
            .commit(keys().skip(1).map(|key| (key, None)).collect(), Durability::Buffered)
            .unwrap();
        backend.reclaim().unwrap();
        assert_eq!(rows(&*backend.snapshot(), &[0], &[1]), [(vec![0; 4], value)]);
        assert_eq!(rows(&*old, &[0], &[1]).len(), 30_000);
    }
}

mod chunks {
    use super::*;

    pub fn keeps_what_is_put_until_it_is_removed(backend: &dyn ChunkBackend) {
        for bytes in [vec![], vec![1; 512 << 10]] {
            let hash = ChunkHash::of(&bytes);
            let state = || backend.get(hash).unwrap();
            assert_eq!(state(), None);
            backend.put(hash, b"damaged").unwrap();
            backend.put(hash, &bytes).unwrap();
            backend.sync().unwrap();
            assert!(state() == Some(bytes.into()));
            backend.remove(hash).unwrap();
            backend.remove(hash).unwrap();
            assert_eq!(state(), None);
        }
    }

    pub fn lists_each_chunk_once_under_its_first_byte(backend: &dyn ChunkBackend) {
        let mut hashes = Vec::from_iter((0..600u32).map(|n| ChunkHash::of(&n.to_be_bytes())));
        hashes.iter().for_each(|&hash| backend.put(hash, b"bytes").unwrap());
        let mut listed = Vec::new();
        for first_byte in 0..=u8::MAX {
            let some = backend.list(first_byte).unwrap();
            assert!(some.iter().all(|hash| hash.0[0] == first_byte));
            listed.extend(some);
        }
        hashes.sort();
        listed.sort();
        assert_eq!(listed, hashes);
    }

    pub fn racing_puts_never_show_part_of_a_chunk(backend: &dyn ChunkBackend) {
        let bytes = vec![3; 256 << 10];
        let hash = ChunkHash::of(&bytes);
        let race = || {
            for _ in 0..20 {
                backend.put(hash, &bytes).unwrap();
                assert!(backend.get(hash).unwrap().unwrap() == bytes);
            }
        };
        thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(race))));
    }
}

#[test]
fn disk_backends_keep_their_contents_when_reopened() {
    let (root, hash) = (TempDir::new().unwrap(), ChunkHash::of(b"bytes"));
    let open = || {
        let metadata = Arc::new(FjallMetadata::open(&root.path().join("metadata")).unwrap());
        (
            metadata.clone(),
            DiskChunks::open(&root.path().join("chunks"), VolumeId::SYSTEM, metadata).unwrap(),
        )
    };
    let (metadata, chunks) = open();
    metadata.commit(batch([("a", Some("1"))]), Durability::Synced).unwrap();
    chunks.put(hash, b"bytes").unwrap();
    assert!(FjallMetadata::open(&root.path().join("metadata")).is_err(), "it opened twice");
    drop((metadata, chunks));

    let (metadata, chunks) = open();
    assert_eq!(metadata.snapshot().get(b"a").unwrap().unwrap(), "1");
    assert_eq!(chunks.get(hash).unwrap().unwrap(), "bytes");
}

#[test]
fn fjall_gives_back_the_space_of_a_few_large_values() {
    let root = TempDir::new().unwrap();
    let backend = FjallMetadata::open(root.path()).unwrap();
    let tables = || {
        let files = fs::read_dir(root.path().join("keyspaces/1/tables")).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>()
    };
    let mut value = vec![0; 2 << 20];
    ChaCha8Rng::seed_from_u64(1).fill(&mut value[..]);
    let others = (0..2000u32).map(|number| (number.to_be_bytes().to_vec(), None));
    let with_value = others.chain([(b"large".to_vec(), Some(value.into()))]).collect();
    backend.commit(with_value, Durability::Buffered).unwrap();
    backend.reclaim().unwrap();
    assert_eq!(tables(), 0, "the tree was rewritten while deletions poured in");
    backend.reclaim().unwrap();
    assert!(tables() > 2 << 20);

    backend.commit(batch([("large", None)]), Durability::Buffered).unwrap();
    (0..2).for_each(|_| backend.reclaim().unwrap());
    assert!(tables() < 64 << 10);
}

#[test]
fn a_disk_that_fails_is_not_mistaken_for_a_missing_chunk() {
    let (root, hash) = (TempDir::new().unwrap(), ChunkHash::of(b"bytes"));
    let path = root.path().join("chunks");
    let chunks = packs(&path, &Arc::default());
    chunks.put(hash, b"bytes").unwrap();
    fs::remove_dir_all(&path).unwrap();
    assert!(chunks.get(hash).is_err());
    fs::write(&path, "not a directory").unwrap();
    assert!(chunks.get(hash).is_err());
}

fn packs(path: &Path, index: &Arc<MemoryMetadata>) -> DiskChunks {
    DiskChunks::open(path, VolumeId::SYSTEM, index.clone()).unwrap()
}

#[test]
fn a_chunk_whose_removal_the_index_has_lost_is_absent() {
    let (root, index) = (TempDir::new().unwrap(), Arc::default());
    let [gone, kept] = [b"gone", b"kept"].map(|bytes| (ChunkHash::of(bytes), bytes));
    [gone, kept]
        .iter()
        .for_each(|(hash, bytes)| packs(root.path(), &index).put(*hash, *bytes).unwrap());
    let chunks = packs(root.path(), &index);
    let first = fs::read_dir(root.path()).unwrap().map(|it| it.unwrap().path()).min().unwrap();
    fs::File::create(first).unwrap().set_len(4096).unwrap();
    assert_eq!(chunks.get(gone.0).unwrap(), None);
    assert_eq!(chunks.get(kept.0).unwrap().unwrap(), "kept");
}

#[test]
fn packs_outlive_a_torn_write_and_their_index_and_go_with_their_chunks() {
    let (root, index, mut rng) =
        (TempDir::new().unwrap(), Arc::default(), ChaCha8Rng::seed_from_u64(1));
    let files = || Vec::from_iter(fs::read_dir(root.path()).unwrap().map(|it| it.unwrap().path()));
    let mut model = BTreeMap::new();
    for round in 0..6 {
        let lost = Arc::default();
        let chunks = packs(root.path(), if round == 5 { &lost } else { &index });
        let listed = (0..=u8::MAX).flat_map(|byte| chunks.list(byte).unwrap());
        assert!(listed.eq(model.keys().copied()));
        assert!(model.iter().all(|(&hash, bytes)| chunks.get(hash).unwrap().unwrap() == *bytes));
        for _ in 0..rng.random_range(500..1500) {
            let mut bytes = vec![0; rng.random_range(0..if round == 2 { 300_000 } else { 9000 })];
            rng.fill(&mut bytes[..]);
            chunks.put(ChunkHash::of(&bytes), &bytes).unwrap();
            model.insert(ChunkHash::of(&bytes), bytes);
        }
        model.retain(|&hash, _| (round < 5 && rng.random()) || chunks.remove(hash).is_err());
        if let Some(last) = files().iter().max() {
            let mut last = fs::File::options().append(true).open(last).unwrap();
            last.set_len(last.metadata().unwrap().len().next_multiple_of(4096)).unwrap();
            std::io::Write::write_all(&mut last, &[7; 10_000]).unwrap();
        }
    }
    assert_eq!(files(), [""; 0].map(Path::new));
}

macro_rules! suite {
    ($name:ident: metadata = $open:expr) => {
        suite!($name, metadata, $open, agrees_with_an_ordered_map a_snapshot_ignores_later_commits
            no_reader_sees_half_a_batch takes_long_keys_and_large_values reclaiming_changes_nothing);
    };
    ($name:ident: chunks = $open:expr) => {
        suite!($name, chunks, $open, keeps_what_is_put_until_it_is_removed
            lists_each_chunk_once_under_its_first_byte racing_puts_never_show_part_of_a_chunk);
    };
    ($name:ident, $kind:ident, $open:expr, $($test:ident)*) => {
        mod $name {
            use super::*;
            $(
                #[test]
                fn $test() {
                    let directory = TempDir::new().unwrap();
                    // A backend that needs a server comes with it, or is skipped.
                    if let Some((backend, _server)) = $open(directory.path()) {
                        $kind::$test(&backend);
                    }
                }
            )*
        }
    };
}

suite!(memory_metadata: metadata = |_| Some((MemoryMetadata::default(), ())));
suite!(fjall_metadata: metadata = |path| Some((FjallMetadata::open(path).unwrap(), ())));
suite!(memory_chunks: chunks = |_| Some((MemoryChunks::default(), ())));
suite!(disk_chunks: chunks = |path| Some((packs(path, &Arc::default()), ())));
suite!(s3_chunks: chunks = s3::fresh);
