//! Changing the losers of conflicts, so that a command which works on a whole tree does not fail at one.

use pawl_protocol::plan::Operation;
use pawl_storage::model::{Attributes, PERMISSION_BITS};

use crate::{Caller, Errno, Filesystem, InodeId, Result, inode::Identity};

/// Sets the mode, owner and group of the loser `id`. Its times stay those of its write.
pub async fn set_permissions(
    fs: &Filesystem,
    caller: Caller,
    id: InodeId,
    attributes: Attributes,
) -> Result {
    let Identity { object, loser: Some(version) } = fs.inode(id)?.identity else {
        return Err(Errno::INVAL);
    };
    let Attributes { mode, owner, group, .. } = attributes;
    let permissions = Attributes {
        mode: mode.map(|mode| mode & PERMISSION_BITS),
        owner,
        group,
        ..Attributes::default()
    };
    if permissions == Attributes::default() {
        return Ok(());
    } else if mode.is_some() && fs.inode(id)?.acl().is_some() {
        return detach_loser(fs, caller, id).await;
    }
    submit(fs, caller, &Operation::SetLoserPermissions(object, version, permissions)).await?;
    let mut inodes = fs.inodes.lock();
    let shown = &mut inodes.change(id)?.shown;
    shown.attributes = permissions.or(shown.attributes);
    Ok(())
}

/// If `id` is a loser, makes an ordinary file of it, and returns `ESTALE`. The kernel then repeats the call with that file.
pub async fn detach_loser(fs: &Filesystem, caller: Caller, id: InodeId) -> Result {
    let Identity { object, loser } = fs.inode(id)?.identity;
    if loser.is_none() {
        return Ok(());
    }
    submit(fs, caller, &Operation::DetachLosers(object, loser)).await.and(Err(Errno::STALE))
}

/// Like [`detach_loser`]. For a winner, makes ordinary files of the losers that are versions of the same file.
pub async fn detach_all_of(fs: &Filesystem, caller: Caller, id: InodeId) -> Result {
    detach_loser(fs, caller, id).await?;
    if !fs.inode(id)?.shown.has_losers {
        return Ok(());
    }
    submit(fs, caller, &Operation::DetachLosers(fs.object(id)?, None)).await
}

async fn submit(fs: &Filesystem, caller: Caller, operation: &Operation) -> Result {
    let written = Box::pin(fs.submit(caller, operation, &mut None)).await;
    fs.apply_written(&written.map_err(|error| fs.refuse(caller, error))?, None);
    Ok(())
}
