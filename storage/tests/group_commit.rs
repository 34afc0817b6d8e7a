//! Many writers share one sync, and none is told of a success that was not its own.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use pawl_storage::{
    Error, Result,
    backend::{Batch, Durability, GroupCommit, MemoryMetadata, MetadataBackend, Snapshot},
};

#[derive(Default)]
struct Counting {
    inner: MemoryMetadata,
    syncs: AtomicUsize,
    failing: AtomicBool,
}

impl MetadataBackend for Counting {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.inner.snapshot()
    }

    fn commit(&self, batch: Batch, durability: Durability) -> Result<()> {
        if self.failing.load(Relaxed) {
            return Err(Error::Backend("failing".to_owned()));
        }
        self.syncs.fetch_add((durability == Durability::Synced).into(), Relaxed);
        self.inner.commit(batch, durability)
    }
}

fn row(key: u8, value: u8) -> Batch {
    [(vec![key], Some(vec![value].into()))].into()
}

#[test]
fn queued_batches_share_a_sync_and_keep_their_order() {
    let backend = Arc::new(Counting::default());
    let group = GroupCommit::new(backend.clone());
    let tickets =
        Vec::from_iter((0..10).map(|value| group.submit(row(0, value), Durability::Synced)));
    assert!(!group.is_durable(group.submit(Batch::new(), Durability::Synced)));
    tickets.into_iter().for_each(|ticket| group.wait(ticket).unwrap());
    assert_eq!(backend.syncs.load(Relaxed), 1);
    assert_eq!(backend.snapshot().get(&[0]).unwrap().unwrap(), [9][..]);
}

#[test]
fn a_failed_group_is_written_with_the_next() {
    let backend = Arc::new(Counting::default());
    let group = GroupCommit::new(backend.clone());
    let (first, second) =
        (group.submit(row(1, 1), Durability::Synced), group.submit(row(2, 2), Durability::Synced));
    backend.failing.store(true, Relaxed);
    assert!(group.wait(first).is_err());
    backend.failing.store(false, Relaxed);
    group.wait(group.submit(row(1, 3), Durability::Synced)).unwrap();
    assert!(group.is_durable(second));
    let values = [1, 2].map(|key| backend.snapshot().get(&[key]).unwrap().unwrap()[0]);
    assert_eq!(values, [3, 2]);
}

#[test]
fn a_buffered_batch_is_synced_only_along_with_one_that_asks_for_it() {
    let backend = Arc::new(Counting::default());
    let group = GroupCommit::new(backend.clone());
    let syncs_after = |ticket| group.wait(ticket).map(|()| backend.syncs.load(Relaxed)).unwrap();
    let buffered = group.submit(row(1, 1), Durability::Buffered);
    assert_eq!(syncs_after(buffered), 0);
    assert!(backend.snapshot().get(&[1]).unwrap().is_some());
    assert_eq!(syncs_after(buffered.synced()), 1);
    let _unawaited = group.submit(row(2, 2), Durability::Synced);
    assert_eq!(syncs_after(group.submit(row(3, 3), Durability::Buffered)), 2);
}
