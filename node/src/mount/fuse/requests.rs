//! Each of the kernel's requests, as a call of the file system.

use std::{
    ffi::OsStr,
    io,
    path::Path,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use pawl_fs::{Caller, Changes, Errno, Handle, New, Result, Seek};
use pawl_protocol::plan::{Extended, Removable};
use pawl_storage::model::{Attributes, Kind};
use rustix::fs::{OFlags, XattrFlags};

use super::{
    Adapter, BACKGROUND,
    answer::{AlwaysOk, Answer},
    calls::{self, Write},
};
use crate::mount::{
    convert::{self, caching, creator, id, intent, open_flags, own},
    signals::Waiter,
};

/// The smallest size of a `readdir` entry.
const LISTED_BYTES: usize = 32;

const SEEK_DATA: i32 = 3;

// fuser dictates these long parameter lists, which rustfmt would put one to a line.
#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO;
        config.add_capabilities(wanted & config.capabilities()).ok();
        config.set_max_background(BACKGROUND).ok();
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let by = self.caller(request);
        let name = own(name);
        let namespace = self.namespace();
        self.serve("lookup", parent, reply, |_| async move {
            namespace?.lookup(by, id(parent), &name).await
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        if let Ok(fs) = self.filesystem(inode) {
            fs.forget(id(inode), count);
        }
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let by = self.caller(request);
        self.serve("stat", inode, reply, |fs| async move { fs.stat(by, id(inode)).await });
    }

    fn setattr(
        &self, request: &Request, inode: INodeNo, mode: Option<u32>, owner: Option<u32>,
        group: Option<u32>, size: Option<u64>, accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let by = self.caller(request);
        let now = SystemTime::now();
        let [accessed, modified] = [accessed, modified].map(|it| Some(convert::timestamp(it?, now)));
        let changed = Some(now.into());
        let attributes = Attributes { mode, owner, group, accessed, modified, changed };
        self.serve("setattr", inode, reply, |fs| async move {
            Ok((fs.set(by, id(inode), Changes { attributes, size }).await?, Duration::ZERO))
        });
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        let by = self.caller(request);
        self.serve("readlink", inode, reply, |fs| async move { fs.read_link(by, id(inode)).await });
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        self.make(creator(request, owner), parent, name, convert::node(mode, device), reply);
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New::Empty(Kind::Directory, mode);
        self.make(creator(request, owner), parent, name, Ok(new), reply);
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New::Symlink(own(target.as_os_str()));
        self.make(creator(request, owner), parent, name, Ok(new), reply);
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, flags: i32,
        _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let by = creator(request, owner);
        let name = own(name);
        let flags = open_flags(flags);
        self.serve("create", parent, reply, |fs| async move {
            match fs.create(by, (id(parent), &name), mode, intent(flags)).await {
                Ok((named, handle)) => Ok((named, handle, caching(flags))),
                // Another node has just created the file. The kernel must look it up, and check permissions.
                Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => Err(Errno::STALE),
                Err(errno) => Err(errno),
            }
        });
    }

    fn link(
        &self, request: &Request, inode: INodeNo, to: INodeNo, name: &OsStr, reply: ReplyEntry,
    ) {
        let by = self.caller(request);
        let name = own(name);
        let fs = self.namespace().and_then(|it| it.of_both(id(inode), id(to)));
        self.serve("link", inode, reply, |_| async move {
            fs?.link(by, id(inode), (id(to), &name)).await
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(self.caller(request), parent, name, Removable::File, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(self.caller(request), parent, name, Removable::Directory, reply);
    }

    fn rename(
        &self, request: &Request, from: INodeNo, old: &OsStr, to: INodeNo, new: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let by = self.caller(request);
        let old = own(old);
        let new = own(new);
        let fs = self.namespace().and_then(|it| it.of_both(id(from), id(to)));
        self.serve("rename", from, reply, |_| async move {
            fs?.rename(by, (id(from), &old), (id(to), &new), convert::onto(flags)?).await
        });
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let by = self.caller(request);
        let flags = open_flags(flags.0);
        self.serve("open", inode, reply, |fs| async move {
            Ok((fs.open(by, id(inode), intent(flags)).await?, caching(flags)))
        });
    }

    fn read(
        &self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, len: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.serve("read", inode, reply, |fs| async move {
            fs.read(id(inode), offset, len as usize).await.map(Bytes::from)
        });
    }

    fn write(
        &self, request: &Request, inode: INodeNo, _: FileHandle, offset: u64, bytes: &[u8],
        how: WriteFlags, flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let by = self.caller(request);
        let bytes = Bytes::copy_from_slice(bytes);
        let write = Write { id: id(inode), offset, bytes, how, flags: open_flags(flags.0) };
        self.serve("write", inode, reply, |fs| async move { write.run(&fs, by).await });
    }

    fn fallocate(
        &self, request: &Request, inode: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let by = self.caller(request);
        let range = offset..offset.saturating_add(len);
        self.serve("fallocate", inode, reply, |fs| async move {
            fs.allocate(by, id(inode), range, convert::allocation(mode)?).await
        });
    }

    fn lseek(
        &self, _: &Request, inode: INodeNo, _: FileHandle, at: i64, to: i32, reply: ReplyLseek,
    ) {
        let seek = if to == SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.serve("lseek", inode, reply, |fs| async move {
            fs.seek(id(inode), at as u64, seek).await
        });
    }

    fn flush(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let by = self.caller(request);
        self.serve("close", inode, reply, |fs| async move {
            let flushed = fs.flush(by, id(inode), Handle(handle.0)).await;
            fs.unlock_owner(id(inode), owner.0);
            flushed
        });
    }

    fn release(
        &self, _: &Request, inode: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        // Released on this thread, so that the next request finds the handle's locks gone.
        if let Ok(fs) = self.filesystem(inode) {
            fs.release(id(inode), Handle(handle.0));
        }
        self.serve("release", inode, AlwaysOk(reply), |fs| async move {
            fs.flush(Caller::default(), id(inode), Handle(handle.0)).await
        });
    }

    fn fsync(&self, request: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let by = self.caller(request);
        self.serve("fsync", inode, reply, |fs| async move { fs.sync(by, id(inode)).await });
    }

    fn fsyncdir(
        &self, request: &Request, inode: INodeNo, at: FileHandle, _: bool, reply: ReplyEmpty,
    ) {
        self.fsync(request, inode, at, false, reply);
    }

    fn opendir(&self, request: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let by = self.caller(request);
        self.serve("opendir", inode, reply, |fs| async move {
            Ok((fs.open_directory(by, id(inode)).await?, FopenFlags::empty()))
        });
    }

    fn readdir(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, offset: u64,
        reply: ReplyDirectory,
    ) {
        let by = self.caller(request);
        let limit = reply.remaining_capacity().div_ceil(LISTED_BYTES);
        self.serve("readdir", inode, reply, |fs| async move {
            Ok((offset, fs.list(by, (id(inode), Handle(handle.0)), offset, limit).await?))
        });
    }

    fn readdirplus(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let by = self.caller(request);
        let room = reply.remaining_capacity();
        self.serve("readdir", inode, reply, |fs| async move {
            Ok((offset, calls::describe(&fs, by, id(inode), Handle(handle.0), offset, room).await?))
        });
    }

    fn releasedir(
        &self, _: &Request, inode: INodeNo, at: FileHandle, _: OpenFlags, reply: ReplyEmpty,
    ) {
        if let Ok(fs) = self.filesystem(inode) {
            fs.release(id(inode), Handle(at.0));
        }
        self.serve("release", inode, reply, |_| async { Ok(()) });
    }

    fn statfs(&self, _: &Request, inode: INodeNo, reply: ReplyStatfs) {
        self.serve("statfs", inode, reply, |fs| async move { fs.room() });
    }

    fn setxattr(
        &self, request: &Request, inode: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let flags = XattrFlags::from_bits_retain(flags as u32);
        let exists = (!flags.is_empty()).then_some(flags.contains(XattrFlags::REPLACE));
        let (name, value) = (own(name).into(), Some(Bytes::copy_from_slice(value)));
        self.set_extended(self.caller(request), inode, Extended { name, value, exists }, reply);
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removal = Extended { name: own(name).into(), value: None, exists: Some(true) };
        self.set_extended(self.caller(request), inode, removal, reply);
    }

    fn getxattr(
        &self, request: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr,
    ) {
        let by = self.caller(request);
        let name = own(name);
        self.serve("getxattr", inode, reply, |fs| async move {
            Ok((fs.extended(by, id(inode), &name).await?, room))
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let by = self.caller(request);
        self.serve("getxattr", inode, reply, |fs| async move {
            let names = fs.extended_names(by, id(inode)).await?;
            Ok((names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect(), room))
        });
    }

    fn getlk(
        &self, _: &Request, inode: INodeNo, handle: FileHandle, owner: LockOwner, start: u64,
        end: u64, kind: i32, process: u32, reply: ReplyLock,
    ) {
        let wanted = convert::lock(handle, owner, process, start..=end, kind);
        reply.answer(wanted.and_then(|wanted| self.filesystem(inode)?.test_lock(id(inode), &wanted)));
    }

    fn setlk(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, owner: LockOwner, start: u64,
        end: u64, kind: i32, process: u32, waits: bool, reply: ReplyEmpty,
    ) {
        let wanted = convert::lock(handle, owner, process, start..=end, kind);
        let mut waiter = Waiter::new(request.pid());
        self.serve("lock", inode, reply, |fs| async move {
            if !waits {
                return fs.try_lock(id(inode), &wanted?);
            }
            fs.lock(id(inode), &wanted?, || waiter.is_interrupted()).await
        });
    }
}

impl Adapter {
    fn make(&self, by: Caller, parent: INodeNo, name: &OsStr, new: Result<New>, reply: ReplyEntry) {
        let name = own(name);
        self.serve("create", parent, reply, |fs| async move {
            fs.make(by, (id(parent), &name), new?).await
        });
    }

    fn remove(&self, by: Caller, from: INodeNo, name: &OsStr, what: Removable, reply: ReplyEmpty) {
        let name = own(name);
        self.serve("remove", from, reply, |fs| async move {
            fs.remove(by, (id(from), &name), what).await
        });
    }

    fn set_extended(&self, by: Caller, inode: INodeNo, change: Extended, reply: ReplyEmpty) {
        self.serve("setxattr", inode, reply, |fs| async move {
            fs.set_extended(by, id(inode), change).await
        });
    }
}
