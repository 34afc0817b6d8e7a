//! The job that keeps a write to an open file from staying only in memory for more than a second.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use ractor::ActorProcessingErr;
use tokio::{task::JoinSet, time::sleep};

use super::Filesystem;
use crate::runtime::{Volume, tasks::supervisor::Job};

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
    volume: Arc<Volume>,
    /// The mounts with such writes. They stay until those are published, even if they are unmounted.
    dirty: Vec<Arc<Filesystem>>,
    /// A publication can wait for seconds, so each queue of each mount is worked on by a task of its own.
    tasks: JoinSet<(u64, Queue)>,
    busy: BTreeSet<(u64, Queue)>,
}

impl Writeback {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, dirty: Vec::new(), tasks: JoinSet::new(), busy: BTreeSet::new() }
    }

    fn start_publishing(&mut self, mount: &Arc<Filesystem>) {
        // A program's writes to a file wait while it is being published, which would be in vain.
        if mount.is_cut_off() {
            return mount.inodes.lock().mark_stuck(MAX_AGE);
        }
        for queue in [Queue::FirstAttempts, Queue::Retries] {
            let due = mount.unpublished(|dirt| match queue {
                Queue::FirstAttempts => !dirt.stuck && dirt.since.elapsed() >= MAX_AGE,
                Queue::Retries => dirt.stuck,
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
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        self.volume.restore_saved_writes().await?;
        while let Some(finished) = self.tasks.try_join_next() {
            self.busy.remove(&finished?);
        }
        self.dirty = self.volume.mounts.all();
        self.dirty.retain(|mount| mount.has_unpublished());
        self.volume.mounts.release_restored();
        if self.dirty.is_empty() {
            self.volume.notifiers.writeback.wait().await;
            return Ok(Duration::ZERO);
        }
        for mount in self.dirty.clone() {
            self.start_publishing(&mount);
            mount.save_overdue().await;
        }
        Ok(INTERVAL)
    }
}
