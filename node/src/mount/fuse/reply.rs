//! Encoding the replies to the kernel's requests.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use pawl_fs::{Handle, Listed, Lock, LockKind, Named, Stat};
use pawl_storage::{
    backend::Room,
    model::{Kind, Name},
};
use rustix::fs::FileType;

use super::{
    features::{BACKGROUND, Features, MAX_TRANSFER},
    request::LOCK_KINDS,
};

/// The major and minor version of the protocol.
const VERSION: [u32; 2] = [7, 38];

const BLOCK: u32 = 4096;

/// The size of read or write that programs are told works best.
const PREFERRED_IO: u32 = 128 << 10;

/// The sizes of a lookup's reply, and of a directory entry without its name.
const ENTRY_BYTES: usize = 128;
const LISTED_BYTES: usize = 24;

pub enum Reply {
    Init {
        read_ahead: u32,
        features: Features,
    },
    Done,
    Data(Bytes),
    /// How many bytes were written, or how many an extended attribute needs.
    Count(u32),
    Offset(u64),
    Entry(Named),
    Stat(Stat, Duration),
    Opened(Handle, Caching),
    Created(Named, Handle, Caching),
    Names(Vec<Listed>),
    NamesWithAttributes(Vec<Listed>, Vec<Option<Named>>),
    Lock(Option<Lock>),
    Room(Room),
}

/// What the kernel does with the pages of a file that is being opened.
#[derive(Clone, Copy, Default)]
pub struct Caching {
    pub is_bypassed: bool,
    pub keeps_pages: bool,
}

/// The room that a name of `len` bytes takes in a listing.
pub fn listed_size(len: usize, with_attributes: bool) -> usize {
    (if with_attributes { ENTRY_BYTES } else { 0 }) + LISTED_BYTES + len.next_multiple_of(8)
}

impl Reply {
    pub fn encode(&self) -> Bytes {
        let mut out = Encoder::default();
        match self {
            Self::Data(bytes) => return bytes.clone(),
            Self::Init { read_ahead, features } => out.init(*read_ahead, *features),
            Self::Done => {}
            Self::Count(count) => out.u32s([*count, 0]),
            Self::Offset(offset) => out.u64s([*offset]),
            Self::Entry(named) => out.entry(named, Duration::ZERO),
            Self::Stat(stat, lease) => {
                out.u64s([lease.as_secs()]);
                out.u32s([lease.subsec_nanos(), 0]);
                out.stat(stat);
            }
            Self::Opened(handle, caching) => out.opened(*handle, *caching),
            Self::Created(named, handle, caching) => {
                out.entry(named, named.lease);
                out.opened(*handle, *caching);
            }
            Self::Names(names) => names.iter().for_each(|listed| out.listed(listed)),
            Self::NamesWithAttributes(names, described) => {
                for (listed, named) in names.iter().zip(described) {
                    match named {
                        Some(named) => out.entry(named, named.lease),
                        None => out.0.put_bytes(0, ENTRY_BYTES),
                    }
                    out.listed(listed);
                }
            }
            Self::Lock(lock) => out.lock(lock.as_ref()),
            Self::Room(room) => out.room(room),
        }
        out.0.into()
    }
}

#[derive(Default)]
struct Encoder(Vec<u8>);

impl Encoder {
    fn init(&mut self, read_ahead: u32, Features(flags): Features) {
        const NANOS_PER_TICK: u32 = 1;
        self.u32s(VERSION);
        self.u32s([read_ahead, flags as u32]);
        self.0.put_u16_ne(BACKGROUND);
        // From here on, the kernel holds back its reads ahead.
        self.0.put_u16_ne(BACKGROUND * 3 / 4);
        self.u32s([MAX_TRANSFER, NANOS_PER_TICK]);
        self.0.put_u16_ne((MAX_TRANSFER as usize / rustix::param::page_size()) as u16);
        self.0.put_u16_ne(0);
        self.u32s([(flags >> 32) as u32]);
        self.u32s([0; 7]);
    }

    fn entry(&mut self, named: &Named, attribute_lease: Duration) {
        self.0.reserve(ENTRY_BYTES);
        self.u64s([
            named.inode.0,
            named.generation.into(),
            named.lease.as_secs(),
            attribute_lease.as_secs(),
        ]);
        self.u32s([named.lease.subsec_nanos(), attribute_lease.subsec_nanos()]);
        self.stat(&named.stat);
    }

    fn stat(&mut self, stat: &Stat) {
        let times = [stat.accessed, stat.modified, stat.changed];
        let mode = file_type(stat.kind) | stat.mode & 0o7777;
        self.u64s([stat.number, stat.size, stat.data.div_ceil(512)]);
        self.u64s(times.map(|time| time.seconds as u64));
        self.u32s(times.map(|time| time.nanos));
        self.u32s([mode, stat.links, stat.owner, stat.group, stat.device, PREFERRED_IO, 0]);
    }

    fn opened(&mut self, handle: Handle, caching: Caching) {
        self.u64s([handle.0]);
        self.u32s([u32::from(caching.is_bypassed) | u32::from(caching.keeps_pages) << 1, 0]);
    }

    fn listed(&mut self, listed: &Listed) {
        let len = listed.name.len();
        self.u64s([listed.number, listed.offset]);
        self.u32s([len as u32, file_type(listed.kind) >> 12]);
        self.0.put_slice(&listed.name);
        self.0.put_bytes(0, len.next_multiple_of(8) - len);
    }

    fn lock(&mut self, lock: Option<&Lock>) {
        let (kind, process) = lock.map_or((LockKind::Unlock, 0), |lock| (lock.kind, lock.process));
        self.u64s(lock.map_or([0; 2], |lock| [*lock.range.start(), *lock.range.end()]));
        self.u32s([LOCK_KINDS.iter().take_while(|other| **other != kind).count() as u32, process]);
    }

    /// Inodes are not limited, so their count is given as that of blocks.
    fn room(&mut self, room: &Room) {
        let [all, free] = [room.total, room.available].map(|bytes| bytes / u64::from(BLOCK));
        self.u64s([all, free, free, all, free]);
        self.u32s([BLOCK, Name::MAX_LEN as u32, BLOCK]);
        self.u32s([0; 7]);
    }

    fn u32s<const N: usize>(&mut self, numbers: [u32; N]) {
        self.0.put_slice(numbers.map(u32::to_ne_bytes).as_flattened());
    }

    fn u64s<const N: usize>(&mut self, numbers: [u64; N]) {
        self.0.put_slice(numbers.map(u64::to_ne_bytes).as_flattened());
    }
}

/// The bits of `st_mode` that say what a file is.
fn file_type(kind: Kind) -> u32 {
    let file_type = match kind {
        Kind::Directory | Kind::Graft | Kind::Section => FileType::Directory,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::Fifo,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharacterDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    };
    file_type.as_raw_mode()
}
