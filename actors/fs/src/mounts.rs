//! What all mounts of one volume share, and what the rest of the node sees of them.

use std::{
    any::Any,
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use pawl_protocol::{message::Refusal, planted::Bug};
use pawl_runtime::{AccessError, FileCache, MountBackend, Notifier, Volume};
use pawl_storage::model::{EntityName, LockMode, ObjectId};
use tokio::{sync::OnceCell, time::timeout};

use crate::{
    Caller, Filesystem, Result, errno, gate::Gate, handover, inode::Inode, lock_table::FileLocks,
    mappings, saved::RestoredFile,
};

/// How long a node that is stopping waits for the requests under way, and for replicas to take their writes.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// The mounts of one volume on this node.
pub struct Mounts {
    pub backend: Arc<MountBackend>,
    /// Notified when a mount has a write to publish.
    pub writeback: Notifier,
    /// Notified when a file is opened in a way that allows a mapping to change it.
    pub mappable: Notifier,
    all: Mutex<Vec<(Weak<Filesystem>, EntityName)>>,
    /// The mounts that hold writes saved by an earlier run of the node. Nothing else keeps them alive.
    pub restored: Mutex<Vec<Arc<Filesystem>>>,
    /// Where each of those files is, by the number that it was saved under.
    pub restored_files: Mutex<BTreeMap<u64, RestoredFile>>,
    pub is_restored: OnceCell<()>,
    pub locks: FileLocks,
    pub gate: Gate,
}

impl Mounts {
    pub fn new(backend: MountBackend) -> Self {
        Self {
            backend: Arc::new(backend),
            writeback: Notifier::default(),
            mappable: Notifier::default(),
            restored_files: Mutex::default(),
            all: Mutex::default(),
            restored: Mutex::default(),
            is_restored: OnceCell::new(),
            locks: FileLocks::default(),
            gate: Gate::default(),
        }
    }

    /// The mounts of `volume`, unless its node has stopped.
    pub fn of_volume(volume: &Volume) -> Result<Arc<Self>, AccessError> {
        let cache = volume.file_cache().map(|cache| cache as Arc<dyn Any + Send + Sync>);
        cache.and_then(|cache| cache.downcast().ok()).ok_or(AccessError::Local(Refusal::NoReplica))
    }

    pub fn add(&self, mount: &Arc<Filesystem>) {
        self.all.lock().push((Arc::downgrade(mount), mount.access.entity.clone()));
        self.all().iter().for_each(|mount| mount.invalidate_all());
    }

    pub fn all(&self) -> Vec<Arc<Filesystem>> {
        let mut all = self.all.lock();
        all.retain(|(mount, _)| mount.strong_count() > 0);
        all.iter().filter_map(|(mount, _)| mount.upgrade()).collect()
    }

    /// The mounts of `entity`, or all.
    pub fn of(&self, entity: Option<&EntityName>) -> Vec<Arc<Filesystem>> {
        let mut mounts = self.all();
        mounts.retain(|mount| entity.is_none_or(|entity| *entity == mount.access.entity));
        mounts
    }

    pub fn count(&self) -> usize {
        self.all.lock().iter().filter(|(mount, _)| mount.strong_count() > 0).count()
    }

    /// Whether two mounts have the same entity. Then either one's cache may be older than what the other has shown.
    pub fn has_duplicate_entity(&self) -> bool {
        let all = self.all.lock();
        let mut entities = BTreeSet::new();
        all.iter().any(|(mount, entity)| mount.strong_count() > 0 && !entities.insert(entity))
    }
}

impl FileCache for Mounts {
    fn publish(self: Arc<Self>, entity: Option<&EntityName>) -> BoxFuture<'_, Result> {
        Box::pin(async move {
            let restored = self.restore_saved_writes().await;
            restored.map_err(|error| errno::report(&self.backend, error))?;
            for mount in self.all() {
                // If this fails, publishing the file's bytes will fail too, and the status reports that.
                mount.publish_creates(Caller::default(), &[]).await.ok();
            }
            let mounts = self.of(entity);
            join_all(mounts.iter().map(|mount| mount.publish_all())).await.into_iter().collect()
        })
    }

    fn refresh(self: Arc<Self>, entity: Option<&EntityName>) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            for mount in self.of(entity) {
                mount.invalidate_all();
                mount.await_transit().await;
                let open = Vec::from_iter(mount.inodes.lock().open.iter().copied());
                mount.await_expiry_of_open(open).await;
            }
        })
    }

    fn collect_mapped_pages(self: Arc<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move { mappings::collect_from(self.all()).await })
    }

    fn collect_for_lock(self: Arc<Self>, locked: Option<ObjectId>) -> BoxFuture<'static, Result> {
        Box::pin(mappings::collect_for_lock(self.all(), locked))
    }

    fn test_lock(
        &self,
        object: ObjectId,
        mode: LockMode,
        range: RangeInclusive<u64>,
    ) -> Option<(LockMode, RangeInclusive<u64>)> {
        self.locks.test(object, mode, range)
    }

    /// The kernel asks nothing about a cached directory that is opened with `O_PATH`, as `cp` opens its target. Nor does it
    /// ask before it gives `ENOTDIR` for a path through a cached file.
    fn refresh_thoroughly(self: Arc<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            self.clone().refresh(None).await;
            for mount in self.all() {
                let is_cached = |(_, inode): &(_, &Inode)| inode.live_name_lease().is_some();
                let cached =
                    Vec::from_iter(mount.inodes.lock().all().filter(is_cached).map(|(id, _)| id));
                mount.await_expiry_of(cached).await;
            }
        })
    }

    fn is_stuck(&self, entity: &EntityName, object: ObjectId) -> bool {
        self.of(Some(entity)).iter().any(|mount| mount.is_stuck(object))
    }

    fn stuck_files(&self) -> usize {
        let stuck = |mount: &Arc<Filesystem>| mount.inodes.lock().unpublished_where(|it| it.stuck);
        self.all().iter().map(|mount| stuck(mount).len()).sum()
    }

    fn saved_files(&self) -> usize {
        self.all().iter().map(|mount| mount.saved.count()).sum()
    }

    /// This covers the mounts that were unmounted while in use, too.
    fn close(self: Arc<Self>) -> BoxFuture<'static, pawl_storage::Result<()>> {
        Box::pin(async move {
            self.gate.close();
            let mounts = if Bug::StopWithoutStoring.is_planted() { Vec::new() } else { self.all() };
            let publish = async {
                self.gate.drained().await;
                let connected = mounts.iter().filter(|mount| !mount.is_cut_off());
                join_all(connected.map(|mount| mount.publish_all())).await;
            };
            timeout(STOP_GRACE, publish).await.ok();
            self.gate.cancel();
            self.gate.drained().await;
            self.restored.lock().clear();
            let saved = join_all(mounts.iter().map(|mount| mount.save_all())).await;
            join_all(mounts.iter().map(|mount| handover::hand_over(mount))).await;
            saved.into_iter().collect()
        })
    }
}
