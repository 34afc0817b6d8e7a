//! Chunks on a local disk, appended to *packs*, so that any number of them take one sync.
//!
//! An index in a metadata backend says where each chunk is. It is written late, and only of what
//! has been synced: whatever lies beyond its cursor is found again by reading the packs. So the
//! index costs no sync of its own, and can be lost.

mod pack;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, ErrorKind},
    ops::Bound,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use rustix::fs::{Advice, fadvise};

use self::pack::Location;
use super::{
    ChunkBackend, Durability, MetadataBackend, Room, Trouble, create_directory,
    disk::{is_bad_sector, sync_directory},
    disk_health::DiskHealth,
};
use crate::{
    Error, Result,
    model::{ChunkHash, VolumeId},
    table::{ChunkTable, Space, Table, Tables},
};

const INDEX: Table<ChunkHash, Location> = Table::of_chunks(ChunkTable::DiskIndex);
/// The index has every record before this.
const CURSOR: Table<(), Location> = Table::of_chunks(ChunkTable::DiskCursor);

/// The size of a pack. Opening the store reads at most about this much.
const PACK_BYTES: u64 = 64 << 20;
/// How many chunks may be missing from the index.
const MAX_RECENT: usize = 1024;
/// Writeback is started whenever this much has been written.
const WRITEBACK_BYTES: u64 = 2 << 20;

/// Data written this far back is dropped from the page cache, so that a bulk copy does not evict everything else. By then the peers
/// have mostly fetched it.
const CACHED_BYTES: u64 = 32 << 20;
const READ_AHEAD: u64 = 2 << 20;

/// Chunks leave this much of a disk free, or an eighth of a small one, besides the reserve of the metadata.
const RESERVE: u64 = 128 << 20;

/// One volume's chunks on a local disk, whose file system must be able to make holes.
pub struct DiskChunks {
    root: PathBuf,
    volume: VolumeId,
    index: Arc<dyn MetadataBackend>,
    /// The chunks that are not in the index yet.
    recent: RwLock<BTreeMap<ChunkHash, Location>>,
    tail: Mutex<Tail>,
    last_read: Mutex<Location>,
    /// How far the packs are synced. `None` once a sync has failed: the kernel may have dropped
    /// those pages, and would not say so again.
    synced: Mutex<Option<(u64, u64)>>,
    health: DiskHealth,
}

/// Where the next record goes.
#[derive(Clone)]
struct Tail {
    pack: u64,
    offset: u64,
    /// `None` until the pack has a record.
    file: Option<Arc<File>>,
}

impl DiskChunks {
    /// Opens the chunks of `volume` under `root`, creating that if need be.
    pub fn open(root: &Path, volume: VolumeId, index: Arc<dyn MetadataBackend>) -> Result<Self> {
        create_directory(root)?;
        let cursor = Tables::new(volume, Space::Chunks, index.snapshot()).get(&CURSOR, &())?;
        let cursor = cursor.unwrap_or_default();
        let mut packs = BTreeSet::new();
        for entry in fs::read_dir(root).map_err(Error::io(root))? {
            let name = entry.map_err(Error::io(root))?.file_name();
            let digits = name.to_str().and_then(|name| name.strip_suffix(".pack"));
            packs.extend(digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()));
        }
        let pack = packs.last().map_or(cursor.pack, |last| cursor.pack.max(last + 1));
        let chunks = Self {
            root: root.to_owned(),
            volume,
            index,
            recent: RwLock::default(),
            last_read: Mutex::default(),
            health: DiskHealth::default(),
            tail: Mutex::new(Tail { pack, offset: 0, file: None }),
            synced: Mutex::new(Some((0, 0))),
        };
        for &pack in packs.range(cursor.pack..) {
            let from =
                if pack == cursor.pack { cursor } else { Location { pack, ..Location::default() } };
            // An earlier process may have died between a write and its sync.
            let found = chunks
                .with_pack(pack, |file| file.sync_data().and_then(|()| pack::scan(file, from)))?;
            chunks.recent.write().extend(found.into_iter().flatten());
            chunks.write_index(pack + 1, 0, Durability::Buffered)?;
            chunks.drop_if_empty(pack)?;
        }
        // The cursor may be in a deleted pack, whose offsets the index could still name. So that pack's number is not reused.
        chunks.tail.lock().pack += u64::from(pack == cursor.pack && cursor.offset > 0);
        Ok(chunks)
    }

    fn path(&self, pack: u64) -> PathBuf {
        self.root.join(format!("{pack:08x}.pack"))
    }

    fn tables(&self) -> Tables {
        Tables::new(self.volume, Space::Chunks, self.index.snapshot())
    }

    fn locate(&self, hash: ChunkHash) -> Result<Option<Location>> {
        let recent = self.recent.read().get(&hash).copied();
        recent.map_or_else(|| self.tables().get(&INDEX, &hash), |at| Ok(Some(at)))
    }

    /// Runs `work` on a pack's file. Returns `None` if the pack is missing, but fails if the whole directory is.
    fn with_pack<T>(
        &self,
        pack: u64,
        work: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<Option<T>> {
        let path = self.path(pack);
        match File::options().read(true).write(true).open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::metadata(&self.root).map(|_| None).map_err(Error::io(&self.root))
            }
            opened => opened.and_then(|file| work(&file)).map(Some).map_err(Error::io(path)),
        }
    }

    fn sync_to(&self, tail: &Tail) -> Result<()> {
        let (mut synced, path) = (self.synced.lock(), self.path(tail.pack));
        let failed = || io::Error::other("an earlier write failed");
        let done = synced.ok_or_else(failed).map_err(Error::io(&path))?;
        if let Some(file) = &tail.file
            && done < (tail.pack, tail.offset)
        {
            *synced = None;
            self.health.write(|| file.sync_data().map_err(Error::io(path)))?;
            *synced = Some((tail.pack, tail.offset));
        }
        Ok(())
    }

    /// Moves the recent chunks, which must be synced, into the index. The caller holds the lock of `tail`.
    fn write_index(&self, pack: u64, offset: u64, durability: Durability) -> Result<()> {
        let mut tables = Tables::empty(self.volume, Space::Chunks);
        self.recent.read().iter().for_each(|(hash, at)| tables.put(&INDEX, hash, at));
        tables.put(&CURSOR, &(), &Location { pack, offset, len: 0 });
        self.index.commit(tables.take_writes(), durability)?;
        self.recent.write().clear();
        Ok(())
    }

    fn begin_pack(&self, tail: &mut Tail) -> Result<()> {
        self.sync_to(tail)?;
        self.write_index(tail.pack + 1, 0, Durability::Synced)?;
        *tail = Tail { pack: tail.pack + 1, offset: 0, file: None };
        Ok(())
    }

    fn drop_if_empty(&self, pack: u64) -> Result<()> {
        if self.with_pack(pack, |file| pack::next_data(file, 0))? == Some(None) {
            fs::remove_file(self.path(pack)).map_err(Error::io(self.path(pack)))?;
        }
        Ok(())
    }

    /// Frees the space of a record, and deletes its pack if no other record is left.
    fn erase(&self, tail: &mut Tail, at: Location) -> Result<()> {
        let rest = self.with_pack(at.pack, |file| {
            pack::erase(file, at).and_then(|()| pack::next_data(file, 0))
        })?;
        if rest == Some(None) && at.pack == tail.pack {
            self.begin_pack(tail)?;
        }
        if rest == Some(None) { self.drop_if_empty(at.pack) } else { Ok(()) }
    }
}

impl ChunkBackend for DiskChunks {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        if self.room()?.available < bytes.len() as u64 {
            return Err(Error::Full);
        }
        self.put_back(hash, bytes)
    }

    fn put_back(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        let tail = &mut *self.tail.lock();
        let old = self.locate(hash)?;
        let read = |at: Location| self.with_pack(at.pack, |file| pack::read(file, at));
        if old.and_then(|at| read(at).ok()?).is_some_and(|old| old == bytes) {
            return Ok(());
        }
        if tail.offset >= PACK_BYTES {
            self.begin_pack(tail)?;
        } else if self.recent.read().len() >= MAX_RECENT {
            self.sync_to(tail)?;
            self.write_index(tail.pack, tail.offset, Durability::Buffered)?;
        }
        let path = self.path(tail.pack);
        let at = Location { pack: tail.pack, offset: tail.offset, len: bytes.len() as u32 };
        let file = match tail.file.clone() {
            Some(file) => file,
            None => {
                let file = File::create(&path).map_err(Error::io(&path))?;
                sync_directory(&self.root)?;
                tail.file.insert(file.into()).clone()
            }
        };
        pack::write(&file, at, hash, bytes).map_err(Error::io(path))?;
        tail.offset = at.end();
        self.recent.write().insert(hash, at);
        if at.offset / WRITEBACK_BYTES < tail.offset / WRITEBACK_BYTES {
            // This starts to write dirty pages, and drops only clean ones.
            let release = |file: &File, start| {
                fadvise(file, start, WRITEBACK_BYTES.try_into().ok(), Advice::DontNeed)
            };
            let start = at.offset - at.offset % WRITEBACK_BYTES;
            release(&file, start).ok();
            let old = (start + PACK_BYTES - CACHED_BYTES) % PACK_BYTES;
            let pack = if old < start { Some(at.pack) } else { at.pack.checked_sub(1) };
            pack.map(|pack| self.with_pack(pack, |file| Ok(release(file, old)?)));
        }
        // If there was an old copy, it was damaged.
        old.map_or(Ok(()), |old| self.erase(tail, old))
    }

    fn sync(&self) -> Result<()> {
        let tail = self.tail.lock().clone();
        self.sync_to(&tail)
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        let Some(at) = self.locate(hash)? else { return Ok(None) };
        // The chunks of a file lie together, so a reader who goes forward will want the next ones.
        let last = std::mem::replace(&mut *self.last_read.lock(), at);
        let is_sequential =
            last.pack == at.pack && (last.offset..last.offset + READ_AHEAD).contains(&at.offset);
        self.with_pack(at.pack, |file| {
            if is_sequential && at.offset / READ_AHEAD > last.offset / READ_AHEAD {
                fadvise(file, at.offset, (3 * READ_AHEAD).try_into().ok(), Advice::WillNeed).ok();
            }
            // A power cut can keep the hole of a removal, and undo the removal from the index.
            let bytes = pack::read(file, at)?;
            let is_erased = pack::is_blank(&bytes) && pack::is_erased(file, at)?;
            Ok((!is_erased).then_some(bytes))
        })
        .map(Option::flatten)
        .map_err(|error| match error {
            Error::Io { cause, .. } if is_bad_sector(&cause) => Error::DamagedChunk(hash),
            other => other,
        })
    }

    fn size(&self, hash: ChunkHash) -> Result<Option<u64>> {
        Ok(self.locate(hash)?.map(|at| at.len.into()))
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        let tail = &mut *self.tail.lock();
        let Some(at) = self.locate(hash)? else { return Ok(()) };
        self.erase(tail, at)?;
        let mut tables = Tables::empty(self.volume, Space::Chunks);
        tables.delete(&INDEX, &hash);
        self.recent.write().remove(&hash);
        self.index.commit(tables.take_writes(), Durability::Buffered)
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        let has_prefix = |hash: &ChunkHash| hash.0[0] == first_byte;
        let mut hashes = BTreeSet::from_iter(self.recent.read().keys().copied().filter(has_prefix));
        for row in self.tables().scan(&INDEX, &[first_byte], Bound::Unbounded) {
            hashes.insert(row?.0);
        }
        Ok(Vec::from_iter(hashes))
    }

    fn room(&self) -> Result<Room> {
        let disk = rustix::fs::statvfs(&self.root).map_err(|e| Error::io(&self.root)(e.into()))?;
        let room = Room::of(&disk);
        Ok(room.less(RESERVE.min(room.total / 8) + self.index.reserve()))
    }

    fn trouble(&self) -> Option<Trouble> {
        self.health.trouble()
    }

    fn scratch(&self) -> Result<File> {
        tempfile::tempfile_in(&self.root).map_err(Error::Scratch)
    }
}
