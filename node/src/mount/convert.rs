//! Conversions between fuser's types and the file system's.

use std::{
    ffi::OsStr,
    ops::RangeInclusive,
    os::unix::ffi::OsStrExt,
    time::{Duration, SystemTime},
};

use fuser::{
    FileAttr, FileHandle, FileType, FopenFlags, INodeNo, LockOwner, Owner, RenameFlags, Request,
    TimeOrNow,
};
use pawl_fs::{
    Allocation, Caller, Errno, Handle, InodeId, Intent, Lock, LockKind, Named, New, Result, Stat,
};
use pawl_protocol::plan::Onto;
use pawl_storage::model::{Kind, Timestamp};
use rustix::fs::{FallocateFlags, FileType as Mode, OFlags};

/// The size of read or write that programs are told works best.
const PREFERRED_IO: u32 = 128 << 10;

pub fn caller(request: &Request) -> Caller {
    let (user, group) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
    Caller { user, group, thread: request.pid() }
}

pub fn creator(request: &Request, owner: Owner) -> Caller {
    Caller { user: owner.uid, group: owner.gid, thread: request.pid() }
}

pub fn id(inode: INodeNo) -> InodeId {
    InodeId(inode.0)
}

pub fn own(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

pub fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

pub fn intent(flags: OFlags) -> Intent {
    match flags.intersects(OFlags::WRONLY | OFlags::RDWR) {
        false => Intent::Read,
        true if flags.contains(OFlags::APPEND) => Intent::Append,
        true => Intent::Write,
    }
}

/// Whether writes to a file opened with `flags` bypass the kernel's cache. Appends to a log must, because the kernel
/// cannot know where the log ends when other nodes append too. Other writes must not: a mapped page that is written
/// back would undo them.
pub fn is_direct(flags: OFlags) -> bool {
    flags.contains(OFlags::WRONLY | OFlags::APPEND)
}

/// Returns the cache flags for an open file. Pages never go stale, since a remote change gives the file a new inode.
pub fn caching(flags: OFlags) -> FopenFlags {
    FopenFlags::FOPEN_KEEP_CACHE
        | if is_direct(flags) { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }
}

pub fn onto(flags: RenameFlags) -> Result<Onto> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Ok(Onto::Nothing),
        RenameFlags::RENAME_EXCHANGE => Ok(Onto::Exchange),
        _ if flags.is_empty() => Ok(Onto::Anything),
        _ => Err(Errno::INVAL),
    }
}

pub fn errno(errno: Errno) -> fuser::Errno {
    fuser::Errno::from_i32(errno.raw_os_error())
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Directory | Kind::Graft | Kind::Section => FileType::Directory,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// What `mknod` is asked to make.
pub fn node(mode: u32, device: u32) -> Result<New> {
    Ok(match Mode::from_raw_mode(mode) {
        Mode::RegularFile => New::Empty(Kind::File, mode),
        Mode::Fifo => New::Empty(Kind::Fifo, mode),
        Mode::Socket => New::Empty(Kind::Socket, mode),
        Mode::CharacterDevice => New::Device(Kind::CharDevice, mode, device),
        Mode::BlockDevice => New::Device(Kind::BlockDevice, mode, device),
        _ => return Err(Errno::INVAL),
    })
}

pub fn attributes(stat: &Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.number),
        size: stat.size,
        blocks: stat.data.div_ceil(512),
        atime: system_time(stat.accessed),
        mtime: system_time(stat.modified),
        ctime: system_time(stat.changed),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(stat.kind),
        perm: stat.mode as u16,
        nlink: stat.links,
        uid: stat.owner,
        gid: stat.group,
        rdev: stat.device,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}

/// fuser takes an entry's inode from its `st_ino`, which is why those attributes are not cached.
pub fn entry(named: &Named) -> FileAttr {
    FileAttr { ino: INodeNo(named.inode.0), ..attributes(&named.stat) }
}

fn system_time(Timestamp { seconds, nanos }: Timestamp) -> SystemTime {
    let epoch = SystemTime::UNIX_EPOCH;
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let time = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    time.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(epoch)
}

pub fn timestamp(time: TimeOrNow, now: SystemTime) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => now.into(),
    }
}

pub fn allocation(mode: i32) -> Result<Allocation> {
    let mode = FallocateFlags::from_bits_retain(mode as u32);
    let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
    if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
        return Err(Errno::OPNOTSUPP);
    }
    let grow = !mode.contains(FallocateFlags::KEEP_SIZE);
    Ok(Allocation { zero: mode.intersects(zeroing), grow })
}

/// `F_RDLCK`, `F_WRLCK` and `F_UNLCK`, in the order of their numbers.
const LOCK_KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::Unlock];

pub fn lock(
    handle: FileHandle,
    owner: LockOwner,
    process: u32,
    range: RangeInclusive<u64>,
    kind: i32,
) -> Result<Lock> {
    let kind = usize::try_from(kind).ok().and_then(|at| LOCK_KINDS.get(at)).ok_or(Errno::INVAL)?;
    Ok(Lock { owner: owner.0, handle: Handle(handle.0), process, kind: *kind, range })
}

pub fn lock_number(kind: LockKind) -> i32 {
    LOCK_KINDS.iter().take_while(|other| **other != kind).count() as i32
}
