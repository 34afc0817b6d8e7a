//! Directories of one node that share its prefix in a bucket.

use std::{fs, sync::Arc};

use pawl_storage::{
    backend::{ChunkBackend, Durability, MemoryMetadata, MetadataBackend, Remote, S3Chunks},
    model::ChunkHash,
};
use tempfile::TempDir;

use crate::{
    moto::Moto,
    proxy::{Fate, Proxy, REFUSAL, is_about_pack},
    s3::{is_sound, open, open_with, store},
};

fn discard(chunks: &S3Chunks, hash: ChunkHash) {
    chunks.remove(hash).unwrap();
    chunks.reclaim().unwrap();
}

fn is_shared(chunks: &S3Chunks) -> bool {
    chunks.problems().iter().any(|problem| problem.contains("another directory"))
}

/// A snapshot of a directory's disk, which has the directory's own birth time.
struct DiskSnapshot {
    claim: Vec<u8>,
    index: Arc<MemoryMetadata>,
}

impl DiskSnapshot {
    fn take(directory: &TempDir, index: &MemoryMetadata) -> Self {
        let (rows, copy) = (index.snapshot(), Arc::<MemoryMetadata>::default());
        let rows = rows.range(&[0], &[0xff; 64]).map(Result::unwrap);
        let rows = rows.map(|(key, value)| (key, Some(value))).collect();
        copy.commit(rows, Durability::Synced).unwrap();
        Self { claim: fs::read(directory.path().join("claim")).unwrap(), index: copy }
    }

    fn start(&self, moto: &Moto, directory: &TempDir) -> S3Chunks {
        fs::write(directory.path().join("claim"), &self.claim).unwrap();
        open_with(moto.address, directory.path(), &self.index).unwrap()
    }
}

#[test]
fn a_snapshot_of_the_disk_deletes_nothing_of_the_running_original() {
    let Some(moto) = Moto::start(None) else { return };
    for sign_of_life in ["restart", "deletion", "upload"] {
        moto.empty();
        let (directory, index) = (TempDir::new().unwrap(), Arc::default());
        let start = || open_with(moto.address, directory.path(), &index).unwrap();
        let mut original = start();
        let (kept, waste) = (store(&original, 1), store(&original, 2));
        let snapshot = DiskSnapshot::take(&directory, &index);
        match sign_of_life {
            "restart" => original = start(),
            "deletion" => discard(&original, waste),
            _ => _ = store(&original, 3),
        }
        let clone = snapshot.start(&moto, &directory);
        assert!(is_shared(&clone) && !clone.allows_sweep(), "after a {sign_of_life}");
        discard(&clone, kept);
        assert!(is_sound(&original, kept), "after a {sign_of_life}");
    }
}

#[test]
fn an_original_whose_claim_a_snapshot_has_retired_deletes_nothing_either() {
    let Some(moto) = Moto::start(None) else { return };
    let (directory, index) = (TempDir::new().unwrap(), Arc::default());
    let original = open_with(moto.address, directory.path(), &index).unwrap();
    let [first, second] = [1, 2].map(|number| store(&original, number));
    let clone = DiskSnapshot::take(&directory, &index).start(&moto, &directory);
    discard(&original, first);
    discard(&clone, second);
    assert!(is_sound(&clone, first) && is_sound(&original, second));
    assert!(is_shared(&clone) && is_shared(&original));
}

#[test]
fn packs_that_have_no_claim_belong_to_the_directory_that_had_the_volume() {
    let Some(moto) = Moto::start(None) else { return };
    let [original, restored] = [(); 2].map(|()| TempDir::new().unwrap());
    let hash = store(&open(moto.address, original.path()).unwrap(), 1);
    // Release one made no claims.
    let delete_claims = || moto.claims().iter().for_each(|key| moto.delete(key));
    delete_claims();
    fs::remove_file(original.path().join("claim")).unwrap();
    assert!(open(moto.address, original.path()).unwrap().allows_sweep());

    delete_claims();
    let restored = open(moto.address, restored.path()).unwrap();
    discard(&restored, hash);
    assert!(is_shared(&restored) && moto.sizes().len() == 1);
}

#[test]
fn a_directory_that_dies_at_any_step_does_not_take_itself_for_another() {
    let Some(moto) = Moto::start(None) else { return };
    let proxy = Proxy::start(moto.address);
    let (directory, index) = (TempDir::new().unwrap(), Arc::default());
    let start = || open_with(proxy.address, directory.path(), &index);
    let life = || {
        let (chunks, hash) = (start()?, ChunkHash::of(b"bytes"));
        chunks.put(hash, b"bytes")?;
        chunks.sync()?;
        chunks.remove(hash)?;
        chunks.reclaim()
    };
    let mut deaths = 0;
    // Each request arrives in one life without its reply, and fails to arrive in the life before.
    for last in 1.. {
        let mut count = 0;
        proxy.set(move |_| {
            count += 1;
            match count {
                _ if count < last => Fate::Pass,
                _ if count == last => Fate::PassAndRefuse,
                _ => REFUSAL,
            }
        });
        if life().is_ok() {
            break;
        }
        deaths += 1;
        proxy.set(|_| Fate::Pass);
        life().unwrap();
        assert_eq!((moto.sizes().len(), moto.claims().len()), (0, 1), "after request {last}");
    }
    assert!(deaths >= 8, "{deaths}");
}

#[test]
fn a_bucket_that_is_full_can_be_opened_and_shrinks() {
    let Some(moto) = Moto::start(None) else { return };
    let proxy = Proxy::start(moto.address);
    let (directory, index) = (TempDir::new().unwrap(), Arc::default());
    let start = || open_with(proxy.address, directory.path(), &index).unwrap();
    let hash = store(&start(), 1);
    proxy.set(|head| if head.starts_with("PUT") { REFUSAL } else { Fate::Pass });
    let chunks = start();
    assert!(chunks.allows_sweep() && chunks.problems().len() == 1);
    discard(&chunks, hash);
    assert!(moto.sizes().is_empty() && proxy.requests().iter().any(|head| is_about_pack(head)));
}
