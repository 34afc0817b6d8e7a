//! Decoding the kernel's requests. The layouts are those of `<linux/fuse.h>`, in the machine's byte order.

use std::{ops::Range, time::SystemTime};

use bytes::Bytes;
use pawl_fs::{
    Allocation, Caller, Changes, Errno, Handle, InodeId, Lock, LockKind, New, Result, Seek,
};
use pawl_protocol::plan::{Extended, Onto, Removable};
use pawl_storage::model::{Attributes, Kind, Timestamp};
use rustix::fs::{FallocateFlags, FileType, OFlags, RenameFlags, XattrFlags};

use super::{features::Features, opcode};

/// Marks the number of a request that an earlier process had read.
const RESENT: u64 = 1 << 63;

/// `F_RDLCK`, `F_WRLCK` and `F_UNLCK`, in the order of their numbers.
pub const LOCK_KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::Unlock];

/// What every request begins with.
#[derive(Clone, Copy)]
pub struct Header {
    /// The number that the reply must have.
    pub unique: u64,
    /// The file, or the directory of the name, that the request is about.
    pub inode: InodeId,
    pub caller: Caller,
}

pub enum Request {
    Init {
        read_ahead: u32,
        offered: Features,
    },
    /// Lowers lookup counts. It has no reply.
    Forget(Vec<(InodeId, u64)>),
    /// The thread that has made the request with this number has got a signal. It has no reply.
    Interrupt(u64),
    Call(Call),
}

/// A request that the file system serves.
pub enum Call {
    Lookup(Vec<u8>),
    Stat(Option<Handle>),
    Set(Option<Handle>, Box<Changes>),
    ReadLink,
    Make(Vec<u8>, New),
    /// Without a name, this is `O_TMPFILE`.
    Create {
        name: Option<Vec<u8>>,
        mode: u32,
        flags: OFlags,
    },
    Link {
        file: InodeId,
        name: Vec<u8>,
    },
    Remove(Vec<u8>, Removable),
    Rename(Rename),
    Open(OFlags),
    OpenDirectory,
    Read {
        handle: Handle,
        offset: u64,
        len: u32,
    },
    Write(Write),
    Copy {
        from: (Handle, u64),
        target: InodeId,
        to: (Handle, u64),
        len: u64,
    },
    Allocate(Handle, Range<u64>, Allocation),
    Seek(Handle, u64, Seek),
    Close {
        handle: Handle,
        lock_owner: u64,
    },
    Release(Handle),
    ReleaseDirectory(Handle),
    /// A directory is synced without its handle.
    Sync(Option<Handle>),
    List {
        handle: Handle,
        offset: u64,
        room: u32,
        with_attributes: bool,
    },
    Room,
    SetExtended {
        change: Extended,
        clears_set_group_id: bool,
    },
    Extended {
        name: Vec<u8>,
        room: u32,
    },
    ExtendedNames {
        room: u32,
    },
    TestLock(Lock),
    Lock {
        lock: Lock,
        waits: bool,
    },
}

pub struct Rename {
    pub old: Vec<u8>,
    pub directory: InodeId,
    pub new: Vec<u8>,
    pub onto: Onto,
    pub leaves_whiteout: bool,
}

pub struct Write {
    pub handle: Handle,
    pub offset: u64,
    pub bytes: Bytes,
    /// The flags of the open file, or none for a mapped page.
    pub flags: OFlags,
    pub is_mapped: bool,
    pub drops_privileges: bool,
}

impl Header {
    pub fn is_resent(&self) -> bool {
        self.unique & RESENT != 0
    }
}

/// Decodes one message. Returns `None` if it has no header, and so cannot be answered.
pub fn decode(message: &[u8], features: Features) -> Option<(Header, Result<Request>)> {
    let mut fields = Fields(message);
    let (opcode, mut header) = fields.header().ok()?;
    let request = match opcode {
        opcode::INIT => fields.init(),
        opcode::FORGET => fields.u64().map(|count| Request::Forget(vec![(header.inode, count)])),
        opcode::BATCH_FORGET => fields.batch_forget(),
        opcode::INTERRUPT => fields.u64().map(Request::Interrupt),
        _ => fields.call(opcode, &mut header.caller.umask, features).map(Request::Call),
    };
    Some((header, request))
}

/// The rest of a message.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn header(&mut self) -> Result<(u32, Header)> {
        let [_len, opcode] = self.u32s()?;
        let [unique, inode] = self.u64s()?;
        let [user, group, thread, _] = self.u32s()?;
        let caller = Caller { user, group, thread, umask: 0, request: unique & !RESENT };
        Ok((opcode, Header { unique, inode: InodeId(inode), caller }))
    }

    fn init(&mut self) -> Result<Request> {
        let [_major, _minor, read_ahead, low] = self.u32s()?;
        let [high] = self.u32s().unwrap_or_default();
        Ok(Request::Init { read_ahead, offered: Features(u64::from(high) << 32 | u64::from(low)) })
    }

    fn batch_forget(&mut self) -> Result<Request> {
        let [count, _] = self.u32s()?;
        let counts = (0..count).map(|_| Ok((InodeId(self.u64()?), self.u64()?)));
        counts.collect::<Result<_>>().map(Request::Forget)
    }

    /// A request that creates something sets `umask`.
    fn call(&mut self, opcode: u32, umask: &mut u32, features: Features) -> Result<Call> {
        const HAS_HANDLE: u32 = 1;
        const SEEK_DATA: u32 = 3;
        Ok(match opcode {
            opcode::LOOKUP => Call::Lookup(self.name()?),
            opcode::GETATTR => {
                let [flags, _] = self.u32s()?;
                Call::Stat((flags & HAS_HANDLE != 0).then_some(self.handle()?))
            }
            opcode::SETATTR => self.set()?,
            opcode::READLINK => Call::ReadLink,
            opcode::SYMLINK => Call::Make(self.name()?, New::Symlink(self.name()?)),
            opcode::MKNOD => {
                let [mode, device, mask, _] = self.u32s()?;
                *umask = mask;
                Call::Make(self.name()?, special_file(mode, device)?)
            }
            opcode::MKDIR => {
                let [mode, mask] = self.u32s()?;
                *umask = mask;
                Call::Make(self.name()?, New::Empty(Kind::Directory, mode))
            }
            opcode::CREATE | opcode::TMPFILE => {
                let [flags, mode, mask, _] = self.u32s()?;
                *umask = mask;
                let name = (opcode == opcode::CREATE).then(|| self.name()).transpose()?;
                Call::Create { name, mode, flags: OFlags::from_bits_retain(flags) }
            }
            opcode::LINK => Call::Link { file: InodeId(self.u64()?), name: self.name()? },
            opcode::UNLINK => Call::Remove(self.name()?, Removable::File),
            opcode::RMDIR => Call::Remove(self.name()?, Removable::Directory),
            opcode::RENAME | opcode::RENAME2 => {
                Call::Rename(self.rename(opcode == opcode::RENAME2)?)
            }
            opcode::OPEN => Call::Open(OFlags::from_bits_retain(self.u32()?)),
            opcode::OPENDIR => Call::OpenDirectory,
            opcode::READ => {
                Call::Read { handle: self.handle()?, offset: self.u64()?, len: self.u32()? }
            }
            opcode::WRITE => Call::Write(self.write()?),
            opcode::COPY_FILE_RANGE => Call::Copy {
                from: (self.handle()?, self.u64()?),
                target: InodeId(self.u64()?),
                to: (self.handle()?, self.u64()?),
                len: self.u64()?,
            },
            opcode::FALLOCATE => {
                let [handle, offset, len] = self.u64s()?;
                Call::Allocate(
                    Handle(handle),
                    offset..offset.saturating_add(len),
                    allocation(self.u32()?)?,
                )
            }
            opcode::LSEEK => {
                let [handle, offset] = self.u64s()?;
                Call::Seek(
                    Handle(handle),
                    offset,
                    if self.u32()? == SEEK_DATA { Seek::Data } else { Seek::Hole },
                )
            }
            opcode::FLUSH => {
                let [handle, _, lock_owner] = self.u64s()?;
                Call::Close { handle: Handle(handle), lock_owner }
            }
            opcode::RELEASE => Call::Release(self.handle()?),
            opcode::RELEASEDIR => Call::ReleaseDirectory(self.handle()?),
            opcode::FSYNC => Call::Sync(Some(self.handle()?)),
            opcode::FSYNCDIR => Call::Sync(None),
            opcode::READDIR | opcode::READDIRPLUS => Call::List {
                handle: self.handle()?,
                offset: self.u64()?,
                room: self.u32()?,
                with_attributes: opcode == opcode::READDIRPLUS,
            },
            opcode::STATFS => Call::Room,
            opcode::SETXATTR => self.set_extended(features)?,
            opcode::REMOVEXATTR => {
                let change =
                    Extended { name: self.name()?.into(), value: None, exists: Some(true) };
                Call::SetExtended { change, clears_set_group_id: false }
            }
            opcode::GETXATTR => {
                let [room, _] = self.u32s()?;
                Call::Extended { name: self.name()?, room }
            }
            opcode::LISTXATTR => Call::ExtendedNames { room: self.u32()? },
            opcode::GETLK => Call::TestLock(self.lock()?),
            opcode::SETLK | opcode::SETLKW => {
                Call::Lock { lock: self.lock()?, waits: opcode == opcode::SETLKW }
            }
            _ => return Err(Errno::NOSYS),
        })
    }

    fn set(&mut self) -> Result<Call> {
        let [valid, _] = self.u32s()?;
        let [
            has_mode,
            has_owner,
            has_group,
            has_size,
            has_accessed,
            has_modified,
            has_handle,
            is_accessed_now,
            is_modified_now,
        ] = std::array::from_fn(|bit| valid & 1 << bit != 0);
        let [handle, size, _, accessed, modified, _] = self.u64s()?;
        let [accessed_nanos, modified_nanos, _, mode, _, owner, group] = self.u32s()?;
        let now = Timestamp::from(SystemTime::now());
        let time = |is_now, seconds: u64, nanos| {
            if is_now { now } else { Timestamp { seconds: seconds as i64, nanos } }
        };
        let attributes = Attributes {
            mode: has_mode.then_some(mode),
            owner: has_owner.then_some(owner),
            group: has_group.then_some(group),
            accessed: has_accessed.then(|| time(is_accessed_now, accessed, accessed_nanos)),
            modified: has_modified.then(|| time(is_modified_now, modified, modified_nanos)),
            changed: Some(now),
        };
        let changes = Changes { attributes, size: has_size.then_some(size) };
        Ok(Call::Set(has_handle.then_some(Handle(handle)), Box::new(changes)))
    }

    fn rename(&mut self, has_flags: bool) -> Result<Rename> {
        let directory = InodeId(self.u64()?);
        let [flags, _] = if has_flags { self.u32s()? } else { [0; 2] };
        let flags = RenameFlags::from_bits_retain(flags);
        let onto = match flags - RenameFlags::WHITEOUT {
            RenameFlags::NOREPLACE => Onto::Nothing,
            RenameFlags::EXCHANGE => Onto::Exchange,
            others if others.is_empty() => Onto::Anything,
            _ => return Err(Errno::INVAL),
        };
        let leaves_whiteout = flags.contains(RenameFlags::WHITEOUT);
        Ok(Rename { old: self.name()?, directory, new: self.name()?, onto, leaves_whiteout })
    }

    fn write(&mut self) -> Result<Write> {
        const FROM_CACHE: u32 = 1;
        const DROPS_PRIVILEGES: u32 = 4;
        let [handle, offset] = self.u64s()?;
        let [len, how, _, _, flags, _] = self.u32s()?;
        let is_mapped = how & FROM_CACHE != 0;
        Ok(Write {
            handle: Handle(handle),
            offset,
            bytes: Bytes::copy_from_slice(self.take(len as usize)?),
            // A mapped page comes with the flags of any one of the file's handles.
            flags: OFlags::from_bits_retain(if is_mapped { 0 } else { flags }),
            is_mapped,
            drops_privileges: how & DROPS_PRIVILEGES != 0,
        })
    }

    fn set_extended(&mut self, features: Features) -> Result<Call> {
        const CLEARS_SET_GROUP_ID: u32 = 1;
        let [len, flags] = self.u32s()?;
        let [more, _] = if features.has(Features::SETXATTR_EXT) { self.u32s()? } else { [0; 2] };
        let flags = XattrFlags::from_bits_retain(flags);
        let change = Extended {
            name: self.name()?.into(),
            value: Some(Bytes::copy_from_slice(self.take(len as usize)?)),
            exists: (!flags.is_empty()).then_some(flags.contains(XattrFlags::REPLACE)),
        };
        Ok(Call::SetExtended { change, clears_set_group_id: more & CLEARS_SET_GROUP_ID != 0 })
    }

    fn lock(&mut self) -> Result<Lock> {
        const IS_FLOCK: u32 = 1;
        let [handle, owner, start, end] = self.u64s()?;
        let [kind, process, flags] = self.u32s()?;
        let kind = *LOCK_KINDS.get(kind as usize).ok_or(Errno::INVAL)?;
        Ok(Lock {
            is_flock: flags & IS_FLOCK != 0,
            owner,
            handle: Handle(handle),
            process,
            kind,
            range: start..=end,
        })
    }

    fn handle(&mut self) -> Result<Handle> {
        self.u64().map(Handle)
    }

    fn name(&mut self) -> Result<Vec<u8>> {
        let len = self.0.iter().position(|&byte| byte == 0).ok_or(Errno::IO)?;
        Ok(self.take(len + 1)?[..len].to_vec())
    }

    fn u32(&mut self) -> Result<u32> {
        self.u32s().map(|[number]| number)
    }

    fn u64(&mut self) -> Result<u64> {
        self.u64s().map(|[number]| number)
    }

    fn u32s<const N: usize>(&mut self) -> Result<[u32; N]> {
        let (numbers, _) = self.take(N * size_of::<u32>())?.as_chunks();
        Ok(std::array::from_fn(|at| u32::from_ne_bytes(numbers[at])))
    }

    fn u64s<const N: usize>(&mut self) -> Result<[u64; N]> {
        let (numbers, _) = self.take(N * size_of::<u64>())?.as_chunks();
        Ok(std::array::from_fn(|at| u64::from_ne_bytes(numbers[at])))
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Errno::IO)
    }
}

/// What `mknod` is asked to make.
fn special_file(mode: u32, device: u32) -> Result<New> {
    Ok(match FileType::from_raw_mode(mode) {
        FileType::RegularFile => New::Empty(Kind::File, mode),
        FileType::Fifo => New::Empty(Kind::Fifo, mode),
        FileType::Socket => New::Empty(Kind::Socket, mode),
        FileType::CharacterDevice => New::Device(Kind::CharDevice, mode, device),
        FileType::BlockDevice => New::Device(Kind::BlockDevice, mode, device),
        _ => return Err(Errno::INVAL),
    })
}

fn allocation(mode: u32) -> Result<Allocation> {
    let mode = FallocateFlags::from_bits_retain(mode);
    let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
    if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
        return Err(Errno::OPNOTSUPP);
    }
    Ok(Allocation {
        zero: mode.intersects(zeroing),
        grow: !mode.contains(FallocateFlags::KEEP_SIZE),
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn random_messages_reach_every_kind_of_call_and_none_panics() {
        let mut rng = StdRng::seed_from_u64(0);
        let mut calls = HashSet::new();
        for _ in 0..200_000 {
            // Mostly zeros, so that lengths and flags are often valid.
            let byte = |rng: &mut StdRng| if rng.random_bool(0.8) { 0 } else { rng.random() };
            let mut message: Vec<u8> =
                (0..rng.random_range(0..160)).map(|_| byte(&mut rng)).collect();
            if let Some(opcode) = message.get_mut(4..8) {
                opcode.copy_from_slice(&rng.random_range(0..56u32).to_ne_bytes());
            }
            if let Some((_, Ok(Request::Call(call)))) = decode(&message, Features(rng.random())) {
                calls.insert(std::mem::discriminant(&call));
            }
        }
        assert_eq!(calls.len(), 27);
    }
}
