//! What the rest of a node owes to the mounts of a volume.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pawl_storage::model::{EntityName, ObjectId};
use ractor::ActorProcessingErr;
use tokio::time::{sleep, timeout};

use super::{Caller, Done, Filesystem, file_locks::FileLocks, inode::Identity};
use crate::runtime::{
    Volume,
    tasks::{bell::IDLE, supervisor::Job},
};

/// How long the writes to a file that stays open may go unpublished.
const MAX_AGE: Duration = Duration::from_millis(750);
const WRITEBACK_INTERVAL: Duration = Duration::from_millis(250);

/// The mounts of one volume on this node.
#[derive(Default)]
pub struct Mounts {
    all: Mutex<Vec<(Weak<Filesystem>, EntityName)>>,
    pub(super) locks: FileLocks,
}

impl Mounts {
    pub(super) fn add(&self, mount: &Arc<Filesystem>) {
        self.all.lock().push((Arc::downgrade(mount), mount.access.entity.clone()));
        self.all().iter().for_each(|mount| mount.revoke());
    }

    pub(super) fn all(&self) -> Vec<Arc<Filesystem>> {
        let mut all = self.all.lock();
        all.retain(|(mount, _)| mount.strong_count() > 0);
        all.iter().filter_map(|(mount, _)| mount.upgrade()).collect()
    }

    /// The mounts of `entity`, or all.
    pub(super) fn of(&self, entity: Option<&EntityName>) -> Vec<Arc<Filesystem>> {
        let mut mounts = self.all();
        mounts.retain(|mount| entity.is_none_or(|entity| *entity == mount.access.entity));
        mounts
    }

    /// Whether `entity` has writes to `object` that could not be published.
    pub fn is_stuck(&self, entity: &EntityName, object: ObjectId) -> bool {
        self.of(Some(entity)).iter().any(|mount| {
            let inodes = mount.inodes.lock();
            let all = Vec::from_iter(inodes.all_of(Identity::of(object)));
            inodes.unpublished().any(|(id, dirt)| dirt.stuck && all.contains(&id))
        })
    }

    pub(super) fn count(&self) -> usize {
        self.all.lock().iter().filter(|(mount, _)| mount.strong_count() > 0).count()
    }

    /// Whether two are one entity. Then what either has cached may be older than the other has shown.
    pub(super) fn has_twins(&self) -> bool {
        let (all, mut entities) = (self.all.lock(), BTreeSet::new());
        all.iter().any(|(mount, entity)| mount.strong_count() > 0 && !entities.insert(entity))
    }

    /// Returns once no kernel cache of the mounts of `entity`, or of any, is older than now.
    pub async fn refresh(&self, entity: Option<&EntityName>) {
        for mount in self.of(entity) {
            mount.revoke();
            mount.outlast_transit().await;
            let open = Vec::from_iter(mount.inodes.lock().open.iter().copied());
            mount.outlast_open(open).await;
        }
    }

    /// The number of files whose writes could not be published.
    pub fn stuck_files(&self) -> usize {
        let stuck = |mount: &Arc<Filesystem>| {
            mount.inodes.lock().unpublished().filter(|(_, dirt)| dirt.stuck).count()
        };
        self.all().iter().map(stuck).sum()
    }
}

impl Volume {
    /// Publishes what has been written through the mounts of `entity`, or through all, and gives the
    /// local replica a moment to take what any has posted.
    pub(crate) async fn publish(&self, entity: Option<&EntityName>) -> Done {
        for mount in self.mounts.all() {
            // If this fails, so will the publishing of its bytes, which the status reports.
            mount.bear_all(Caller::default(), &[]).await.ok();
        }
        let mounts = self.mounts.of(entity);
        let published =
            join_all(mounts.iter().map(|mount| mount.publish_all(Duration::ZERO))).await;
        self.hurry_posts().await;
        published.into_iter().collect()
    }
}

/// Publishes the writes to files that stay open, and those that could not be published before.
pub struct Writeback {
    volume: Arc<Volume>,
    /// The mounts with such writes. They stay until those are published, even if they are unmounted.
    dirty: Vec<Arc<Filesystem>>,
}

impl Writeback {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, dirty: Vec::new() }
    }
}

impl Job for Writeback {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let mounts = &self.volume.mounts;
        self.dirty = mounts.all();
        self.dirty.retain(|mount| mount.inodes.lock().unpublished().next().is_some());
        if self.dirty.is_empty() {
            self.volume.bells.writeback.wait().await;
        } else {
            sleep(WRITEBACK_INTERVAL).await;
            // A failure is logged and shown in the status, and the next round tries again.
            join_all(self.dirty.iter().map(|mount| mount.publish_all(MAX_AGE))).await;
        }
        Ok(Duration::ZERO)
    }
}

/// Takes back what the kernel has cached when the local replica gets other nodes' updates.
pub struct Revoker(pub Arc<Volume>);

impl Job for Revoker {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let mut news = self.0.server.replica.subscribe();
        self.0.mounts.all().iter().for_each(|mount| mount.notice_arrivals());
        timeout(IDLE, news.changed()).await.ok();
        Ok(Duration::ZERO)
    }
}
