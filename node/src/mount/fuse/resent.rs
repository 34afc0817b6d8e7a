//! The calls that an earlier process of the node had read, and not answered. It may have carried them out.
//!
//! Most calls can simply be made again. For the others, the outcome shows whether they were made: the kernel has checked the names
//! before it sent the call, and has kept the directory or the file locked since.

use pawl_fs::{Errno, Filesystem, InodeId, Named, New, Result};
use pawl_protocol::plan::Onto;
use pawl_storage::model::Kind;
use rustix::fs::OFlags;

use super::{
    calls::{Context, caching, intent},
    reply::Reply,
    request::{Call, Header},
};

/// Returns the reply to `call` if it has been made, and `None` if it is still to be made. Fails with `EIO` if that cannot be told.
pub async fn recall(context: Context<'_>, fs: &Filesystem, call: &Call) -> Result<Option<Reply>> {
    let Header { inode, caller, .. } = context.header;
    context.namespace.release_unanswered(caller.request);
    let is_own = |named: &Named, kind| named.stat.kind == kind && named.stat.owner == caller.user;
    Ok(match call {
        Call::Make(name, new) => {
            let kind = match new {
                New::Empty(kind, _) | New::Device(kind, ..) => *kind,
                New::Symlink(_) => Kind::Symlink,
            };
            find(context, (inode, name), |named| is_own(named, kind)).await?.map(Reply::Entry)
        }
        Call::Create { name: Some(name), flags, .. } => {
            let is_new = |named: &Named| is_own(named, Kind::File) && named.stat.size == 0;
            let Some(named) = find(context, (inode, name), is_new).await? else { return Ok(None) };
            let handle = fs
                .open(caller, named.inode, intent(*flags))
                .await
                .inspect_err(|_| fs.forget(named.inode, 1))?;
            Some(Reply::Created(named, handle, caching(fs, named.inode, *flags)))
        }
        Call::Link { file, name } => {
            find(context, (inode, name), |named| named.inode == *file).await?.map(Reply::Entry)
        }
        Call::Remove(name, _) => (!exists(context, (inode, name)).await?).then_some(Reply::Done),
        Call::Rename(rename) if rename.onto == Onto::Exchange || rename.leaves_whiteout => {
            return Err(Errno::IO);
        }
        Call::Rename(rename) => {
            let is_moved = !exists(context, (inode, &rename.old)).await?
                && exists(context, (rename.directory, &rename.new)).await?;
            is_moved.then_some(Reply::Done)
        }
        Call::Write(write) if write.flags.contains(OFlags::APPEND) => {
            let (stat, _) = fs.stat(caller, inode).await?;
            if stat.size != write.offset {
                return Err(Errno::IO);
            }
            None
        }
        Call::SetExtended { change, .. } if change.exists.is_some() => {
            match fs.extended(caller, inode, &change.name).await {
                Ok(value) => (change.value == Some(value)).then_some(Reply::Done),
                Err(Errno::NODATA) => change.value.is_none().then_some(Reply::Done),
                Err(errno) => return Err(errno),
            }
        }
        _ => None,
    })
}

/// Looks `name` up in `directory`. The lookup counts only if what is there `is_wanted`.
async fn find(
    context: Context<'_>,
    (directory, name): (InodeId, &[u8]),
    is_wanted: impl FnOnce(&Named) -> bool,
) -> Result<Option<Named>> {
    let Context { namespace, header, .. } = context;
    let fs = namespace.find(header.caller, directory).await?;
    match fs.lookup(header.caller, directory, name).await {
        Ok(named) if is_wanted(&named) => Ok(Some(named)),
        Ok(named) => {
            fs.forget(named.inode, 1);
            Ok(None)
        }
        Err(Errno::NOENT) => Ok(None),
        Err(errno) => Err(errno),
    }
}

async fn exists(context: Context<'_>, at: (InodeId, &[u8])) -> Result<bool> {
    let found = find(context, at, |_| true).await?;
    Ok(found.inspect(|named| context.namespace.of(named.inode).forget(named.inode, 1)).is_some())
}
