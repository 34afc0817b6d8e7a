use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;

use super::{Batch, Durability, MetadataBackend, STALL_TIMEOUT};
use crate::{Error, Result};

/// Lets many threads share one sync.
///
/// Batches are queued in order without touching the disk. The first thread to wait commits everything queued so far, and later
/// threads find their work done. Every submitter waits, so the queue has at most one batch for each.
pub struct GroupCommit {
    backend: Arc<dyn MetadataBackend>,
    queue: Mutex<(Batch, Ticket)>,
    committing: Mutex<()>,
    written: AtomicU64,
    synced: AtomicU64,
}

/// Identifies one submitted batch, and all batches before it.
#[derive(Clone, Copy, Debug, Default)]
#[must_use = "nothing is written until a ticket is waited for"]
pub struct Ticket {
    /// The last batch that must be committed, and the last that must be synced.
    written: u64,
    synced: u64,
}

impl Ticket {
    /// A ticket for the same batches that also waits for their sync.
    pub fn synced(self) -> Self {
        Self { synced: self.written, ..self }
    }
}

impl GroupCommit {
    /// Commits to `backend`.
    pub fn new(backend: Arc<dyn MetadataBackend>) -> Self {
        Self {
            backend,
            queue: Mutex::default(),
            committing: Mutex::default(),
            written: AtomicU64::new(0),
            synced: AtomicU64::new(0),
        }
    }

    /// Queues `batch`. An empty batch gets the ticket of the last non-empty batch.
    pub fn submit(&self, batch: Batch, durability: Durability) -> Ticket {
        let (queued, ticket) = &mut *self.queue.lock();
        if !batch.is_empty() {
            queued.extend(batch);
            ticket.written += 1;
            if durability == Durability::Synced {
                *ticket = ticket.synced();
            }
        }
        *ticket
    }

    /// Whether [`wait`](Self::wait) would return at once.
    pub fn is_durable(&self, ticket: Ticket) -> bool {
        self.written.load(Ordering::Acquire) >= ticket.written && !self.needs_sync(ticket)
    }

    /// Whether [`wait`](Self::wait) would have to wait for the disk.
    pub fn needs_sync(&self, ticket: Ticket) -> bool {
        self.synced.load(Ordering::Acquire) < ticket.synced
    }

    /// Blocks until each of the ticket's batches is as durable as was asked.
    pub fn wait(&self, ticket: Ticket) -> Result<()> {
        let _committing = self.committing.try_lock_for(STALL_TIMEOUT).ok_or(Error::Stalled)?;
        if self.is_durable(ticket) {
            return Ok(());
        }
        let (mut batch, last) = {
            let (queued, last) = &mut *self.queue.lock();
            (std::mem::take(queued), *last)
        };
        let syncs = self.needs_sync(ticket);
        let durability = if syncs { Durability::Synced } else { Durability::Buffered };
        let result = self.backend.commit(batch.clone(), durability);
        if result.is_ok() {
            self.written.store(last.written, Ordering::Release);
            self.synced.fetch_max(if syncs { last.written } else { 0 }, Ordering::Release);
        } else {
            // Queue the group again, or its other submitters would mistake a later commit's success for their own.
            let (queued, _) = &mut *self.queue.lock();
            batch.append(queued);
            *queued = batch;
        }
        result
    }
}
