//! What can be read of a fjall store whose files are damaged.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use pawl_storage::{
    Error, Result,
    backend::{Batch, Durability, FjallMetadata, MemoryMetadata, MetadataBackend, RecoveredStore},
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

const KEYS: u16 = 400;

type Rows = BTreeMap<Vec<u8>, Bytes>;

/// The files of a store, and the rows in them.
struct Sample {
    files: BTreeMap<PathBuf, Vec<u8>>,
    rows: Rows,
}

impl Sample {
    /// It has a compressed table, two newer ones that overwrite and delete some of its rows, and a journal that does too.
    fn new(rng: &mut ChaCha8Rng) -> Self {
        let root = TempDir::new().unwrap();
        for round in 0..4 {
            let backend = FjallMetadata::open(root.path()).unwrap();
            for _ in 0..20 {
                let write = |_| {
                    let key = rng.random_range(0..KEYS).to_be_bytes().to_vec();
                    (key, rng.random_bool(0.8).then(|| rng.random::<[u8; 16]>().repeat(6).into()))
                };
                let batch: Batch = (0..if round == 0 { 40 } else { 5 }).map(write).collect();
                backend.commit(batch, Durability::Synced).unwrap();
            }
            if round == 0 {
                backend.rewrite().unwrap();
            }
            drop(backend);
            if (1..3).contains(&round) {
                let database = fjall::Database::builder(root.path()).open().unwrap();
                let keyspace = database.keyspace("pawl", Default::default).unwrap();
                keyspace.rotate_memtable_and_wait().unwrap();
            }
        }
        let rows = rows(&FjallMetadata::open(root.path()).unwrap()).unwrap();
        let mut files = BTreeMap::new();
        read_files(root.path(), Path::new(""), &mut files);
        Self { files, rows }
    }

    /// A copy of the store, in which the file `name` is changed.
    fn with(&self, name: &Path, change: impl Fn(&mut [u8])) -> TempDir {
        let root = TempDir::new().unwrap();
        for (path, bytes) in &self.files {
            let mut bytes = bytes.clone();
            if path == name {
                change(&mut bytes);
            }
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        root
    }
}

fn read_files(root: &Path, directory: &Path, files: &mut BTreeMap<PathBuf, Vec<u8>>) {
    for entry in fs::read_dir(root.join(directory)).unwrap() {
        let path = directory.join(entry.unwrap().file_name());
        match fs::read(root.join(&path)) {
            Ok(bytes) => drop(files.insert(path, bytes)),
            Err(_) => read_files(root, &path, files),
        }
    }
}

fn rows(backend: &dyn MetadataBackend) -> Result<Rows> {
    backend.snapshot().range(&[0], &KEYS.to_be_bytes()).collect()
}

#[test]
fn one_flipped_bit_in_any_file_is_never_served_and_loses_nothing() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let sample = Sample::new(rng);
    for (name, bytes) in sample.files.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        // What fjall reads to open a table is at its end.
        for reach in [40, 200, 1500, usize::MAX].repeat(3) {
            let at = rng.random_range(bytes.len().saturating_sub(reach)..bytes.len());
            let bit = 1 << rng.random_range(0..8);
            let store = sample.with(name, |bytes| bytes[at] ^= bit);
            let remains = RecoveredStore::read(store.path(), &MemoryMetadata::default()).unwrap();
            assert!(rows(&remains).unwrap() == sample.rows, "{name:?} at {at}");
            match FjallMetadata::open(store.path()).and_then(|backend| rows(&backend)) {
                Err(Error::Damaged(_)) => {}
                read => assert!(read.unwrap() == sample.rows, "{name:?} at {at}"),
            }
        }
    }
}

#[test]
fn a_garbled_part_of_a_table_fails_only_the_rows_that_it_may_have_had() {
    let rng = &mut ChaCha8Rng::seed_from_u64(2);
    let sample = Sample::new(rng);
    let tables = sample.files.iter().filter(|(path, _)| path.starts_with("keyspaces/1/tables"));
    let (mut served, mut failed, mut whole) = (0, 0, 0);
    for (name, bytes) in tables {
        for start in (0..bytes.len() - 32).rev().step_by(bytes.len() / 16) {
            let noise: [u8; 32] = rng.random();
            let store = sample.with(name, |bytes| bytes[start..][..32].copy_from_slice(&noise));
            let remains = RecoveredStore::read(store.path(), &MemoryMetadata::default()).unwrap();
            whole += u32::from(remains.is_whole());
            for key in (0..KEYS).map(u16::to_be_bytes) {
                match remains.snapshot().get(&key) {
                    Ok(value) => {
                        assert_eq!(
                            value.as_ref(),
                            sample.rows.get(&key[..]),
                            "{name:?} at {start}"
                        );
                        served += 1;
                    }
                    Err(_) => failed += 1,
                }
            }
        }
    }
    assert!(whole >= 3 && failed > 0 && served > failed, "{whole} {served} {failed}");
}

#[test]
fn a_store_whose_creation_was_cut_short_is_created_anew() {
    for version in [None, Some("")] {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join("keyspaces")).unwrap();
        fs::write(root.path().join("0.jnl"), "").unwrap();
        version.iter().for_each(|text| fs::write(root.path().join("version"), text).unwrap());
        assert!(rows(&FjallMetadata::open(root.path()).unwrap()).unwrap().is_empty());
    }
}

#[test]
fn a_store_that_has_lost_its_version_file_is_not_created_anew() {
    let sample = Sample::new(&mut ChaCha8Rng::seed_from_u64(3));
    for lost in ["version", "keyspaces/1/current"] {
        let store = sample.with(Path::new(""), |_| {});
        fs::remove_file(store.path().join(lost)).unwrap();
        assert!(matches!(FjallMetadata::open(store.path()), Err(Error::Damaged(_))));
        let mut left = BTreeMap::new();
        read_files(store.path(), Path::new(""), &mut left);
        assert_eq!(left.len(), sample.files.len() - 1);
    }
}
