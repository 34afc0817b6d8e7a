//! What a mount's next process needs in order to go on serving the files that are open.
//!
//! The log is a file in memory, which another process holds while the node restarts. An entry is appended before the request
//! that caused it is answered, so the log is right whenever the node is killed. It has no unpublished bytes: it only says which
//! files have some, and are therefore lost in a crash.
//!
//! The file begins with the offset of its first entry, or 0 if it is not to be trusted. Each entry follows its length.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::Arc,
};

use parking_lot::Mutex;
use pawl_protocol::planted::Bug;
use pawl_storage::{
    codec::Format,
    model::{LockMode, ObjectId, VolumeName},
};
use rustix::fs::{FallocateFlags, fallocate};
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::{
    Errno, Handle, InodeId, Lock, Result,
    inode::{Identity, Inode, Link, Shown},
    numbering::Numbering,
    positions::KnownPosition,
};

/// A release that changes any type in an entry must raise this. The files that were open then give errors, not wrong bytes.
const FORMAT: Format<Entry> = Format::new(2);
const HEADER: u64 = size_of::<u64>() as u64;

/// The log is written anew once it has grown by this much, beyond doubling.
const SLACK: u64 = 1 << 20;

/// One volume under the mount point.
#[derive(Clone, Serialize, Deserialize)]
pub struct LoggedVolume {
    /// The volumes from the top down to this one.
    pub path: Vec<VolumeName>,
    pub numbering: Numbering,
}

/// An inode, by the root of its volume and its own id.
pub type Key = (InodeId, InodeId);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct LoggedInode {
    pub identity: Identity,
    pub number: u64,
    pub shown: Shown,
    pub writes: Writes,
    pub current: bool,
    pub orphan: bool,
    pub is_unnamed: bool,
    pub was_locked: bool,
}

/// Where the writes to an inode are.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Writes {
    /// They are in its content.
    Published,
    /// In the saved file with this number.
    Saved(u64),
    InMemory,
}

#[derive(Clone, Serialize, Deserialize)]
enum Entry {
    Volume(LoggedVolume),
    Inode(Key, Box<LoggedInode>),
    Opened(Key, Handle),
    /// Closing the last handle ends the inode's entry too.
    Closed(Key, Handle),
    /// All of the mount's locks on an object, in the volume with this root. Each comes with its mode across nodes.
    Locks(InodeId, ObjectId, Vec<(Lock, LockMode)>),
    Names(Key, Vec<Link>),
    Positions(InodeId, Vec<KnownPosition>),
}

/// What the entries add up to. Names and positions are there only after a planned restart.
#[derive(Default)]
pub struct Logged {
    /// Each comes after the volume that it is grafted into.
    pub volumes: Vec<LoggedVolume>,
    pub inodes: BTreeMap<Key, (LoggedInode, BTreeSet<Handle>)>,
    pub locks: BTreeMap<(InodeId, ObjectId), Vec<(Lock, LockMode)>>,
    pub names: BTreeMap<Key, Vec<Link>>,
    pub positions: BTreeMap<InodeId, Vec<KnownPosition>>,
}

impl LoggedInode {
    fn of(inode: &Inode) -> Self {
        let Inode { identity, number, current, orphan, is_unnamed, was_locked, .. } = *inode;
        Self {
            identity,
            number,
            shown: inode.shown.clone(),
            writes: Writes::of(inode),
            current,
            orphan,
            is_unnamed,
            was_locked,
        }
    }
}

impl Writes {
    fn of(inode: &Inode) -> Self {
        match &inode.dirty {
            Some(_) if Bug::HideLostWrites.is_planted() => Self::Published,
            Some(dirty) => {
                dirty.saved_as.filter(|_| !inode.orphan).map_or(Self::InMemory, Self::Saved)
            }
            None if inode.has_lost_writes => Self::InMemory,
            None => Self::Published,
        }
    }
}

impl Logged {
    /// Reads the log in `file`. Returns `None` if it is not to be trusted, or another release has written it differently.
    pub fn read(file: &File) -> Option<Self> {
        let mut header = [0; HEADER as usize];
        file.read_exact_at(&mut header, 0).ok()?;
        let start = Some(u64::from_le_bytes(header)).filter(|&start| start >= HEADER)?;
        let mut bytes = vec![0; file.metadata().ok()?.len().checked_sub(start)?.try_into().ok()?];
        file.read_exact_at(&mut bytes, start).ok()?;
        let mut logged = Self::default();
        let mut rest = &bytes[..];
        // A kill can cut the last entry short. Its request was not answered.
        while let Some((len, after)) = rest.split_first_chunk()
            && let Some((entry, after)) = after.split_at_checked(u32::from_le_bytes(*len) as usize)
        {
            logged.apply(FORMAT.decode(entry).ok()?);
            rest = after;
        }
        Some(logged)
    }

    fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Volume(volume) => {
                if self.volumes.iter().all(|it| it.numbering.root != volume.numbering.root) {
                    self.volumes.push(volume);
                }
            }
            Entry::Inode(key, inode) => {
                let handles = self.inodes.remove(&key).map(|(_, handles)| handles);
                self.inodes.insert(key, (*inode, handles.unwrap_or_default()));
            }
            Entry::Opened(key, handle) => {
                _ = self.inodes.get_mut(&key).map(|(_, all)| all.insert(handle))
            }
            Entry::Closed(key, handle) => {
                if self
                    .inodes
                    .get_mut(&key)
                    .is_some_and(|(_, all)| all.remove(&handle) && all.is_empty())
                {
                    self.inodes.remove(&key);
                }
            }
            Entry::Locks(root, object, locks) if locks.is_empty() => {
                _ = self.locks.remove(&(root, object))
            }
            Entry::Locks(root, object, locks) => _ = self.locks.insert((root, object), locks),
            Entry::Names(key, links) => _ = self.names.insert(key, links),
            Entry::Positions(root, positions) => _ = self.positions.insert(root, positions),
        }
    }

    /// Entries that add up to this.
    fn entries(&self) -> impl Iterator<Item = Entry> {
        let volumes = self.volumes.iter().cloned().map(Entry::Volume);
        let inodes = self.inodes.iter().flat_map(|(&key, (inode, handles))| {
            let opened = handles.iter().map(move |&handle| Entry::Opened(key, handle));
            [Entry::Inode(key, Box::new(inode.clone()))].into_iter().chain(opened)
        });
        let locks = self
            .locks
            .iter()
            .map(|(&(root, object), locks)| Entry::Locks(root, object, locks.clone()));
        let names = self.names.iter().map(|(&key, links)| Entry::Names(key, links.clone()));
        let positions =
            self.positions.iter().map(|(&root, all)| Entry::Positions(root, all.clone()));
        volumes.chain(inodes).chain(locks).chain(names).chain(positions)
    }
}

/// What closing `handle` gives while no process serves the mount that has written `log`. Returns `None` if the close must wait for
/// one, because it ends locks of `lock_owner`.
pub fn close_without_node(log: &File, handle: Handle, lock_owner: u64) -> Option<Result> {
    let logged = Logged::read(log).unwrap_or_default();
    if logged.locks.values().flatten().any(|(lock, _)| !lock.is_flock && lock.owner == lock_owner) {
        return None;
    }
    let mut inodes = logged.inodes.values();
    let is_published = inodes
        .any(|(inode, handles)| handles.contains(&handle) && inode.writes == Writes::Published);
    Some(if is_published { Ok(()) } else { Err(Errno::IO) })
}

/// The log of one mount point. The default logs nothing.
#[derive(Clone, Default)]
pub struct HandleLog(Option<Arc<Mutex<Writer>>>);

struct Writer {
    file: File,
    logged: Logged,
    /// Where the next entry goes.
    end: u64,
    /// The end at which the log is written anew. `None` while the file is left alone.
    rewrite_at: Option<u64>,
    is_handing_over: bool,
}

impl HandleLog {
    /// A log that gathers entries, and leaves `file` as it is until [`begin`](Self::begin).
    pub fn new(file: File) -> Self {
        let writer = Writer {
            file,
            logged: Logged::default(),
            end: 0,
            rewrite_at: None,
            is_handing_over: false,
        };
        Self(Some(Arc::new(Mutex::new(writer))))
    }

    /// Replaces what the file has, in one step, and keeps it up to date from now on.
    pub fn begin(&self) {
        self.with(|writer| {
            let rewritten = writer.rewrite();
            writer.check(rewritten);
        });
    }

    /// Has the next process trust none of the handles that are open.
    pub fn discard(&self) {
        self.with(Writer::discard);
    }

    pub fn expect_handover(&self) {
        self.with(|writer| writer.is_handing_over = true);
    }

    pub fn is_handing_over(&self) -> bool {
        self.with(|writer| writer.is_handing_over).unwrap_or(false)
    }

    pub fn note_volume(&self, volume: LoggedVolume) {
        self.with(|writer| writer.append(Entry::Volume(volume)));
    }

    pub fn note_open(&self, root: InodeId, id: InodeId, inode: &Inode, handle: Handle) {
        self.with(|writer| {
            writer.put((root, id), inode);
            writer.append(Entry::Opened((root, id), handle));
        });
    }

    pub fn note_close(&self, root: InodeId, id: InodeId, handle: Handle) {
        self.with(|writer| {
            if writer.logged.inodes.contains_key(&(root, id)) {
                writer.append(Entry::Closed((root, id), handle));
            }
        });
    }

    /// Notes the state of `inode`, if it is in the log.
    pub fn note_inode(&self, root: InodeId, id: InodeId, inode: &Inode) {
        self.with(|writer| {
            let Some((logged, _)) = writer.logged.inodes.get(&(root, id)) else { return };
            // Nothing else matters of an inode that would be lost, so most writes log nothing.
            if (logged.writes, Writes::of(inode)) != (Writes::InMemory, Writes::InMemory) {
                writer.put((root, id), inode);
            }
        });
    }

    pub fn note_locks(&self, root: InodeId, object: ObjectId, locks: Vec<(Lock, LockMode)>) {
        self.with(|writer| writer.append(Entry::Locks(root, object, locks)));
    }

    /// Notes `inode` with its names, whether or not it is open.
    pub fn hand_over(&self, root: InodeId, id: InodeId, inode: &Inode) {
        self.with(|writer| {
            writer.put((root, id), inode);
            writer.append(Entry::Names((root, id), inode.links.clone()));
        });
    }

    pub fn hand_over_positions(&self, root: InodeId, positions: Vec<KnownPosition>) {
        self.with(|writer| writer.append(Entry::Positions(root, positions)));
    }

    /// The handle that the kernel's request with this number has opened, if it has.
    pub fn opened_by(&self, request: u64) -> Option<(InodeId, Handle)> {
        self.with(|writer| {
            let mut inodes = writer.logged.inodes.iter();
            inodes.find_map(|((_, id), (_, all))| {
                Some((*id, *all.iter().find(|it| it.request() == request)?))
            })
        })?
    }

    fn with<T>(&self, work: impl FnOnce(&mut Writer) -> T) -> Option<T> {
        Some(work(&mut self.0.as_ref()?.lock()))
    }
}

impl Writer {
    fn put(&mut self, key: Key, inode: &Inode) {
        let inode = LoggedInode::of(inode);
        if self.logged.inodes.get(&key).is_none_or(|(logged, _)| *logged != inode) {
            self.append(Entry::Inode(key, Box::new(inode)));
        }
    }

    fn append(&mut self, entry: Entry) {
        let bytes = framed(&entry);
        self.logged.apply(entry);
        let written = match self.rewrite_at {
            Some(limit) if self.end < limit => self.write(&bytes),
            Some(_) => self.rewrite(),
            None => Ok(()),
        };
        self.check(written);
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.end)?;
        self.end += bytes.len() as u64;
        Ok(())
    }

    /// Appends all that is logged, makes that the start of the log, and frees what came before.
    fn rewrite(&mut self) -> io::Result<()> {
        let bytes = Vec::from_iter(self.logged.entries().flat_map(|entry| framed(&entry)));
        let start = HEADER.max(self.file.metadata()?.len());
        self.end = start;
        self.write(&bytes)?;
        self.file.write_all_at(&start.to_le_bytes(), 0)?;
        self.rewrite_at = Some(self.end + bytes.len() as u64 + SLACK);
        if start > HEADER {
            fallocate(
                &self.file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                HEADER,
                start - HEADER,
            )?;
        }
        Ok(())
    }

    fn check(&mut self, written: io::Result<()>) {
        if let Err(cause) = written {
            warn!("the files that are open on a mount will not outlive a restart: {cause}");
            self.discard();
        }
    }

    fn discard(&mut self) {
        self.rewrite_at = None;
        self.file.set_len(0).ok();
    }
}

fn framed(entry: &Entry) -> Vec<u8> {
    let bytes = FORMAT.encode(entry);
    [&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat()
}

#[cfg(test)]
mod tests {
    use pawl_storage::model::{Content, Kind, NodeId, SectionId};
    use rand::{Rng, SeedableRng, rngs::StdRng};
    use rustix::fs::{MemfdFlags, memfd_create};

    use super::*;

    fn new_log() -> (HandleLog, File) {
        let file = File::from(memfd_create("log", MemfdFlags::CLOEXEC).unwrap());
        let log = HandleLog::new(file.try_clone().unwrap());
        log.begin();
        (log, file)
    }

    fn open(log: &HandleLog, number: u64) {
        let identity =
            Identity::of(ObjectId::fresh(SectionId::ROOT, Kind::File, 0, number as usize));
        let shown = Shown { content: Content::Inline(vec![7; 1000].into()), ..Shown::default() };
        log.note_open(
            InodeId::ROOT,
            InodeId(number),
            &Inode::new(identity, shown, NodeId([0; 8])),
            Handle(number),
        );
    }

    #[test]
    fn the_log_has_what_is_open_and_does_not_grow_with_what_was() {
        let (log, file) = new_log();
        for number in 0..10_000 {
            open(&log, number);
            if number % 1000 != 0 {
                log.note_close(InodeId::ROOT, InodeId(number), Handle(number));
            }
        }
        let open =
            Logged::read(&file).unwrap().inodes.into_values().flat_map(|(_, handles)| handles);
        assert!(open.eq((0..10).map(|n| Handle(1000 * n))));
        assert!(rustix::fs::fstat(&file).unwrap().st_blocks < 2 * SLACK as i64 / 512);
        log.discard();
        assert!(Logged::read(&file).is_none());
    }

    #[test]
    fn a_log_that_is_cut_short_keeps_its_whole_entries_and_a_mangled_one_does_not_panic() {
        let mut rng = StdRng::seed_from_u64(0);
        for _ in 0..2000 {
            let (log, file) = new_log();
            open(&log, 1);
            let whole = file.metadata().unwrap().len();
            open(&log, 2);
            file.set_len(rng.random_range(whole..file.metadata().unwrap().len())).unwrap();
            let handles =
                Logged::read(&file).unwrap().inodes.into_values().flat_map(|(_, handles)| handles);
            assert!(handles.eq([Handle(1)]));
            file.write_all_at(&rng.random::<[u8; 2]>(), rng.random_range(0..80)).unwrap();
            Logged::read(&file);
        }
    }
}
