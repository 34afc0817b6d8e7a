//! Sends the result of a file system call as each kind of FUSE reply.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, time::Duration};

use bytes::Bytes;
use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr,
};
use pawl_fs::{Handle, Listed, Lock, LockKind, Named, Result, Stat};
use pawl_storage::{backend::Room, model::Name};

use crate::mount::convert::{attributes, entry, errno, file_type, lock_number};

const BLOCK: u32 = 4096;

pub trait Answer<T>: Send + 'static {
    fn answer(self, outcome: Result<T>);
}

/// A reply that no program waits for. It always reports success.
pub struct AlwaysOk(pub ReplyEmpty);

impl Answer<()> for AlwaysOk {
    fn answer(self, _: Result) {
        self.0.ok();
    }
}

macro_rules! answers {
    ($($reply:ident: $type:ty, $value:pat => $outcome:ty, $body:expr;)*) => {$(
        impl Answer<$outcome> for $type {
            fn answer(self, outcome: Result<$outcome>) {
                let $reply = self;
                match outcome {
                    Ok($value) => $body,
                    Err(cause) => $reply.error(errno(cause)),
                }
            }
        }
    )*};
}

answers! {
    reply: ReplyEmpty, () => (), reply.ok();
    reply: ReplyData, bytes => Bytes, reply.data(&bytes);
    reply: ReplyWrite, count => u32, reply.written(count);
    reply: ReplyLseek, offset => u64, reply.offset(offset as i64);
    reply: ReplyAttr, (stat, lease) => (Stat, Duration), reply.attr(&lease, &attributes(&stat));
    reply: ReplyEntry, named => Named,
        reply.entry_with_ttls(&Duration::ZERO, &named.lease, &entry(&named), Generation(0));
    reply: ReplyOpen, (handle, flags) => (Handle, FopenFlags),
        reply.opened(FileHandle(handle.0), flags);
    reply: ReplyCreate, (named, handle, flags) => (Named, Handle, FopenFlags),
        reply.created(&created_lease(&named), &entry(&named), Generation(0), FileHandle(handle.0), flags);
    reply: ReplyLock, lock => Option<Lock>, send_lock(reply, lock);
    reply: ReplyStatfs, room => Room, send_room(reply, room);
    reply: ReplyXattr, (bytes, room) => (Bytes, u32), send_value(reply, &bytes, room);
    reply: ReplyDirectory, (offset, names) => (u64, Vec<Listed>), send_names(reply, offset, names);
    reply: ReplyDirectoryPlus, (offset, names) => (u64, Vec<Described>),
        send_described(reply, offset, names);
}

/// Returns the TTL of a `create` reply. It covers both the name and the attributes, whose `st_ino` is only right if
/// it equals the inode's id.
fn created_lease(named: &Named) -> Duration {
    if named.inode.0 == named.stat.number { named.lease } else { Duration::ZERO }
}

/// A name, and its attributes with their lease.
pub type Described = (Option<(Stat, Duration)>, Listed);

fn send_described(mut reply: ReplyDirectoryPlus, offset: u64, names: Vec<Described>) {
    for (next, (described, Listed { name, number, kind, .. })) in (offset + 1..).zip(names) {
        // fuser cannot say "no attributes". The kernel lists a name whose size is impossible, and
        // forgets its inode at once.
        let (stat, lease) =
            described.unwrap_or((Stat::bare(number, kind, u64::MAX), Duration::ZERO));
        let name = OsStr::from_bytes(&name);
        _ = reply.add(INodeNo(number), next, name, &lease, &attributes(&stat), Generation(0));
    }
    reply.ok();
}

fn send_lock(reply: ReplyLock, lock: Option<Lock>) {
    let Some(Lock { range, kind, process, .. }) = lock else {
        return reply.locked(0, 0, lock_number(LockKind::Unlock), 0);
    };
    reply.locked(*range.start(), *range.end(), lock_number(kind), process);
}

/// Inodes are not limited, so their count is given as that of blocks.
fn send_room(reply: ReplyStatfs, room: Room) {
    let [all, free] = [room.total, room.available].map(|bytes| bytes / u64::from(BLOCK));
    reply.statfs(all, free, free, all, free, BLOCK, Name::MAX_LEN as u32, BLOCK);
}

/// A caller without any room is asking how much it needs.
fn send_value(reply: ReplyXattr, bytes: &[u8], room: u32) {
    match bytes.len() as u32 {
        len if room == 0 => reply.size(len),
        len if len > room => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

fn send_names(mut reply: ReplyDirectory, offset: u64, names: Vec<Listed>) {
    for (next, Listed { name, number, kind, .. }) in (offset + 1..).zip(names) {
        if reply.add(INodeNo(number), next, file_type(kind), OsStr::from_bytes(&name)) {
            break;
        }
    }
    reply.ok();
}
