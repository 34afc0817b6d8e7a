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
use pawl_storage::model::{Kind, VolumeName};
use tracing::warn;

use super::{Caller, Done, Errno, Filesystem, InodeId, Invalidate, Named, inode::Numbering};
use crate::runtime::{Access, AccessError};

/// The most graft points that one mount can enter.
const MAX_GRAFTS: usize = 1024;

/// Everything under one mount point.
pub struct Namespace {
    top: Part,
    grafted: RwLock<Vec<Part>>,
    invalidate: Arc<OnceLock<Invalidate>>,
}

#[derive(Clone)]
struct Part {
    filesystem: Arc<Filesystem>,
    /// The volumes from the top down to this one.
    way: Arc<[VolumeName]>,
}

impl Namespace {
    /// Begins at `top`.
    pub fn new(top: Arc<Filesystem>) -> Arc<Self> {
        let top = Part { way: [top.volume.name.clone()].into(), filesystem: top };
        let namespace = Self { top, grafted: RwLock::default(), invalidate: Arc::default() };
        namespace.connect(&namespace.top.filesystem);
        Arc::new(namespace)
    }

    /// Says how to make the kernel drop the attributes that it has of an inode.
    pub fn on_invalidation(&self, invalidate: impl Fn(InodeId) + Send + Sync + 'static) {
        self.invalidate.get_or_init(|| Box::new(invalidate));
    }

    /// The file system that `id` belongs to.
    pub fn of(&self, id: InodeId) -> Arc<Filesystem> {
        self.part(id).filesystem
    }

    /// The same, for a call that cannot cross from one volume to another.
    pub fn of_both(&self, one: InodeId, other: InodeId) -> Done<Arc<Filesystem>> {
        Some(self.of(one)).filter(|it| it.number == self.of(other).number).ok_or(Errno::XDEV)
    }

    /// Like [`Filesystem::lookup`], and a graft point stands for the root of its volume.
    pub async fn lookup(&self, caller: Caller, directory: InodeId, name: &[u8]) -> Done<Named> {
        let outer = self.part(directory);
        let named = outer.filesystem.lookup(caller, directory, name).await?;
        if named.stat.kind != Kind::Graft {
            return Ok(named);
        }
        let root = InodeId(named.stat.number);
        let inner = self.enter(&outer, named.inode, root).await?;
        // Only a lookup can tell that the graft point has gone, so its name is not granted.
        Ok(Named { inode: root, stat: inner.stat(caller, root).await?.0, lease: Duration::ZERO })
    }

    /// Publishes every change.
    pub async fn publish_all(&self) -> Done {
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

    /// Keeps it until the kernel has `disconnected` and its changes are stored, or until the node stops.
    pub async fn keep_until(self: Arc<Self>, disconnected: impl Future) {
        let end = async {
            disconnected.await;
            if let Err(error) = self.store_all().await {
                warn!("a mount has ended with writes that are only in memory: {error}");
            }
        };
        tokio::select! {
            () = end => {}
            () = self.top.filesystem.volume.mounts.gate.cancelled() => {}
        }
    }

    fn filesystems(&self) -> Vec<Arc<Filesystem>> {
        self.grafted.read().iter().chain([&self.top]).map(|part| part.filesystem.clone()).collect()
    }

    fn part(&self, id: InodeId) -> Part {
        let grafted = self.grafted.read();
        // The last first, because an outer volume has the number of an inner one's root too.
        grafted
            .iter()
            .rfind(|part| part.filesystem.inodes.lock().is_taken(id))
            .unwrap_or(&self.top)
            .clone()
    }

    async fn enter(&self, outer: &Part, point: InodeId, root: InodeId) -> Done<Arc<Filesystem>> {
        let find = |parts: &[Part]| {
            parts.iter().map(|it| &it.filesystem).find(|it| it.numbering.0 == root).cloned()
        };
        if let Some(inner) = find(&self.grafted.read()) {
            return Ok(inner);
        }
        let Filesystem { volume, access, mounter, inodes, .. } = &*outer.filesystem;
        let name = inodes.lock().get(point)?.shown.content.volume().ok_or(Errno::IO)?;
        let volume = volume
            .enter(access, name.clone(), &outer.way)
            .await
            .map_err(|error| outer.filesystem.errno(error))?;
        let mut grafted = self.grafted.write();
        if let Some(inner) = find(&grafted) {
            return Ok(inner);
        } else if grafted.len() >= MAX_GRAFTS {
            warn!(
                "a mount has entered {MAX_GRAFTS} graft points, and must be mounted again to enter {name}"
            );
            return Err(Errno::NFILE);
        }
        let replica = access.replica.clone().filter(|_| volume.router.usable(access).is_ok());
        let copies = access.copies.filter(|_| volume.delivery.require_copies(access).is_ok());
        let access = Access { replica, copies, ..access.clone() };
        let filesystem = Filesystem::numbered(volume, access, *mounter, Numbering(root))
            .map_err(|error| outer.filesystem.errno(error))?;
        self.connect(&filesystem);
        grafted.push(Part {
            filesystem: filesystem.clone(),
            way: outer.way.iter().cloned().chain([name]).collect(),
        });
        Ok(filesystem)
    }

    fn connect(&self, filesystem: &Filesystem) {
        let invalidate = self.invalidate.clone();
        filesystem.on_invalidation(move |id| invalidate.get().into_iter().for_each(|it| it(id)));
    }
}
