//! What each of the kernel's calls does in the file system.

use std::sync::Arc;

use bytes::Bytes;
use pawl_fs::{
    Caller, Errno, Filesystem, Handle, InodeId, Intent, Lock, LockKind, Namespace, Position,
    Result, STOPPED,
};
use rustix::fs::OFlags;

use super::{
    reply::{Caching, Reply, listed_size},
    request::{Call, Header, Rename, Write},
    resent,
    server::Server,
};

/// The flag with which the kernel opens a program in order to run it.
const FMODE_EXEC: OFlags = OFlags::from_bits_retain(0x20);

impl Call {
    /// The `op` label under which its duration is recorded.
    pub fn op(&self) -> &'static str {
        match self {
            Self::Lookup(_) => "lookup",
            Self::Stat(_) => "stat",
            Self::Set(..) => "setattr",
            Self::ReadLink => "readlink",
            Self::Make(..) | Self::Create { .. } => "create",
            Self::Link { .. } => "link",
            Self::Remove(..) => "remove",
            Self::Rename(_) => "rename",
            Self::Open(_) => "open",
            Self::OpenDirectory => "opendir",
            Self::Read { .. } => "read",
            Self::Write(_) | Self::Copy { .. } => "write",
            Self::Allocate(..) => "fallocate",
            Self::Seek(..) => "lseek",
            Self::Close { .. } => "close",
            Self::Release(_) | Self::ReleaseDirectory(_) => "release",
            Self::Sync(_) => "fsync",
            Self::List { .. } => "readdir",
            Self::Room => "statfs",
            Self::SetExtended { .. } => "setxattr",
            Self::Extended { .. } | Self::ExtendedNames { .. } => "getxattr",
            Self::TestLock(_) | Self::Lock { .. } => "lock",
        }
    }

    /// The open file that it reads or changes.
    fn handle(&self) -> Option<Handle> {
        match self {
            Self::Stat(handle) | Self::Set(handle, _) | Self::Sync(handle) => *handle,
            Self::Read { handle, .. }
            | Self::Write(Write { handle, .. })
            | Self::Copy { from: (handle, _), .. }
            | Self::Allocate(handle, ..)
            | Self::Seek(handle, ..) => Some(*handle),
            Self::Lock { lock, .. } if lock.kind != LockKind::Unlock => Some(lock.handle),
            _ => None,
        }
    }

    /// Whether it is served even if the node may no longer serve the volume. These calls reveal none of its data, and let programs
    /// end.
    fn is_always_served(&self) -> bool {
        matches!(
            self,
            Self::Close { .. } | Self::Release(_) | Self::ReleaseDirectory(_) | Self::Room
        )
    }
}

/// Where one call is made, and by whom.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub server: &'a Server,
    pub namespace: &'a Namespace,
    pub header: Header,
}

impl Context<'_> {
    pub async fn run(self, call: Call) -> Result<Reply> {
        let Header { inode, caller, .. } = self.header;
        if let Call::Lookup(name) = &call
            && let b"." | b".." = &name[..]
        {
            self.namespace.of(inode).check_entitlement()?;
            return Box::pin(self.namespace.look_up_handle(caller, inode, name == b".."))
                .await
                .map(Reply::Entry);
        }
        let needs_inode = !call.is_always_served() && call.handle().is_none();
        let fs = if needs_inode {
            self.namespace.find(caller, inode).await?
        } else {
            self.namespace.of(inode)
        };
        if !call.is_always_served() {
            fs.check_entitlement()?;
        }
        if let Some(handle) = call.handle() {
            fs.require_intact(inode, handle)?;
        }
        if self.header.is_resent()
            && let Some(reply) = Box::pin(resent::recall(self, &fs, &call)).await?
        {
            return Ok(reply);
        }
        self.dispatch(&fs, call).await
    }

    async fn dispatch(self, fs: &Arc<Filesystem>, call: Call) -> Result<Reply> {
        let Header { inode, caller, .. } = self.header;
        let done = |()| Reply::Done;
        match call {
            Call::Lookup(name) => {
                self.namespace.lookup(caller, inode, &name).await.map(Reply::Entry)
            }
            Call::Stat(_) => {
                fs.stat(caller, inode).await.map(|(stat, lease)| Reply::Stat(stat, lease))
            }
            Call::Set(_, changes) => fs
                .set(caller, inode, *changes)
                .await
                .map(|stat| Reply::Stat(stat, Default::default())),
            Call::ReadLink => fs.read_link(caller, inode).await.map(Reply::Data),
            Call::Make(name, new) => fs.make(caller, (inode, &name), new).await.map(Reply::Entry),
            Call::Create { name, mode, flags } => self.create(fs, name, mode, flags).await,
            Call::Link { file, name } => {
                self.require_same_volume(file).await?;
                fs.link(caller, file, (inode, &name)).await.map(Reply::Entry)
            }
            Call::Remove(name, removable) => {
                fs.remove(caller, (inode, &name), removable).await.map(done)
            }
            Call::Rename(rename) => self.rename(fs, rename).await.map(done),
            Call::Open(flags) => {
                let handle = fs.open(caller, inode, intent(flags)).await?;
                Ok(Reply::Opened(handle, caching(fs, inode, flags)))
            }
            Call::OpenDirectory => {
                Ok(Reply::Opened(fs.open(caller, inode, Intent::Read).await?, Caching::default()))
            }
            Call::Read { offset, len, .. } => {
                Ok(Reply::Data(fs.read(inode, offset, len as usize).await?.into()))
            }
            Call::Write(write) => self.write(fs, write).await.map(Reply::Count),
            Call::Copy { from: (_, offset), target, to: (handle, target_offset), len } => {
                self.namespace
                    .of_both(inode, target)
                    .or(Err(Errno::OPNOTSUPP))?
                    .require_intact(target, handle)?;
                let len = len.min(u32::MAX.into());
                let copy = fs.copy_range(caller, (inode, offset), (target, target_offset), len);
                Ok(Reply::Count(Box::pin(copy).await? as u32))
            }
            Call::Allocate(_, range, how) => fs.allocate(caller, inode, range, how).await.map(done),
            Call::Seek(_, offset, seek) => fs.seek(inode, offset, seek).await.map(Reply::Offset),
            Call::Close { handle, lock_owner } => {
                let flushed = async {
                    fs.require_intact(inode, handle)?;
                    fs.flush(caller, inode, handle).await
                };
                let flushed = flushed.await;
                fs.unlock_owner(inode, lock_owner);
                flushed.map(done)
            }
            Call::Release(handle) => {
                // No program waits for this.
                fs.flush(Caller::default(), inode, handle).await.ok();
                Ok(Reply::Done)
            }
            Call::ReleaseDirectory(_) => Ok(Reply::Done),
            Call::Sync(_) => fs.sync(caller, inode).await.map(done),
            Call::List { handle, offset, room, with_attributes } => {
                self.list(fs, handle, offset, room as usize, with_attributes).await
            }
            Call::Room => fs.room().map(Reply::Room),
            Call::SetExtended { change, clears_set_group_id } => {
                fs.set_extended_or_acl(caller, inode, change, clears_set_group_id).await.map(done)
            }
            Call::Extended { name, room } => fitted(fs.extended(caller, inode, &name).await?, room),
            Call::ExtendedNames { room } => {
                let names = fs.extended_names(caller, inode).await?;
                fitted(
                    names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect(),
                    room,
                )
            }
            Call::TestLock(lock) => fs.test_lock(inode, &lock).await.map(Reply::Lock),
            Call::Lock { lock, waits: false } => fs.try_lock(caller, inode, &lock).await.map(done),
            Call::Lock { lock, waits: true } => self.wait_for_lock(fs, &lock).await.map(done),
        }
    }

    async fn create(
        self,
        fs: &Filesystem,
        name: Option<Vec<u8>>,
        mode: u32,
        flags: OFlags,
    ) -> Result<Reply> {
        let Header { inode, caller, .. } = self.header;
        let created = match name {
            Some(name) if flags.contains(OFlags::EXCL) => {
                fs.create_new(caller, (inode, &name), mode, intent(flags)).await
            }
            Some(name) => fs.create(caller, (inode, &name), mode, intent(flags)).await,
            None => fs.create_unnamed(caller, inode, mode, intent(flags)).await,
        };
        match created {
            Ok((named, handle)) => {
                Ok(Reply::Created(named, handle, caching(fs, named.inode, flags)))
            }
            // Another node has just created the file. The kernel must look it up, and check permissions.
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => Err(Errno::STALE),
            Err(errno) => Err(errno),
        }
    }

    async fn rename(self, fs: &Filesystem, rename: Rename) -> Result {
        let Header { inode, caller, .. } = self.header;
        self.require_same_volume(rename.directory).await?;
        let (from, to) = ((inode, &rename.old[..]), (rename.directory, &rename.new[..]));
        match rename.leaves_whiteout {
            true => fs.rename_leaving_whiteout(caller, from, to, rename.onto).await,
            false => fs.rename(caller, from, to, rename.onto).await,
        }
    }

    async fn require_same_volume(self, other: InodeId) -> Result {
        self.namespace.find(self.header.caller, other).await?;
        self.namespace.of_both(self.header.inode, other).map(drop)
    }

    async fn write(self, fs: &Filesystem, write: Write) -> Result<u32> {
        let Header { inode, caller, .. } = self.header;
        let Write { offset, bytes, flags, drops_privileges, .. } = write;
        let count = bytes.len() as u32;
        if !is_direct(flags) {
            let position =
                if flags.contains(OFlags::APPEND) { Position::End } else { Position::At(offset) };
            return fs.write(caller, inode, position, bytes).await.map(|()| count);
        }
        // Direct writes bypass the kernel, which otherwise drops privileges and syncs by itself.
        fs.drop_capabilities(caller, inode).await?;
        fs.write(caller, inode, Position::NewestEnd, bytes).await?;
        if drops_privileges {
            fs.drop_privileges(inode).await?;
        }
        if flags.intersects(OFlags::SYNC) {
            fs.sync(caller, inode).await?;
        }
        Ok(count)
    }

    /// Lists the names after `offset` that fit into `room` bytes.
    async fn list(
        self,
        fs: &Arc<Filesystem>,
        handle: Handle,
        offset: u64,
        mut room: usize,
        with_attributes: bool,
    ) -> Result<Reply> {
        let directory = (self.header.inode, handle);
        let limit = room / listed_size(1, with_attributes);
        let mut names = fs.list(self.header.caller, directory, offset, limit).await?;
        let mut fits = |len| {
            room.checked_sub(listed_size(len, with_attributes)).map(|rest| room = rest).is_some()
        };
        names.truncate(names.iter().take_while(|listed| fits(listed.name.len())).count());
        if !with_attributes {
            return Ok(Reply::Names(names));
        }
        let described = fs.describe(directory, &names);
        Ok(Reply::NamesWithAttributes(names, described))
    }

    async fn wait_for_lock(self, fs: &Filesystem, lock: &Lock) -> Result {
        let is_interrupted = || self.server.lock_waits.is_interrupted(self.header.unique);
        let must_stop = || is_interrupted() || self.server.is_handing_over();
        match fs.lock(self.header.caller, self.header.inode, lock, &must_stop).await {
            Err(Errno::INTR) if !is_interrupted() => Err(STOPPED),
            outcome => outcome,
        }
    }
}

pub fn intent(flags: OFlags) -> Intent {
    let appends = flags.contains(OFlags::APPEND);
    match (flags.contains(OFlags::RDWR), flags.contains(OFlags::WRONLY)) {
        (true, _) if appends => Intent::ReadAppend,
        (true, _) => Intent::ReadWrite,
        (_, true) if appends => Intent::Append,
        (_, true) => Intent::Write,
        _ if flags.contains(FMODE_EXEC) => Intent::Execute,
        _ => Intent::Read,
    }
}

/// Whether writes to a file opened with `flags` bypass the kernel's cache. Appends to a log must, because the kernel
/// cannot know where the log ends when other nodes append too. Other writes must not: a mapped page that is written
/// back would undo them.
fn is_direct(flags: OFlags) -> bool {
    flags.contains(OFlags::WRONLY | OFlags::APPEND)
}

pub fn caching(fs: &Filesystem, inode: InodeId, flags: OFlags) -> Caching {
    Caching { is_bypassed: is_direct(flags), keeps_pages: fs.keeps_pages(inode) }
}

/// A caller without any `room` is asking how much it needs.
fn fitted(value: Bytes, room: u32) -> Result<Reply> {
    match value.len() as u32 {
        len if room == 0 => Ok(Reply::Count(len)),
        len if len > room => Err(Errno::RANGE),
        _ => Ok(Reply::Data(value)),
    }
}
