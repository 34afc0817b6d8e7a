//! fjall's journal, torn by a power cut or changed afterwards.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{fs, path::Path};

use pawl_storage::{
    Error,
    backend::{Batch, Durability, FjallMetadata, MemoryMetadata, MetadataBackend, RecoveredStore},
};

const COMMITS: u8 = 4;

/// Makes commits of two rows each, the first `synced` of which are. Gives the journal.
fn write(path: &Path, synced: u8) -> Vec<u8> {
    let backend = FjallMetadata::open(path).unwrap();
    for number in 0..COMMITS {
        let batch =
            Batch::from([b"a", b"b"].map(|key| (key.to_vec(), Some(vec![number + 1; 8].into()))));
        backend
            .commit(batch, if number < synced { Durability::Synced } else { Durability::Buffered })
            .unwrap();
    }
    drop(backend);
    fs::read(path.join("0.jnl")).unwrap()
}

/// How many of the commits `backend` shows. It must show none in part.
fn commits(backend: &dyn MetadataBackend) -> u8 {
    let [a, b] = [b"a", b"b"].map(|key| backend.snapshot().get(key).unwrap());
    assert_eq!(a, b);
    a.map_or(0, |value| value[0])
}

#[test]
fn whatever_a_power_cut_does_to_commits_that_were_not_synced_the_rest_opens() {
    let directory = tempfile::tempdir().unwrap();
    let whole = write(directory.path(), 2);
    for at in (whole.len() / 2..whole.len()).step_by(3) {
        let mut holed = whole.clone();
        holed[at..whole.len().min(at + 16)].fill(0);
        for torn in [&whole[..at], &holed] {
            fs::write(directory.path().join("0.jnl"), torn).unwrap();
            assert!(commits(&FjallMetadata::open(directory.path()).unwrap()) >= 2, "{at}");
        }
    }
}

#[test]
fn a_flipped_bit_in_a_commit_that_was_synced_is_reported_or_harmless_and_is_corrected() {
    let directory = tempfile::tempdir().unwrap();
    let (whole, mut reported) = (write(directory.path(), COMMITS), 0);
    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 1 << (at % 8);
        fs::write(directory.path().join("0.jnl"), changed).unwrap();
        let remains = RecoveredStore::read(directory.path(), &MemoryMetadata::default()).unwrap();
        assert_eq!(commits(&remains), COMMITS, "{at}");
        match FjallMetadata::open(directory.path()) {
            Err(Error::Damaged(_)) => reported += 1,
            opened => assert_eq!(commits(&opened.unwrap()), COMMITS, "{at}"),
        }
    }
    assert!(reported > whole.len() * 9 / 10);
}

#[test]
fn a_flaw_at_the_start_of_an_emptied_journal_is_cut_off_only_if_nothing_there_was_synced() {
    for durability in [Durability::Buffered, Durability::Synced] {
        let directory = tempfile::tempdir().unwrap();
        let journal = directory.path().join("0.jnl");
        write(directory.path(), COMMITS);
        let backend = FjallMetadata::open(directory.path()).unwrap();
        backend.rewrite().unwrap();
        backend.commit([(b"c".to_vec(), Some("1".into()))].into(), durability).unwrap();
        drop(backend);
        let mut bytes = fs::read(&journal).unwrap();
        bytes[0] = 0;
        fs::write(&journal, &bytes).unwrap();
        match (durability, FjallMetadata::open(directory.path())) {
            (Durability::Buffered, opened) => assert_eq!(commits(&opened.unwrap()), COMMITS),
            (Durability::Synced, opened) => {
                assert!(matches!(opened, Err(Error::Damaged(_))));
                assert_eq!(fs::read(&journal).unwrap(), bytes);
            }
        }
    }
}

#[test]
fn the_remains_of_a_journal_end_before_a_commit_that_is_lost() {
    let directory = tempfile::tempdir().unwrap();
    let whole = write(directory.path(), COMMITS);
    let commit = whole.len() / usize::from(COMMITS);
    for lost in 0..COMMITS {
        let mut changed = whole.clone();
        changed[usize::from(lost) * commit + 20..][..16].fill(0xff);
        fs::write(directory.path().join("0.jnl"), changed).unwrap();
        let remains = RecoveredStore::read(directory.path(), &MemoryMetadata::default()).unwrap();
        assert_eq!((commits(&remains), remains.is_whole()), (lost, false));
    }
}

#[test]
fn the_journal_is_emptied_long_before_fjall_would_and_no_commit_is_lost() {
    let directory = tempfile::tempdir().unwrap();
    let journal = directory.path().join("0.jnl");
    let backend = FjallMetadata::open(directory.path()).unwrap();
    for number in 0..80 {
        let row = (vec![number], Some(vec![number; 1 << 20].into()));
        backend.commit([row].into(), Durability::Synced).unwrap();
        assert!(fs::metadata(&journal).unwrap().len() < 34 << 20);
    }
    drop(backend);
    let snapshot = FjallMetadata::open(directory.path()).unwrap().snapshot();
    let rows = snapshot.range(&[0], &[80]).map(|row| row.unwrap().1[0]);
    assert!(rows.eq(0..80));
}

#[test]
fn a_journal_that_has_lost_whole_commits_is_reported() {
    let directory = tempfile::tempdir().unwrap();
    let whole = write(directory.path(), COMMITS);
    let commit = whole.len() / usize::from(COMMITS);
    for left in [&[][..], &[0; 4096], &whole[..commit], &whole[..whole.len() - commit]] {
        fs::write(directory.path().join("0.jnl"), left).unwrap();
        assert!(
            matches!(FjallMetadata::open(directory.path()), Err(Error::Damaged(_))),
            "{}",
            left.len()
        );
    }
}
