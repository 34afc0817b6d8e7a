//! The mounts of a volume, as the rest of a node sees them: a cache that can be ahead of the replicas, and behind them.

use std::{
    any::Any,
    ops::RangeInclusive,
    sync::{Arc, OnceLock, Weak},
};

use futures_util::future::BoxFuture;
use pawl_storage::model::{EntityName, LockMode, ObjectId};
use rustix::io::Errno;

use crate::outbox::delivery::Delivery;

/// A volume's mounts, which hold unpublished writes and answers that may have become stale. An `entity` of `None` means all.
pub trait FileCache: Any + Send + Sync {
    /// Publishes what `entity` has written.
    fn publish(self: Arc<Self>, entity: Option<&EntityName>) -> BoxFuture<'_, Result<(), Errno>>;

    /// Returns once nothing that is cached for `entity` is older than now.
    fn refresh(self: Arc<Self>, entity: Option<&EntityName>) -> BoxFuture<'_, ()>;

    /// Has the kernel hand over the pages that programs have changed through mappings.
    fn collect_mapped_pages(self: Arc<Self>) -> BoxFuture<'static, ()>;

    /// Like [`collect_mapped_pages`](Self::collect_mapped_pages), before the lock on a file passes on. That file's pages are
    /// dropped, which is quicker.
    fn collect_for_lock(
        self: Arc<Self>,
        locked: Option<ObjectId>,
    ) -> BoxFuture<'static, Result<(), Errno>>;

    /// Returns an `fcntl` lock on `object` that conflicts with one on `range`.
    fn test_lock(
        &self,
        object: ObjectId,
        mode: LockMode,
        range: RangeInclusive<u64>,
    ) -> Option<(LockMode, RangeInclusive<u64>)>;

    /// Like [`refresh`](Self::refresh) for all entities, and also covers the paths that are opened without being read.
    fn refresh_thoroughly(self: Arc<Self>) -> BoxFuture<'static, ()>;

    /// Whether `entity` has writes to `object` that could not be published.
    fn is_stuck(&self, entity: &EntityName, object: ObjectId) -> bool;

    /// The number of files whose writes could not be published.
    fn stuck_files(&self) -> usize;

    /// The number of files whose writes are saved, and wait to be published.
    fn saved_files(&self) -> usize;

    /// Refuses all further requests. Then every write that has succeeded is published, or else saved for the next start.
    fn close(self: Arc<Self>) -> BoxFuture<'static, pawl_storage::Result<()>>;
}

/// Where a volume's [`FileCache`] is registered.
pub(crate) struct Caches {
    registered: OnceLock<Weak<dyn FileCache>>,
    delivery: Arc<Delivery>,
}

impl Caches {
    pub fn new(delivery: Arc<Delivery>) -> Self {
        Self { registered: OnceLock::new(), delivery }
    }

    pub fn register(&self, cache: &Arc<dyn FileCache>) {
        assert!(self.registered.set(Arc::downgrade(cache)).is_ok(), "a volume has one cache");
    }

    /// The cache, until the node has stopped.
    pub fn get(&self) -> Option<Arc<dyn FileCache>> {
        self.registered.get()?.upgrade()
    }

    /// Publishes what `entity` or everyone has written, and gives the local replica a moment to take all write-behind entries.
    pub async fn publish(&self, entity: Option<&EntityName>) -> Result<(), Errno> {
        let Some(cache) = self.get() else { return Ok(()) };
        let published = cache.publish(entity).await;
        self.delivery.flush_write_behind().await;
        published
    }

    /// Publishes what everyone has written, through mappings too.
    pub async fn publish_with_mappings(&self) -> Result<(), Errno> {
        if let Some(cache) = self.get() {
            cache.collect_mapped_pages().await;
        }
        self.publish(None).await
    }

    /// Publishes what everyone has written, before the lock on the file `locked` passes on.
    pub async fn publish_for_lock(&self, locked: Option<ObjectId>) -> Result<(), Errno> {
        if let Some(cache) = self.get() {
            cache.collect_for_lock(locked).await?;
        }
        self.publish(None).await
    }

    /// See [`FileCache::refresh_thoroughly`].
    pub async fn refresh_thoroughly(&self) {
        if let Some(cache) = self.get() {
            cache.refresh_thoroughly().await;
        }
    }

    /// See [`FileCache::refresh`].
    pub async fn refresh(&self, entity: Option<&EntityName>) {
        if let Some(cache) = self.get() {
            cache.refresh(entity).await;
        }
    }

    pub fn saved_files(&self) -> usize {
        self.get().map_or(0, |cache| cache.saved_files())
    }
}
