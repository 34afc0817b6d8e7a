//! Getting the [`Hold`] that keeps other nodes and mounts from locking a file.

use std::sync::Arc;

use pawl_protocol::{locks::LockUser, planted::Bug};
use pawl_runtime::{Hold, LockError, LockRequest, LockTarget};
use pawl_storage::model::{LockMode, ObjectId};

use crate::{
    Caller, Errno, Filesystem, Handle, InodeId, Lock, Result, file_locks::Interruption,
    inode::LockBasis, lock_table::HoldKey, refresh,
};

/// The first of the bytes on which SQLite takes its locks.
const SQLITE_LOCK_BYTES: u64 = 1 << 30;

/// Why there is no hold.
pub enum Failure {
    Lock(LockError),
    /// The file has a shared lock that has lapsed. What was read under that may be out of date.
    Lapsed,
    Errno(Errno),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

/// Gets a hold for `wanted`, in place of its owner's shared hold `held`, if it has one. Unless it has, `id` then shows all that
/// earlier holders have written.
pub async fn acquire(
    fs: &Filesystem,
    caller: Caller,
    id: InodeId,
    wanted: &Lock,
    held: Option<&Hold>,
    waits: Option<Interruption<'_>>,
) -> Result<Hold, Failure> {
    let mut request = LockRequest {
        user: held.map_or(LockUser { mount: fs.number, inode: id.0 }, Hold::user),
        process: wanted.process,
        mode: wanted.kind.mode(),
        is_holder: held.is_some(),
        is_interrupted: waits,
    };
    let is_sqlite = !wanted.is_flock && *wanted.range.start() == SQLITE_LOCK_BYTES;
    loop {
        let may_be_wal = is_sqlite && request.mode == LockMode::Shared;
        if may_be_wal && is_wal_database(fs, id).await {
            request.mode = LockMode::Exclusive;
        }
        if has_lapsed_lock(fs, id) {
            return lapsed(request);
        } else if let Some(hold) = try_again(fs, id, request) {
            return Ok(hold);
        }
        let hold = Box::pin(acquire_anew(fs, caller, id, request)).await?;
        // The database may have been switched to WAL since this node last saw it.
        if request.mode == LockMode::Exclusive || !may_be_wal || !is_wal_database(fs, id).await {
            return Ok(hold);
        }
    }
}

fn lapsed(request: LockRequest<'_>) -> Result<Hold, Failure> {
    if request.mode == LockMode::Shared {
        Ok(Hold::lapsed(request.user))
    } else {
        Err(Failure::Lapsed)
    }
}

/// Whether this mount has a lock on the file `id`.
pub fn is_locked(fs: &Filesystem, id: InodeId) -> bool {
    let Ok(object) = fs.object(id) else { return false };
    fs.mounts.locks.table.lock().holds_on(object).any(|(key, _)| key.mount == fs.number)
}

/// Whether a lock that no longer keeps writers out relies on `id` keeping its version.
pub fn has_lapsed_lock(fs: &Filesystem, id: InodeId) -> bool {
    let Ok(object) = fs.object(id) else { return false };
    let user = LockUser { mount: fs.number, inode: id.0 };
    fs.mounts
        .locks
        .table
        .lock()
        .holds_on(object)
        .any(|(_, it)| it.user() == user && !it.is_intact())
}

/// Whether `id` is an SQLite database with a write-ahead log. Its connections share memory, and write under locks on other
/// files, which each node could make anew. So even a shared lock on it must keep all other nodes out.
async fn is_wal_database(fs: &Filesystem, id: InodeId) -> bool {
    const WRITE_VERSION_AT: usize = 18;
    let header = fs.read(id, 0, WRITE_VERSION_AT + 1).await.unwrap_or_default();
    header.starts_with(b"SQLite format 3\0") && header.get(WRITE_VERSION_AT) == Some(&2)
}

/// Takes the keys of the last hold of `id` again, if nothing has happened since that needs a read.
fn try_again(fs: &Filesystem, id: InodeId, request: LockRequest<'_>) -> Option<Hold> {
    fs.notice_arrivals();
    let keys = {
        let mut inodes = fs.inodes.lock();
        let is_fresh = !fs.freshness(&mut inodes, id).ok()?.is_zero();
        let inode = inodes.get(id).ok()?;
        let (identity, basis) = (inode.identity, inode.lock_basis.clone()?);
        let is_ready = is_fresh && inode.current && !inode.is_outdated && !inode.has_old_pages;
        let is_alone = inodes.all_of(identity).all(|it| it == id || !inodes.open.contains(&it));
        (is_ready && is_alone && basis.epoch == inodes.epoch).then_some(basis.keys)?
    };
    fs.backend.locks.try_again(&keys, request)
}

async fn acquire_anew(
    fs: &Filesystem,
    caller: Caller,
    id: InodeId,
    request: LockRequest<'_>,
) -> Result<Hold, Failure> {
    fs.publish_creates(caller, &[id]).await?;
    let epoch = fs.inodes.lock().epoch;
    let target =
        fs.inode(id).map(|it| LockTarget::Object(it.identity.object, it.shown.slot.clone()))?;
    let hold =
        fs.backend.locks.acquire(&fs.access, &target, request).await.map_err(Failure::Lock)?;
    if has_lapsed_lock(fs, id) {
        return lapsed(request);
    } else if request.is_holder || Bug::SkipLockRefresh.is_planted() {
        return Ok(hold);
    }
    if hold.has_stale_caches {
        refresh::refresh_mount(fs, caller).await;
    }
    let refreshed = refresh::refresh_locked(fs, caller, id).await;
    // Without an owner's grant nothing is promised, and the version at hand will do.
    if hold.is_intact() {
        refreshed?;
        hold.note_caught_up();
        fs.inode(id)?.lock_basis = Some(LockBasis { keys: hold.keys().into(), epoch });
    }
    Ok(hold)
}

/// Takes again the holds of the `locks` that `fs` had on `object` before the node restarted.
pub fn restore(fs: &Filesystem, object: ObjectId, locks: &[(Lock, LockMode)]) {
    let inode_with = |handle: Handle| {
        let mut inodes = fs.inodes.lock();
        let all = Vec::from_iter(inodes.of_object(object));
        all.into_iter().find(|&id| inodes.get(id).is_ok_and(|it| it.handles.contains(&handle)))
    };
    for &(ref lock, mode) in locks {
        let key = HoldKey::of(object, fs.number, lock);

        let user =
            LockUser { mount: fs.number, inode: inode_with(lock.handle).map_or(0, |id| id.0) };

        let request = LockRequest {
            user,
            process: lock.process,
            mode,
            is_holder: false,
            is_interrupted: None,
        };
        let hold = fs.backend.locks.restore(object, request).unwrap_or(Hold::lapsed(user));
        fs.mounts.locks.table.lock().holds.insert(key, Arc::new(hold));
    }
}
