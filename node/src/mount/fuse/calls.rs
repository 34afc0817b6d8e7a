//! The requests that take several calls of the file system.

use std::sync::Arc;

use bytes::Bytes;
use fuser::WriteFlags;
use pawl_fs::{Caller, Filesystem, Handle, InodeId, Position, Result};
use rustix::fs::OFlags;

use super::answer::Described;
use crate::mount::convert::is_direct;

/// The size of a `readdirplus` entry, without its name.
const DESCRIBED_BYTES: usize = 152;

pub struct Write {
    pub id: InodeId,
    pub offset: u64,
    pub bytes: Bytes,
    pub how: WriteFlags,
    pub flags: OFlags,
}

impl Write {
    pub async fn run(self, fs: &Filesystem, by: Caller) -> Result<u32> {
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
        // Direct writes bypass the kernel, which otherwise drops privileges and syncs by itself.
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

/// Returns the entries after `offset` that fit into `room` bytes, with their attributes.
pub async fn describe(
    fs: &Arc<Filesystem>,
    by: Caller,
    inode: InodeId,
    handle: Handle,
    offset: u64,
    mut room: usize,
) -> Result<Vec<Described>> {
    let mut names = fs.list(by, (inode, handle), offset, room / DESCRIBED_BYTES).await?;
    // Every entry that is described must reach the kernel, so the list is cut to fit first.
    let mut fits = |len: usize| {
        let size = DESCRIBED_BYTES + len.next_multiple_of(8);
        room.checked_sub(size).map(|rest| room = rest).is_some()
    };
    names.truncate(names.iter().take_while(|listed| fits(listed.name.len())).count());
    Ok(fs.describe((inode, handle), &names).into_iter().zip(names).collect())
}
