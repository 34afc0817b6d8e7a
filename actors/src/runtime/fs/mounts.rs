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
use tokio::{sync::OnceCell, time::timeout};

use super::{Caller, Done, Filesystem, errno, file_locks::FileLocks, gate::Gate};
use crate::runtime::{
    Volume,
    tasks::{notifier::IDLE, supervisor::Job},
};

/// How long a node that is stopping waits for the requests under way, and for replicas to take their writes.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// The mounts of one volume on this node.
#[derive(Default)]
pub struct Mounts {
    all: Mutex<Vec<(Weak<Filesystem>, EntityName)>>,
    /// Those that hold the writes which an earlier start has saved. Nothing else keeps them.
    restored: Mutex<Vec<Arc<Filesystem>>>,
    pub(super) is_restored: OnceCell<()>,
    pub(super) locks: FileLocks,
    pub(super) gate: Gate,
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
        self.of(Some(entity)).iter().any(|mount| mount.is_stuck(object))
    }

    pub(super) fn keep_restored(&self, mounts: impl Iterator<Item = Arc<Filesystem>>) {
        self.restored.lock().extend(mounts);
    }

    /// Lets go of the restored mounts that have published everything.
    pub(super) fn release_restored(&self) {
        self.restored.lock().retain(|mount| mount.has_unpublished());
    }

    /// Refuses all further requests, also through mounts that were unmounted while in use. Then every write that has
    /// succeeded is published, or else saved for the next start.
    pub async fn close(&self) -> pawl_storage::Result<()> {
        self.gate.close();
        let mounts = self.all();
        let publish = async {
            self.gate.drained().await;
            let connected = mounts.iter().filter(|mount| !mount.is_cut_off());
            join_all(connected.map(|mount| mount.publish_all())).await;
        };
        timeout(STOP_GRACE, publish).await.ok();
        self.gate.cancel();
        self.gate.drained().await;
        self.restored.lock().clear();
        join_all(mounts.iter().map(|mount| mount.save_all())).await.into_iter().collect()
    }

    /// The number of files whose writes are saved, and wait to be published.
    pub fn saved_files(&self) -> usize {
        self.all().iter().map(|mount| mount.saved.count()).sum()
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
        self.restore_saved_writes().await.map_err(|error| errno::report(self, error))?;
        for mount in self.mounts.all() {
            // If this fails, so will the publishing of its bytes, which the status reports.
            mount.bear_all(Caller::default(), &[]).await.ok();
        }
        let mounts = self.mounts.of(entity);
        let published = join_all(mounts.iter().map(|mount| mount.publish_all())).await;
        self.delivery.hurry_posts().await;
        published.into_iter().collect()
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
