//! A volume as a POSIX file system, in the terms of inodes and errno, and with no kernel in sight.
//!
//! | Module | Job |
//! |---|---|
//! | `inode`, `inodes` | what the kernel refers to |
//! | `lookup` | bringing inodes up to date, through the mediator |
//! | `coherence` | keeping the kernel's caches from showing anything older than has been seen |
//! | `names`, `attributes`, `listing` | operations on the tree |
//! | `births` | new files, which are published along with their first bytes |
//! | `read`, `write`, `publish` | the bytes of open files, and how they become updates |
//! | `writeback`, `saved`, `salvage` | keeping writes whose file stays open, or that cannot be published |
//! | `gate` | refusing requests once the node is stopping |
//! | `prefetch`, `chunk_cache` | having chunks at hand before they are read |
//! | `file_locks` | `fcntl` and `flock` |
//! | `namespace` | the volumes that appear inside the mounted one |
//! | `mounts` | what the rest of the node owes to its mounts |
//!
//! The caller checks permissions, and keeps two changes of one directory from running at once.
//! The kernel does both.

mod attributes;
mod births;
mod chunk_cache;
mod coherence;
mod errno;
mod file_locks;
mod gate;
mod inode;
mod inodes;
mod listing;
mod lookup;
mod mounts;
mod names;
mod namespace;
mod narrowing;
mod prefetch;
mod publish;
mod read;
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

use parking_lot::Mutex;
use pawl_storage::{
    Error,
    backend::{Durability, Room},
    model::{ObjectId, SectionId},
};
pub use rustix::io::Errno;
use tokio::sync::OnceCell;

pub use self::{
    attributes::Changes,
    file_locks::{Lock, LockKind},
    gate::{Admission, STOPPED},
    inode::{InodeId, Stat},
    listing::Listed,
    names::New,
    namespace::Namespace,
    read::Seek,
    write::{Allocation, Position},
};
use self::{
    chunk_cache::ChunkCache, errno::Refusals, inode::Numbering, inodes::Inodes, listing::Cursor,
    prefetch::Prefetch, publish::Unsettled, saved::SavedWrites,
};
pub(super) use self::{
    mounts::{Mounts, Revoker},
    writeback::Writeback,
};
use super::{Access, AccessError, Volume, env, tasks::locks::Locks};

/// Publishing takes more room than was written: for the chunks around it, and for metadata.
const SLACK: u64 = 4 << 20;

/// The outcome of a file operation.
pub type Done<T = ()> = Result<T, Errno>;

/// Who makes a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// The user id.
    pub user: u32,
    /// The group id.
    pub group: u32,
    /// The thread, by which the kernel's repetition of a call is known.
    pub thread: u32,
}

/// What a name stands for. The caller now refers to the inode once more.
#[derive(Clone, Copy, Debug)]
pub struct Named {
    /// The inode.
    pub inode: InodeId,
    /// Its attributes, which must not be cached.
    pub stat: Stat,
    /// How long the name may be cached.
    pub lease: Duration,
}

/// An open file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u64);

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Reading alone.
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
    volume: Arc<Volume>,
    access: Access,
    /// Owns whatever has no owner of its own.
    mounter: Caller,
    numbering: Numbering,
    /// Tells this mount from the volume's others.
    number: u64,
    invalidate: OnceLock<Invalidate>,
    inodes: Mutex<Inodes>,
    /// Puts the changes of each object in order. Whoever holds one waits with a deadline.
    objects: Locks<ObjectId>,
    cursors: Mutex<HashMap<Handle, Arc<tokio::sync::Mutex<Cursor>>>>,
    cache: Mutex<ChunkCache>,
    prefetch: Prefetch,
    unsettled: Mutex<Unsettled>,
    saved: SavedWrites,
    refusals: Refusals,
    handles: AtomicU64,
    begun: OnceCell<()>,
}

impl Filesystem {
    /// Starts a mount of `volume`. The copies that `access` asks for are waited for by `fsync`.
    pub fn new(
        volume: Arc<Volume>,
        access: Access,
        mounter: Caller,
    ) -> Result<Arc<Self>, AccessError> {
        Self::numbered(volume, access, mounter, Numbering(InodeId::ROOT))
    }

    fn numbered(
        volume: Arc<Volume>,
        access: Access,
        mounter: Caller,
        numbering: Numbering,
    ) -> Result<Arc<Self>, AccessError> {
        volume.delivery.require_copies(&access).and(volume.require_terms(&access))?;
        Ok(Self::start(volume, access, mounter, numbering))
    }

    fn start(
        volume: Arc<Volume>,
        access: Access,
        mounter: Caller,
        numbering: Numbering,
    ) -> Arc<Self> {
        let (invalidate, objects, cursors, cache, prefetch, unsettled, refusals, handles, begun) =
            Default::default();
        let inodes = Mutex::new(Inodes::new(volume.server.me, numbering));
        let filesystem = Arc::new(Self {
            volume,
            access,
            mounter,
            numbering,
            number: env::random(),
            invalidate,
            inodes,
            objects,
            cursors,
            cache,
            prefetch,
            unsettled,
            saved: SavedWrites::default(),
            refusals,
            handles,
            begun,
        });
        // A transaction's is coherent by itself, and the node owes it nothing.
        if filesystem.access.transaction.is_none() {
            filesystem.volume.mounts.add(&filesystem);
        }
        filesystem
    }

    /// Lets one request in, unless the node is stopping.
    pub fn admit(&self) -> Done<Admission> {
        self.volume.mounts.gate.admit()
    }

    /// Fails if the node may no longer serve the volume.
    pub fn check_entitlement(&self) -> Done {
        self.volume.entitlement.check().map_err(|error| self.errno(error))
    }

    /// Says how to make the kernel drop the attributes that it has of an inode.
    pub fn on_invalidation(&self, invalidate: impl Fn(InodeId) + Send + Sync + 'static) {
        self.invalidate.get_or_init(|| Box::new(invalidate));
    }

    /// The caller refers to `inode` `count` times less.
    pub fn forget(&self, inode: InodeId, count: u64) {
        self.inodes.lock().forget(inode, count);
    }

    /// The size of this node's disk, and what is left of it.
    pub fn room(&self) -> Done<Room> {
        self.volume.server.chunks.room().map_err(|error| self.errno(error))
    }

    /// Fails unless the disk has room for `bytes`, besides all that is not yet published. It may wait for some to be freed.
    async fn require_room(&self, bytes: u64) -> Done {
        if self.find_room(bytes).await? { Ok(()) } else { Err(self.errno(Error::Full)) }
    }

    /// Whether it has that room, if need be after a short wait. The caller must hold no file's lock: the file's writes
    /// could not be published meanwhile, and saving them instead would take the room that they need.
    async fn find_room(&self, bytes: u64) -> Done<bool> {
        self.volume.require_writable(false).map_err(|error| self.errno(error))?;
        let needed = || {
            let wanted = self.inodes.lock().dirty_bytes().written.saturating_add(bytes);
            wanted.saturating_add(wanted / 16).saturating_add(SLACK)
        };
        let room = self.room()?;
        if room.available >= needed() {
            return Ok(true);
        } else if room.total < bytes {
            return Ok(false);
        }
        self.volume.await_room_for(needed).await;
        Ok(self.room()?.available >= needed())
    }

    /// Whether all writes that it can see are its own, or arrive at a replica.
    fn is_alone(&self) -> bool {
        self.access.transaction.is_some()
            || (self.volume.mounts.count() == 1 && !self.needs_replica())
    }

    /// Whether every replica that it could write to is another node's, and is known to be down.
    fn is_cut_off(&self) -> bool {
        let is_away =
            |&replica: &_| replica != self.volume.server.me && self.volume.router.is_down(replica);
        self.volume.router.usable(&self.access).is_ok_and(|replicas| replicas.iter().all(is_away))
    }

    /// A transaction writes in one section. Changes that are stored only at `close` must be refused before that.
    fn require_writable(&self, section: SectionId) -> Done {
        let is_writable = self.access.transaction.iter().all(|it| it.may_write(section));
        is_writable.then_some(()).ok_or(Errno::ROFS)
    }

    fn note_use(&self, file: ObjectId) {
        self.access.transaction.iter().for_each(|transaction| transaction.note_use(file));
    }

    fn new_handle(&self, intent: Intent) -> Handle {
        Handle(3 * self.handles.fetch_add(1, Ordering::Relaxed) + intent as u64)
    }
}

impl Drop for Filesystem {
    fn drop(&mut self) {
        self.volume.mounts.locks.remove_mount(self.number);
        _ = self
            .volume
            .client
            .change(Durability::Buffered, |client| client.drop_recollection(&self.access.entity));
    }
}
