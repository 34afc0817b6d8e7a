//! A mounted volume, together with those that are grafted into it.
//!
//! Each has a [`Filesystem`] of its own, from the first lookup of its graft point until the mount ends.
//! Its root takes the number of the graft point, and its other numbers are mixed with that.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::RwLock;
use pawl_runtime::{AccessError, Volumes};
use pawl_storage::model::{Kind, VolumeName};
use tracing::warn;

use crate::{Caller, Errno, Filesystem, InodeId, Invalidate, Named, Result, mounts::Mounts};

/// The most graft points that one mount can enter.
const MAX_GRAFTS: usize = 1024;

/// Everything under one mount point.
pub struct Namespace {
    volumes: Arc<Volumes>,
    top: Part,
    grafted: RwLock<Vec<Part>>,
    invalidate: Arc<OnceLock<Invalidate>>,
}

#[derive(Clone)]
struct Part {
    filesystem: Arc<Filesystem>,
    /// The volumes from the top down to this one.
    outer_volumes: Arc<[VolumeName]>,
}

impl Namespace {
    /// Makes a namespace with `top` at its root. Grafted volumes are looked for in `volumes`.
    pub fn new(top: Arc<Filesystem>, volumes: Arc<Volumes>) -> Arc<Self> {
        let top = Part { outer_volumes: [top.backend.name().clone()].into(), filesystem: top };
        let namespace =
            Self { volumes, top, grafted: RwLock::default(), invalidate: Arc::default() };
        namespace.connect(&namespace.top.filesystem);
        Arc::new(namespace)
    }

    /// Sets the callback that makes the kernel drop an inode's cached attributes. It must not block.
    pub fn on_invalidation(&self, invalidate: impl Fn(InodeId) + Send + Sync + 'static) {
        self.invalidate.get_or_init(|| Box::new(invalidate));
    }

    /// The file system that `id` belongs to.
    pub fn of(&self, id: InodeId) -> Arc<Filesystem> {
        self.part(id).filesystem
    }

    /// The file system that both inodes belong to, or `EXDEV` if they are in different volumes.
    pub fn of_both(&self, one: InodeId, other: InodeId) -> Result<Arc<Filesystem>> {
        let filesystem = self.of(one);
        if filesystem.number == self.of(other).number { Ok(filesystem) } else { Err(Errno::XDEV) }
    }

    /// Like [`Filesystem::lookup`], and a graft point stands for the root of its volume.
    pub async fn lookup(&self, caller: Caller, directory: InodeId, name: &[u8]) -> Result<Named> {
        let outer = self.part(directory);
        let named = outer.filesystem.lookup(caller, directory, name).await?;
        if named.stat.kind != Kind::Graft {
            return Ok(named);
        }
        let root = InodeId(named.stat.number);
        let inner = self.enter(&outer, named.inode, root).await?;
        // Only a lookup can tell that the graft point has gone, so its name gets no lease.
        Ok(Named { inode: root, stat: inner.stat(caller, root).await?.0, lease: Duration::ZERO })
    }

    /// Publishes every change.
    pub async fn publish_all(&self) -> Result {
        let filesystems = self.filesystems();
        join_all(filesystems.iter().map(|it| it.publish_all())).await.into_iter().collect()
    }

    /// Publishes every change, or else saves it to be published when it can be.
    pub async fn store_all(&self) -> Result<(), AccessError> {
        // A transaction's writes end with the transaction.
        if self.top.filesystem.access.transaction.is_some() {
            return Ok(());
        }
        let store = async |filesystem: Arc<Filesystem>| {
            if !filesystem.is_cut_off() && filesystem.publish_all().await.is_ok() {
                return Ok(());
            }
            filesystem.save_all().await
        };
        let stored = join_all(self.filesystems().into_iter().map(store)).await;
        Ok(stored.into_iter().collect::<Result<(), _>>()?)
    }

    /// Keeps the namespace alive until the kernel has `disconnected` and the changes are stored, or the node stops.
    pub async fn keep_until(self: Arc<Self>, disconnected: impl Future) {
        let end = async {
            disconnected.await;
            if let Err(error) = self.store_all().await {
                warn!("a mount has ended with writes that are only in memory: {error}");
            }
        };
        tokio::select! {
            () = end => {}
            () = self.top.filesystem.mounts.gate.cancelled() => {}
        }
    }

    fn filesystems(&self) -> Vec<Arc<Filesystem>> {
        self.grafted.read().iter().chain([&self.top]).map(|part| part.filesystem.clone()).collect()
    }

    fn part(&self, id: InodeId) -> Part {
        let grafted = self.grafted.read();
        // Search from the end, because an outer volume also has the number of an inner volume's root.
        let part = grafted.iter().rfind(|part| part.filesystem.inodes.lock().is_taken(id));
        part.unwrap_or(&self.top).clone()
    }

    async fn enter(&self, outer: &Part, point: InodeId, root: InodeId) -> Result<Arc<Filesystem>> {
        let find = |parts: &[Part]| {
            parts.iter().map(|it| &it.filesystem).find(|it| it.numbering.0 == root).cloned()
        };
        if let Some(inner) = find(&self.grafted.read()) {
            return Ok(inner);
        }
        let Filesystem { access, mounter, .. } = &*outer.filesystem;
        let errno = |error: AccessError| outer.filesystem.errno(error);
        let name = outer.filesystem.inode(point)?.shown.content.volume().ok_or(Errno::IO)?;
        let entered = self.volumes.enter(access, name.clone(), &outer.outer_volumes).await;
        let volume = entered.map_err(errno)?;
        let mut grafted = self.grafted.write();
        if let Some(inner) = find(&grafted) {
            return Ok(inner);
        } else if grafted.len() >= MAX_GRAFTS {
            warn!(
                "a mount has entered {MAX_GRAFTS} graft points, and must be mounted again to enter {name}"
            );
            return Err(Errno::NFILE);
        }
        let mounts = Mounts::of_volume(&volume).map_err(errno)?;
        let access = mounts.backend.adapt(access);
        mounts.backend.require_terms(&access).map_err(errno)?;
        let filesystem = Filesystem::start(mounts, access, *mounter, root);
        self.connect(&filesystem);
        let outer_volumes = outer.outer_volumes.iter().cloned().chain([name]).collect();
        grafted.push(Part { filesystem: filesystem.clone(), outer_volumes });
        Ok(filesystem)
    }

    fn connect(&self, filesystem: &Filesystem) {
        let invalidate = self.invalidate.clone();
        filesystem.on_invalidation(move |id| {
            if let Some(invalidate) = invalidate.get() {
                invalidate(id);
            }
        });
    }
}
