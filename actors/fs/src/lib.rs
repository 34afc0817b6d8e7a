//! A volume as a POSIX file system, in terms of inodes and errno. It needs no kernel.
//!
//! | Module | Job |
//! |---|---|
//! | `inode`, `inodes` | what the kernel refers to |
//! | `lookup` | reading from replicas, and bringing inodes up to date |
//! | `coherence`, `narrowing` | keeping the kernel's caches from showing anything older than has been seen |
//! | `names`, `attributes`, `listing` | operations on the tree |
//! | `deferred_create` | new files, which are published along with their first bytes |
//! | `read`, `write`, `publish` | the bytes of open files, and how they become updates |
//! | `writeback`, `saved`, `salvage` | keeping writes whose file stays open, or that cannot be published |
//! | `gate` | refusing requests once the node is stopping |
//! | `chunk_reader`, `chunk_cache`, `read_ahead` | caching chunks, and read-ahead |
//! | `file_locks` | `fcntl` and `flock` |
//! | `errno` | turning errors into errno values |
//! | `namespace` | the volumes that appear inside the mounted one |
//! | `mounts`, `jobs` | what all mounts of a volume share, and the rest of the node sees of them |
//!
//! The caller checks permissions, and keeps two changes of one directory from running at once.
//! The kernel does both.

mod attributes;
mod chunk_cache;
mod chunk_reader;
mod coherence;
mod deferred_create;
mod errno;
mod file_locks;
mod gate;
mod inode;
mod inodes;
mod jobs;
mod listing;
mod lookup;
mod mounts;
mod names;
mod namespace;
mod narrowing;
mod publish;
mod read;
mod read_ahead;
mod salvage;
mod saved;
mod write;
mod writeback;

use std::{
    collections::HashMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use pawl_runtime::{Access, AccessError, Locks, MountBackend, Volume, random};
use pawl_storage::{
    Error,
    backend::Room,
    model::{ObjectId, SectionId},
};
pub use rustix::io::Errno;
use tokio::sync::OnceCell;

pub use self::{
    attributes::Changes,
    file_locks::{Lock, LockKind},
    gate::{Admission, STOPPED},
    inode::{InodeId, Stat},
    jobs::start_file_cache,
    listing::Listed,
    names::New,
    namespace::Namespace,
    read::Seek,
    write::{Allocation, Position},
};
use self::{
    chunk_reader::ChunkReader, errno::Refusals, inode::Numbering, inodes::Inodes, listing::Cursor,
    mounts::Mounts, publish::Unsynced, saved::SavedWrites,
};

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
}

/// The result of a lookup. It adds one to the inode's lookup count, which [`Filesystem::forget`] lowers.
#[derive(Clone, Copy, Debug)]
pub struct Named {
    /// The inode.
    pub inode: InodeId,
    /// Its attributes, which must not be cached.
    pub stat: Stat,
    /// How long the name may be cached.
    pub lease: Duration,
}

/// An open file or directory. The number also encodes the handle's [`Intent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u64);

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Reading only.
    Read,
    /// Writing at its end.
    Append,
    /// Writing anywhere.
    Write,
}

impl Handle {
    const INTENTS: [Intent; 3] = [Intent::Read, Intent::Append, Intent::Write];

    fn intent(self) -> Intent {
        Self::INTENTS[(self.0 % 3) as usize]
    }
}

/// Makes the kernel drop the attributes that it has of an inode. It must not block.
type Invalidate = Box<dyn Fn(InodeId) + Send + Sync>;

/// One mount of a volume, which is one entity.
pub struct Filesystem {
    backend: Arc<MountBackend>,
    mounts: Arc<Mounts>,
    access: Access,
    /// The owner shown for objects that have no stored owner.
    mounter: Caller,
    numbering: Numbering,
    /// Distinguishes this mount from the volume's other mounts.
    number: u64,
    invalidate: OnceLock<Invalidate>,
    inodes: Arc<Mutex<Inodes>>,
    /// Serialises the changes to each object. Every wait under one of these locks has a deadline.
    objects: Locks<ObjectId>,
    cursors: Mutex<HashMap<Handle, Arc<tokio::sync::Mutex<Cursor>>>>,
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
        Ok(Self::start(mounts, access, mounter, InodeId::ROOT))
    }

    fn start(mounts: Arc<Mounts>, access: Access, mounter: Caller, root: InodeId) -> Arc<Self> {
        let backend = mounts.backend.clone();
        let inodes = Arc::new(Mutex::new(Inodes::new(backend.me(), root)));
        let filesystem = Arc::new(Self {
            chunks: Arc::new(ChunkReader::new(backend.clone(), access.clone())),
            saved: SavedWrites::new(backend.clone(), access.entity.clone(), inodes.clone()),
            backend,
            mounts,
            access,
            mounter,
            numbering: Numbering(root),
            number: random(),
            invalidate: OnceLock::new(),
            inodes,
            objects: Locks::default(),
            cursors: Mutex::default(),
            unsynced: Mutex::default(),
            refusals: Refusals::default(),
            handles: AtomicU64::new(0),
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
        self.invalidate.get_or_init(|| Box::new(invalidate));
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

    fn new_handle(&self, intent: Intent) -> Handle {
        Handle(3 * self.handles.fetch_add(1, Ordering::Relaxed) + intent as u64)
    }
}

impl Drop for Filesystem {
    fn drop(&mut self) {
        self.mounts.locks.remove_mount(self.number);
        self.backend.drop_directory_cache(&self.access.entity);
    }
}
