//! fjall's journal, torn by a power cut or changed afterwards.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{fs, path::Path};

use pawl_storage::{
    Error,
    backend::{Batch, Durability, FjallMetadata, MetadataBackend},
};

const COMMITS: u8 = 4;

/// Makes commits of two rows each, the first `synced` of which are. Gives the journal, without the zeros at its end.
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
    let mut journal = Vec::from(&fs::read(path.join("0.jnl")).unwrap()[..4096]);
    while journal.pop_if(|byte| *byte == 0).is_some() {}
    journal
}

/// How many of the commits `backend` shows. It must show none in part.
fn commits(backend: &FjallMetadata) -> u8 {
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
fn a_flipped_bit_in_a_commit_that_was_synced_is_reported_or_harmless() {
    let directory = tempfile::tempdir().unwrap();
    let (whole, mut reported) = (write(directory.path(), COMMITS), 0);
    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 1 << (at % 8);
        fs::write(directory.path().join("0.jnl"), changed).unwrap();
        match FjallMetadata::open(directory.path()) {
            Err(Error::Damaged(_)) => reported += 1,
            opened => assert_eq!(commits(&opened.unwrap()), COMMITS, "{at}"),
        }
    }
    assert!(reported > whole.len() * 9 / 10);
    assert!(
        (1..COMMITS).contains(&commits(&FjallMetadata::open_remains(directory.path()).unwrap()))
    );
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
