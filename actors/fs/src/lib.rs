//! A volume as a POSIX file system, in terms of inodes and errno. It needs no kernel.
//!
//! | Module | Job |
//! |---|---|
//! | `inode`, `inodes`, `numbering`, `handle` | what the kernel refers to |
//! | `lookup` | reading from replicas, and bringing inodes up to date |
//! | `coherence`, `narrowing`, `walks` | keeping the kernel's caches from showing anything older than has been seen |
//! | `names`, `attributes`, `acls`, `losers`, `listing`, `positions` | operations on the tree |
//! | `deferred_create`, `unnamed` | new files, which are published along with their first bytes or their first name |
//! | `read`, `write`, `copy`, `publish` | the bytes of open files, and how they become updates |
//! | `writeback`, `mappings`, `saved`, `salvage` | keeping writes whose file stays open, or that cannot be published |
//! | `handle_log`, `handover`, `revival` | outliving the node's process |
//! | `gate` | refusing requests once the node is stopping |
//! | `chunk_reader`, `chunk_cache`, `read_ahead` | caching chunks, and read-ahead |
//! | `appends`, `tail`, `joined` | appends that merge with those of other nodes |
//! | `file_locks`, `lock_table`, `holds`, `refresh`, `name_locks` | locks, on this node and across nodes |
//! | `errno` | turning errors into errno values |
//! | `namespace` | the volumes that appear inside the mounted one |
//! | `mounts`, `jobs` | what all mounts of a volume share, and the rest of the node sees of them |
//!
//! The caller checks permissions, and keeps two changes of one directory from running at once.
//! The kernel does both.

mod acls;
mod appends;
mod attributes;
mod chunk_cache;
mod chunk_reader;
mod coherence;
mod copy;
mod deferred_create;
mod errno;
mod file_locks;
mod gate;
mod handle;
mod handle_log;
mod handover;
mod holds;
mod inode;
mod inodes;
mod jobs;
mod joined;
mod listing;
mod lock_table;
mod lookup;
mod losers;
mod mappings;
mod mounts;
mod name_locks;
mod names;
mod namespace;
mod narrowing;
mod numbering;
mod positions;
mod publish;
mod read;
mod read_ahead;
mod refresh;
mod revival;
mod salvage;
mod saved;
mod tail;
mod unnamed;
mod walks;
mod write;
mod writeback;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use pawl_runtime::{Access, AccessError, Locks, MountBackend, Volume, random};
use pawl_storage::{
    Error,
    backend::Room,
    model::{ObjectId, SectionId},
    replica::ChangeCursor,
};
use tokio::sync::OnceCell;

pub use self::{
    attributes::Changes,
    gate::{Admission, STOPPED},
    handle::{Handle, Intent},
    handle_log::close_without_node,
    inode::{InodeId, Stat},
    jobs::start_file_cache,
    listing::Listed,
    lock_table::{Lock, LockKind},
    names::New,
    namespace::Namespace,
    read::Seek,
    write::{Allocation, Position},
};
use self::{
    chunk_reader::ChunkReader, errno::Refusals, handle_log::HandleLog, inodes::Inodes,
    mounts::Mounts, numbering::Numbering, positions::Positions, publish::Unsynced,
    saved::SavedWrites,
};

pub use rustix::io::Errno;

/// Extra disk space that publishing needs: for the chunks around each write, and for metadata.
const SLACK: u64 = 4 << 20;

/// The outcome of a file operation.
pub type Result<T = (), E = Errno> = std::result::Result<T, E>;

/// Who makes a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// The user id.
    pub user: u32,
    /// The group id.
    pub group: u32,
    /// The thread id, which shows when the kernel is retrying a call.
    pub thread: u32,
    /// The bits to take from the mode of what the call creates.
    pub umask: u32,
    /// The kernel's number for the request, or 0. A request that is sent again has the same number.
    pub request: u64,
}

/// The result of a lookup. It adds one to the inode's lookup count, which [`Filesystem::forget`] lowers.
#[derive(Clone, Copy, Debug)]
pub struct Named {
    /// The inode.
    pub inode: InodeId,
    /// Tells it from another file that has had the same id.
    pub generation: u32,
    /// Its attributes, which must not be cached.
    pub stat: Stat,
    /// How long the name may be cached.
    pub lease: Duration,
}

type DropPages = dyn Fn(InodeId) -> BoxFuture<'static, bool> + Send + Sync;

/// What a file system can ask of the kernel.
#[derive(Default)]
struct Kernel {
    /// Makes it drop the attributes that it has of an inode. This must not block.
    invalidate: OnceLock<Box<dyn Fn(InodeId) + Send + Sync>>,
    /// Makes it write back the pages that have been changed through mappings.
    write_back: OnceLock<Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>>,
    /// Makes it write back and drop its pages of an inode, and says whether it has.
    drop_pages: OnceLock<Box<DropPages>>,
}

/// What the file systems under one mount point share.
#[derive(Clone, Default)]
struct Attachment {
    /// The owner shown for objects that have no stored owner.
    mounter: Caller,
    kernel: Arc<Kernel>,
    log: HandleLog,
}

/// One mount of a volume, which is one entity.
pub struct Filesystem {
    backend: Arc<MountBackend>,
    mounts: Arc<Mounts>,
    access: Access,
    attachment: Attachment,
    numbering: Numbering,
    /// Distinguishes this mount from the volume's other mounts.
    number: u64,
    /// How far the local replica's changes have been followed. It is locked until the kernel has been told of them.
    changes: Mutex<Option<ChangeCursor>>,
    inodes: Arc<Mutex<Inodes>>,
    /// Serialises the changes to each object. Every wait under one of these locks has a deadline.
    objects: Locks<ObjectId>,
    positions: Positions,
    chunks: Arc<ChunkReader>,
    unsynced: Mutex<Unsynced>,
    saved: SavedWrites,
    refusals: Refusals,
    handles: AtomicU64,
    /// Set once the writes that predate this mount have been published.
    first_publish: OnceCell<()>,
}

impl Filesystem {
    /// Starts a mount of `volume`. `fsync` waits for as many copies as `access` asks for.
    pub fn new(volume: &Volume, access: Access, mounter: Caller) -> Result<Arc<Self>, AccessError> {
        let mounts = Mounts::of_volume(volume)?;
        mounts.backend.require_terms(&access)?;
        Ok(Self::start(
            mounts,
            access,
            Attachment { mounter, ..Attachment::default() },
            Numbering::WHOLE_VOLUME,
        ))
    }

    fn start(
        mounts: Arc<Mounts>,
        access: Access,
        attachment: Attachment,
        numbering: Numbering,
    ) -> Arc<Self> {
        let backend = mounts.backend.clone();
        let inodes =
            Arc::new(Mutex::new(Inodes::new(backend.me(), numbering, attachment.log.clone())));
        let filesystem = Arc::new(Self {
            chunks: Arc::new(ChunkReader::new(backend.clone(), access.clone())),
            saved: SavedWrites::new(backend.clone(), access.entity.clone(), inodes.clone()),
            backend,
            mounts,
            access,
            attachment,
            numbering,
            number: random(),
            changes: Mutex::default(),
            inodes,
            objects: Locks::default(),
            positions: Positions::default(),
            unsynced: Mutex::default(),
            refusals: Refusals::default(),
            handles: AtomicU64::new(random::<u32>().into()),
            first_publish: OnceCell::new(),
        });
        // A transaction's mount is coherent by itself, so the node neither invalidates it nor publishes its writes.
        if filesystem.access.transaction.is_none() {
            filesystem.mounts.add(&filesystem);
        }
        filesystem
    }

    /// Locks the inode table, and returns the inode `id`. The table stays locked until the result is dropped.
    fn inode(&self, id: InodeId) -> Result<MappedMutexGuard<'_, inode::Inode>> {
        MutexGuard::try_map(self.inodes.lock(), |inodes| inodes.get(id).ok()).or(Err(Errno::STALE))
    }

    /// The attributes of `id` as they are known now.
    fn known_stat(&self, id: InodeId) -> Result<Stat> {
        Ok(self.inode(id)?.stat(self.attachment.mounter))
    }

    /// Returns the errno for `error`, and records the error unless the calling program caused it.
    fn errno(&self, error: impl Into<AccessError>) -> Errno {
        errno::report(&self.backend, error)
    }

    /// Like [`errno`](Self::errno), and keeps the kernel's retry of the call from waiting for a replica again.
    fn refuse(&self, caller: Caller, error: AccessError) -> Errno {
        self.refusals.note(caller, &error);
        self.errno(error)
    }

    /// Admits one request, unless the node is stopping. Keep the result until the request is answered.
    pub fn admit(&self) -> Result<Admission> {
        self.mounts.gate.admit()
    }

    /// Fails if the node may no longer serve the volume.
    pub fn check_entitlement(&self) -> Result {
        self.backend.check_entitlement().map_err(|error| self.errno(error))
    }

    /// Sets the callback that makes the kernel drop an inode's cached attributes. It must not block.
    pub fn on_invalidation(&self, invalidate: impl Fn(InodeId) + Send + Sync + 'static) {
        self.attachment.kernel.invalidate.get_or_init(|| Box::new(invalidate));
    }

    /// Lowers the lookup count of `inode` by `count`.
    pub fn forget(&self, inode: InodeId, count: u64) {
        self.inodes.lock().forget(inode, count);
    }

    /// The size of this node's disk, and what is left of it.
    pub fn room(&self) -> Result<Room> {
        self.backend.chunks().room().map_err(|error| self.errno(error))
    }

    /// Fails unless [`find_room`](Self::find_room) finds room for `bytes`.
    async fn require_room(&self, bytes: u64) -> Result {
        if self.find_room(bytes).await? { Ok(()) } else { Err(self.errno(Error::Full)) }
    }

    /// Whether the disk has room for `bytes` and all unpublished writes, if need be after a short wait. The caller must
    /// hold no object lock: that file could not be published meanwhile, and saving its writes would use up the room.
    async fn find_room(&self, bytes: u64) -> Result<bool> {
        self.backend.require_member().map_err(|error| self.errno(error))?;
        let needed = || {
            let wanted = self.inodes.lock().sum_patches(|size| size.written).saturating_add(bytes);
            wanted.saturating_add(wanted / 16).saturating_add(SLACK)
        };
        let room = self.room()?;
        if room.available >= needed() {
            return Ok(true);
        } else if room.total < bytes {
            return Ok(false);
        }
        self.backend.await_room(needed).await;
        Ok(self.room()?.available >= needed())
    }

    /// Whether this mount may trust its caches: every write that it must see is its own, or arrives at a replica.
    fn is_alone(&self) -> bool {
        self.access.transaction.is_some() || (self.mounts.count() == 1 && !self.needs_replica())
    }

    /// Whether every replica that this mount could write to is remote, and known to be down.
    fn is_cut_off(&self) -> bool {
        self.backend.is_cut_off(&self.access)
    }

    /// A transaction writes in one section. Changes that are stored only at `close` must be refused before that.
    fn require_writable(&self, section: SectionId) -> Result {
        match &self.access.transaction {
            Some(transaction) if !transaction.may_write(section) => Err(Errno::ROFS),
            _ => Ok(()),
        }
    }

    /// Tells the mount's transaction, if there is one, that the content of `file` was used.
    fn note_use(&self, file: ObjectId) {
        if let Some(transaction) = &self.access.transaction {
            transaction.note_use(file);
        }
    }

    fn new_handle(&self, caller: Caller, intent: Intent) -> Handle {
        let next = || self.handles.fetch_add(1, Ordering::Relaxed);
        Handle::new(if caller.request == 0 { next() } else { caller.request }, intent)
    }
}

impl Drop for Filesystem {
    fn drop(&mut self) {
        self.mounts.locks.remove_mount(self.number);
        self.backend.drop_directory_cache(&self.access.entity);
    }
}
