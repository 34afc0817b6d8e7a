//! The job that keeps a write to an open file from staying only in memory for more than a second.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use pawl_runtime::{Job, JobError};
use tokio::{task::JoinSet, time::sleep};

use crate::{Filesystem, mounts::Mounts};

/// How long the writes to a file that stays open may go unpublished.
const MAX_AGE: Duration = Duration::from_millis(700);
const INTERVAL: Duration = Duration::from_millis(50);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// A mount publishes in two queues, so that files which keep failing hold up no others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Queue {
    FirstAttempts,
    Retries,
}

/// Publishes the writes to files that stay open, and saves those that cannot be published in time.
pub struct Writeback {
    mounts: Arc<Mounts>,
    /// The mounts with unpublished writes. This keeps them alive until those are published, even after an unmount.
    dirty: Vec<Arc<Filesystem>>,
    /// A publication can wait for seconds, so each queue of each mount is worked on by a task of its own.
    tasks: JoinSet<(u64, Queue)>,
    busy: BTreeSet<(u64, Queue)>,
}

impl Writeback {
    pub fn new(mounts: Arc<Mounts>) -> Self {
        Self { mounts, dirty: Vec::new(), tasks: JoinSet::new(), busy: BTreeSet::new() }
    }

    fn start_publishing(&mut self, mount: &Arc<Filesystem>) {
        // Publishing blocks the program's writes to the file, so do not try while no replica can be reached.
        if mount.is_cut_off() {
            return mount.inodes.lock().mark_stuck(MAX_AGE);
        }
        for queue in [Queue::FirstAttempts, Queue::Retries] {
            let due = mount.inodes.lock().unpublished_where(|dirty| match queue {
                Queue::FirstAttempts => !dirty.stuck && dirty.since.elapsed() >= MAX_AGE,
                Queue::Retries => dirty.stuck,
            });
            if due.is_empty() || !self.busy.insert((mount.number, queue)) {
                continue;
            }
            let mount = mount.clone();
            self.tasks.spawn(async move {
                // A failure is logged and shown in the status, and is tried again.
                if mount.publish_each(due).await.is_err() && queue == Queue::Retries {
                    sleep(RETRY_INTERVAL).await;
                }
                (mount.number, queue)
            });
        }
    }
}

impl Job for Writeback {
    async fn round(&mut self) -> Result<Duration, JobError> {
        self.mounts.restore_saved_writes().await?;
        while let Some(finished) = self.tasks.try_join_next() {
            self.busy.remove(&finished?);
        }
        self.dirty = self.mounts.all();
        self.dirty.retain(|mount| mount.has_unpublished());
        self.mounts.restored.lock().retain(|mount| mount.has_unpublished());
        if self.dirty.is_empty() {
            self.mounts.writeback.wait().await;
            return Ok(Duration::ZERO);
        }
        for mount in self.dirty.clone() {
            self.start_publishing(&mount);
            mount.saved.save_overdue().await;
        }
        Ok(INTERVAL)
    }
}
