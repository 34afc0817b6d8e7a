//! A mounted volume, together with those that are grafted into it.
//!
//! Each has a [`Filesystem`] of its own, from the first lookup of its graft point until the mount ends.
//! Its root takes the number of the graft point, and its other numbers are mixed with that.

use std::{fs::File, sync::Arc, time::Duration};

use futures_util::future::{BoxFuture, join_all};
use parking_lot::RwLock;
use pawl_protocol::{plan::FileError, reading::Wanted};
use pawl_runtime::{Access, AccessError, Last, Volume, Volumes};
use pawl_storage::model::{Kind, ObjectId, Path, VolumeName};
use tracing::warn;

use crate::{
    Attachment, Caller, Errno, Filesystem, InodeId, Named, Result,
    handle_log::{HandleLog, Logged, LoggedVolume},
    handover,
    inode::{LEASE, MARGIN},
    mappings,
    mounts::Mounts,
    numbering::Numbering,
    revival,
    walks::UncachedLookup,
};

/// The most graft points that one mount can enter.
const MAX_GRAFTS: usize = 1024;

/// Everything under one mount point.
pub struct Namespace {
    volumes: Arc<Volumes>,
    top: Part,
    grafted: RwLock<Vec<Part>>,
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
        top.log();
        Arc::new(Self { volumes, top, grafted: RwLock::default() })
    }

    /// Makes a namespace with the `directory` of `volume` at its root. It keeps its handle log in `log`, if that is given.
    pub async fn of_directory(
        volumes: Arc<Volumes>,
        (volume, directory): (Arc<Volume>, Path),
        access: Access,
        mounter: Caller,
        log: Option<File>,
    ) -> Result<Arc<Self>, AccessError> {
        Mounts::of_volume(&volume)?.backend.require_terms(&access)?;
        let (volume, path) = volumes.locate(volume, &access, directory, Last::Enter).await?;
        let mut numbering = Numbering::WHOLE_VOLUME;
        let mounts = Mounts::of_volume(&volume)?;
        let access = mounts.backend.adapt(&access);
        if !path.names().is_empty() {
            numbering.root_object = volume.stat(&access, path.clone()).await?.id;
            if !numbering.root_object.is_directory() {
                return Err(FileError::NotADirectory(path).into());
            }
        }
        let log = log.map(HandleLog::new).unwrap_or_default();
        let attachment = Attachment { mounter, kernel: Arc::default(), log: log.clone() };
        let namespace =
            Self::new(Filesystem::start(mounts, access, attachment, numbering), volumes);
        log.begin();
        Ok(namespace)
    }

    /// Makes the namespace that an earlier process of the node had, from its handle log. Returns `None` if `log` cannot be used.
    ///
    /// The kernel may still be using the names and attributes that it was given. Wait [`LEASES_END`](Self::LEASES_END) from
    /// the end of that process before anything is shown.
    pub async fn resume(
        volumes: Arc<Volumes>,
        access: Access,
        mounter: Caller,
        log: File,
    ) -> Result<Option<Arc<Self>>, AccessError> {
        let Some(mut logged) = Logged::read(&log) else { return Ok(None) };
        let attachment = Attachment { mounter, kernel: Arc::default(), log: HandleLog::new(log) };
        let mut parts = Vec::new();
        for LoggedVolume { path, numbering } in std::mem::take(&mut logged.volumes) {
            let Some(name) = path.last() else { return Ok(None) };
            let volume = match volumes.enter(&access, name.clone(), &[]).await {
                Err(error) if !parts.is_empty() => {
                    warn!(
                        "the files that were open in {name} cannot be served after the restart: {error}"
                    );
                    continue;
                }
                volume => volume?,
            };
            let mounts = Mounts::of_volume(&volume)?;
            let access = mounts.backend.adapt(&access);
            let filesystem = Filesystem::start(mounts, access, attachment.clone(), numbering);
            let part = Part { filesystem, outer_volumes: path.into() };
            part.log();
            handover::take_over(&part.filesystem, &mut logged).await?;
            parts.push(part);
        }
        let mut parts = parts.into_iter();
        let Some(top) = parts.next() else { return Ok(None) };
        attachment.log.begin();
        Ok(Some(Arc::new(Self { volumes, top, grafted: RwLock::new(parts.collect()) })))
    }

    /// How long the kernel may go on using what it has been told.
    pub const LEASES_END: Duration = LEASE.saturating_add(MARGIN);

    /// Has the node's stop add to the handle log all that the next process needs.
    pub fn expect_handover(&self) {
        self.top.filesystem.attachment.log.expect_handover();
    }

    /// Has the files that are open now give errors in the next process, since what was written to them may not be on the disk.
    pub fn distrust_handles(&self) {
        self.top.filesystem.attachment.log.discard();
    }

    /// Ends the handle that the kernel's `request` has opened, if it has. An earlier process has not lived to answer that request.
    pub fn release_unanswered(&self, request: u64) {
        if let Some((id, handle)) = self.top.filesystem.attachment.log.opened_by(request) {
            self.of(id).release(id, handle);
        }
    }

    /// Sets the callback that makes the kernel write back the pages that have been changed through mappings.
    pub fn on_write_back(
        &self,
        write_back: impl Fn() -> BoxFuture<'static, ()> + Send + Sync + 'static,
    ) {
        self.top.filesystem.attachment.kernel.write_back.get_or_init(|| Box::new(write_back));
    }

    /// Sets the callback that makes the kernel write back and drop its pages of an inode, and says whether it has.
    pub fn on_drop_pages(
        &self,
        drop_pages: impl Fn(InodeId) -> BoxFuture<'static, bool> + Send + Sync + 'static,
    ) {
        self.top.filesystem.attachment.kernel.drop_pages.get_or_init(|| Box::new(drop_pages));
    }

    /// Has the kernel write back the pages that have been changed through mappings.
    pub async fn collect_mapped_pages(&self) {
        mappings::collect_from(self.filesystems()).await;
    }

    /// Sets the callback that makes the kernel drop an inode's cached attributes. It must not block.
    pub fn on_invalidation(&self, invalidate: impl Fn(InodeId) + Send + Sync + 'static) {
        self.top.filesystem.on_invalidation(invalidate);
    }

    /// The volume and the directory that are at the root.
    pub fn root(&self) -> (&VolumeName, ObjectId) {
        (self.top.filesystem.backend.name(), self.top.filesystem.numbering.root_object)
    }

    /// Where `directory` is now in the volume at the root, or `None` if it has been removed. It does not wait for a replica.
    pub async fn path_of(&self, directory: ObjectId) -> Result<Option<Path>, AccessError> {
        if directory == ObjectId::ROOT {
            return Ok(Some(Path::default()));
        }
        let filesystem = &self.top.filesystem;
        let access = Access { wait: Duration::ZERO, ..filesystem.access.clone() };
        let reply = filesystem.query_with(&access, Wanted::Lookup(directory.into())).await?;
        Ok(reply.found(directory).map(|_| reply.answer.path))
    }

    /// The file system that `id` belongs to.
    pub fn of(&self, id: InodeId) -> Arc<Filesystem> {
        self.part(id).filesystem
    }

    /// Like [`of`](Self::of), and revives the inode if it is not known. The kernel must have that inode.
    pub async fn find(&self, caller: Caller, id: InodeId) -> Result<Arc<Filesystem>> {
        self.find_or_revive(caller, id, 1).await
    }

    async fn find_or_revive(
        &self,
        caller: Caller,
        id: InodeId,
        lookups: u64,
    ) -> Result<Arc<Filesystem>> {
        let filesystem = self.of(id);
        if filesystem.inodes.lock().is_taken(id) {
            return Ok(filesystem);
        }
        let revive = async {
            let mut refusal = Errno::STALE;
            for part in self.parts() {
                part.filesystem.check_entitlement()?;
                match revival::revive(&part.filesystem, caller, id, lookups).await {
                    Ok(true) if part.filesystem.object(id)?.kind == Kind::Graft => {
                        return self.enter(&part, id).await;
                    }
                    Ok(true) => return Ok(part.filesystem),
                    Ok(false) => {}
                    Err(errno) => refusal = errno,
                }
            }
            Err(refusal)
        };
        filesystem.admit()?.run(Box::pin(revive)).await
    }

    /// Looks up `id` itself or, with `is_parent`, the directory that has it. The kernel asks this for a file handle.
    pub async fn look_up_handle(
        &self,
        caller: Caller,
        id: InodeId,
        is_parent: bool,
    ) -> Result<Named> {
        let mut filesystem = self.find_or_revive(caller, id, 0).await?;
        let mut found = id;
        if is_parent {
            // The root of a grafted volume is also a graft point in the outer volume.
            let mut holders = self.parts().into_iter().map(|part| part.filesystem);
            filesystem = holders.find(|it| it.inodes.lock().is_taken(id)).unwrap_or(filesystem);
            found = revival::parent(&filesystem, caller, id).await?;
        }
        filesystem.verify(caller, found).await?;
        let mut inodes = filesystem.inodes.lock();
        let inode = inodes.get(found)?;
        if inode.shown.links == 0 && !inode.is_open() {
            return Err(Errno::STALE);
        }
        inode.lookups += 1;
        Ok(filesystem.named(found, inode, Duration::ZERO))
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
        let root = named.inode;
        let inner = self.enter(&outer, root).await?;
        let refusal = outer.filesystem.inodes.lock().walks.take_refusal(caller, root).err();
        let refusal = match refusal {
            None => inner.verify(caller, root).await.err(),
            refusal => refusal,
        };
        let mut inodes = inner.inodes.lock();
        let lookup = UncachedLookup { id: root, clock: inodes.tick(), refusal };
        inodes.walks.note_lookup(caller, Some(lookup));
        // Only a lookup can tell that the graft point has gone, so its name gets no lease.
        Ok(inner.named(root, inodes.get(root)?, Duration::ZERO))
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

    /// Every part, each after the one that it is grafted into.
    fn parts(&self) -> Vec<Part> {
        [&self.top].into_iter().chain(&*self.grafted.read()).cloned().collect()
    }

    fn filesystems(&self) -> Vec<Arc<Filesystem>> {
        self.parts().into_iter().map(|part| part.filesystem).collect()
    }

    fn part(&self, id: InodeId) -> Part {
        let grafted = self.grafted.read();
        // Search from the end, because an outer volume also has the number of an inner volume's root.
        let part = grafted.iter().rfind(|part| part.filesystem.inodes.lock().is_taken(id));
        part.unwrap_or(&self.top).clone()
    }

    async fn enter(&self, outer: &Part, point: InodeId) -> Result<Arc<Filesystem>> {
        let find = |parts: &[Part]| {
            parts.iter().map(|it| &it.filesystem).find(|it| it.numbering.root == point).cloned()
        };
        if let Some(inner) = find(&self.grafted.read()) {
            return Ok(inner);
        }
        let Filesystem { access, attachment, .. } = &*outer.filesystem;
        let errno = |error: AccessError| outer.filesystem.errno(error);
        let name = outer.filesystem.inode(point)?.shown.content.volume().ok_or(Errno::IO)?;
        let root_number = outer.filesystem.inode(point)?.number;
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
        let numbering = Numbering { root: point, root_object: ObjectId::ROOT, root_number };
        let filesystem = Filesystem::start(mounts, access, attachment.clone(), numbering);
        let outer_volumes = outer.outer_volumes.iter().cloned().chain([name]).collect();
        let part = Part { filesystem: filesystem.clone(), outer_volumes };
        part.log();
        grafted.push(part);
        Ok(filesystem)
    }
}

impl Part {
    fn log(&self) {
        let Filesystem { attachment, numbering, .. } = &*self.filesystem;
        attachment
            .log
            .note_volume(LoggedVolume { path: self.outer_volumes.to_vec(), numbering: *numbering });
    }
}
