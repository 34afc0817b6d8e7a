//! Locks that are names: git takes one by making `NAME.lock`, which must succeed on one node only.

use std::time::Duration;

use pawl_protocol::{locks::LockUser, plan::Operation, reading::Wanted};
use pawl_runtime::{Access, Hold, LockRequest, LockTarget};
use pawl_storage::model::{LockMode, Slot};
use tokio::time::Instant;

use crate::{Caller, Errno, Filesystem, InodeId, Result, inode::Link};

/// How long the making of a name waits for the lock of its directory, which others hold only for a moment.
const TIME_LIMIT: Duration = Duration::from_secs(3);

/// Runs `make`, which creates `name` in `directory` unless that is taken. If the name is that of a lock, this node has the lock
/// of the directory meanwhile, and so knows of all such names in it.
///
/// Without the directory's owner the name is made all the same, since `cp` makes a `Cargo.lock` in the same way. Only among
/// git's references is it refused: both sides of a partition would accept a push, and one would end up off its branch.
pub async fn exclusively<T>(
    fs: &Filesystem,
    (directory, name): (InodeId, &[u8]),
    make: impl Future<Output = Result<T>>,
) -> Result<T> {
    if !name.ends_with(b".lock") || fs.access.transaction.is_some() {
        return make.await;
    }
    let hold = Box::pin(hold_directory(fs, directory)).await?;
    if hold.is_none() && has_references(fs, directory).await? {
        return Err(Errno::AGAIN);
    }
    let made = make.await;
    let section = fs.object(directory)?.section;
    // The last holder has removed its name without the directory's lock, and a client may have cached what that holder has changed.
    if made.is_ok() && hold.is_some() && !fs.backend.holds(section) {
        fs.publish_creates(Caller::default(), &[directory]).await.ok();
        let written = fs.backend.written_by(&fs.access.entity, section);
        Box::pin(fs.backend.locks.require(&fs.access, &written)).await.ok();
        fs.invalidate_all();
    }
    made
}

/// Whether `directory` is, or is in, the `refs` of a git repository.
async fn has_references(fs: &Filesystem, directory: InodeId) -> Result<bool> {
    let reply =
        Box::pin(fs.query(Caller::default(), Wanted::Lookup(fs.object(directory)?.into()))).await?;
    Ok(reply.answer.path.names().iter().any(|name| name.as_bytes() == b"refs"))
}

async fn hold_directory(fs: &Filesystem, directory: InodeId) -> Result<Option<Hold>> {
    let began = Instant::now();
    let is_overdue = || began.elapsed() >= TIME_LIMIT;
    let request = LockRequest {
        user: LockUser { mount: fs.number, inode: directory.0 },
        process: 0,
        mode: LockMode::Exclusive,
        is_holder: false,
        is_interrupted: Some(&is_overdue),
    };
    let target = LockTarget::Object(fs.object(directory)?, None);
    let access = Access { wait: Duration::ZERO, ..fs.access.clone() };
    let hold = fs.backend.locks.acquire(&access, &target, request).await.ok();
    if let Some(hold) = &hold {
        if hold.has_stale_caches {
            fs.invalidate_all();
        }
        hold.note_caught_up();
    }
    Ok(hold)
}

/// Call it before `link` is removed. If its file has been locked, gives the name an owner, so that the next file there cannot be
/// locked on both sides of a partition.
pub async fn keep_owned(fs: &Filesystem, caller: Caller, link: &Link) -> Result {
    let file = fs.inodes.lock().at(link);
    if fs.access.transaction.is_some()
        || !file.is_some_and(|id| fs.inode(id).is_ok_and(|it| it.was_locked))
    {
        return Ok(());
    }
    let own = Operation::OwnName(Slot { directory: fs.object(link.0)?, name: link.1.clone() });
    Box::pin(fs.submit(caller, &own, &mut None)).await.map_err(|error| fs.refuse(caller, error))?;
    Ok(())
}
