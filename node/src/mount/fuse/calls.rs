//! The requests that take more than one call of the file system, and what several have in common.

use std::{ffi::OsStr, sync::Arc};

use bytes::Bytes;
use fuser::{INodeNo, ReplyEmpty, ReplyEntry, WriteFlags};
use pawl_actors::{
    protocol::plan::{Extended, Removable},
    runtime::fs::{Caller, Done, Filesystem, Handle, InodeId, New, Position},
};
use rustix::fs::OFlags;

use super::{Adapter, answer::Described};
use crate::mount::convert::{id, is_direct, own};

/// What a name takes in a listing with its attributes, besides its own bytes.
const DESCRIBED_BYTES: usize = 152;

pub struct Write {
    pub id: InodeId,
    pub offset: u64,
    pub bytes: Bytes,
    pub how: WriteFlags,
    pub flags: OFlags,
}

impl Write {
    pub async fn run(self, fs: &Filesystem, by: Caller) -> Done<u32> {
        let Self { id, offset, bytes, how, flags } = self;
        let count = bytes.len() as u32;
        // Mapped pages come with the flags of any one of the file's handles.
        let flags =
            if how.contains(WriteFlags::FUSE_WRITE_CACHE) { OFlags::empty() } else { flags };
        if !is_direct(flags) {
            let position =
                if flags.contains(OFlags::APPEND) { Position::End } else { Position::At(offset) };
            return fs.write(by, id, position, bytes).await.map(|()| count);
        }
        // The kernel sees to all the rest itself, except when it does not cache.
        fs.drop_capabilities(by, id).await?;
        fs.write(by, id, Position::NewestEnd, bytes).await?;
        if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            fs.drop_privileges(id).await?;
        }
        if flags.intersects(OFlags::SYNC) {
            fs.sync(by, id).await?;
        }
        Ok(count)
    }
}

/// The names after `offset` that fit into `room` bytes, with their attributes.
pub async fn describe(
    fs: &Arc<Filesystem>,
    by: Caller,
    directory: (InodeId, Handle),
    offset: u64,
    mut room: usize,
) -> Done<Vec<Described>> {
    let mut names = fs.list(by, directory, offset, room / DESCRIBED_BYTES).await?;
    // Each that is described must get to the kernel.
    let mut fits = |len: usize| {
        let size = DESCRIBED_BYTES + len.next_multiple_of(8);
        room.checked_sub(size).map(|rest| room = rest).is_some()
    };
    names.truncate(names.iter().take_while(|listed| fits(listed.name.len())).count());
    Ok(fs.describe(directory, &names).into_iter().zip(names).collect())
}

impl Adapter {
    pub(super) fn make(
        &self,
        by: Caller,
        (parent, name): (INodeNo, &OsStr),
        new: Done<New>,
        reply: ReplyEntry,
    ) {
        let name = own(name);
        self.serve(("create", parent), reply, |fs| async move {
            fs.make(by, (id(parent), &name), new?).await
        });
    }

    pub(super) fn remove(
        &self,
        by: Caller,
        (parent, name): (INodeNo, &OsStr),
        what: Removable,
        reply: ReplyEmpty,
    ) {
        let name = own(name);
        self.serve(("remove", parent), reply, |fs| async move {
            fs.remove(by, (id(parent), &name), what).await
        });
    }

    pub(super) fn set_extended(
        &self,
        by: Caller,
        inode: INodeNo,
        change: Extended,
        reply: ReplyEmpty,
    ) {
        self.serve(("setxattr", inode), reply, |fs| async move {
            fs.set_extended(by, id(inode), change).await
        });
    }
}
