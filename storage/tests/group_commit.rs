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
    let tickets = Vec::from_iter((0..10).map(|value| group.submit(row(0, value))));
    assert!(!group.is_durable(group.submit(Batch::new())));
    tickets.into_iter().for_each(|ticket| group.wait(ticket).unwrap());
    assert_eq!(backend.syncs.load(Relaxed), 1);
    assert_eq!(backend.snapshot().get(&[0]).unwrap().unwrap(), [9][..]);
}

#[test]
fn a_failed_group_is_written_with_the_next() {
    let backend = Arc::new(Counting::default());
    let group = GroupCommit::new(backend.clone());
    let (first, second) = (group.submit(row(1, 1)), group.submit(row(2, 2)));
    backend.failing.store(true, Relaxed);
    assert!(group.wait(first).is_err());
    backend.failing.store(false, Relaxed);
    group.wait(group.submit(row(1, 3))).unwrap();
    assert!(group.is_durable(second));
    let values = [1, 2].map(|key| backend.snapshot().get(&[key]).unwrap().unwrap()[0]);
    assert_eq!(values, [3, 2]);
}
