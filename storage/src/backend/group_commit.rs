use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;

use super::{Batch, Durability, MetadataBackend};
use crate::Result;

/// Lets many threads share one sync.
///
/// Batches are queued in order without touching the disk. Whoever waits first commits everything
/// queued so far, and those behind find their work done. Every submitter waits, so the queue is
/// no longer than there are submitters.
pub struct GroupCommit {
    backend: Arc<dyn MetadataBackend>,
    queue: Mutex<(Batch, Ticket)>,
    committing: Mutex<()>,
    durable: AtomicU64,
}

/// Stands for one submitted batch, and all before it.
#[derive(Clone, Copy, Debug, Default)]
#[must_use = "nothing is written until a ticket is waited for"]
pub struct Ticket(u64);

impl GroupCommit {
    /// Commits to `backend`.
    pub fn new(backend: Arc<dyn MetadataBackend>) -> Self {
        let (queue, committing, durable) = Default::default();
        Self { backend, queue, committing, durable }
    }

    /// Queues `batch`. An empty one gets the ticket of the last that was not.
    pub fn submit(&self, batch: Batch) -> Ticket {
        let (queued, ticket) = &mut *self.queue.lock();
        if !batch.is_empty() {
            queued.extend(batch);
            ticket.0 += 1;
        }
        *ticket
    }

    /// Whether [`wait`](Self::wait) would return at once.
    pub fn is_durable(&self, ticket: Ticket) -> bool {
        self.durable.load(Ordering::Acquire) >= ticket.0
    }

    /// Blocks until the ticket's batch would survive a power cut.
    pub fn wait(&self, ticket: Ticket) -> Result<()> {
        let _committing = self.committing.lock();
        if self.is_durable(ticket) {
            return Ok(());
        }
        let (mut batch, last) = {
            let (queued, last) = &mut *self.queue.lock();
            (std::mem::take(queued), *last)
        };
        let result = self.backend.commit(batch.clone(), Durability::Synced);
        if result.is_ok() {
            self.durable.store(last.0, Ordering::Release);
        } else {
            // The other submitters of this group must not take a later success for their own.
            let (queued, _) = &mut *self.queue.lock();
            batch.append(queued);
            *queued = batch;
        }
        result
    }
}
