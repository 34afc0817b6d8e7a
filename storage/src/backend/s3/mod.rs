//! Chunks in an S3 bucket. Whatever was put between two syncs goes up as one *pack*.
//!
//! A pack is the length of its contents table, that table, and its chunks. It is named by its hash, so
//! putting it again does no harm. A local index says where each chunk is, and is rebuilt from the tables of
//! any packs that it does not know. A pack is deleted with its last chunk, and rewritten when it is mostly waste.

mod bucket;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fs::File,
    ops::{Bound, Range},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::bucket::{Bucket, Credentials, S3Settings};
use super::{ChunkBackend, Durability, MetadataBackend, create_directory};
use crate::{
    Error, Result, codec,
    model::{ChunkHash, VolumeId},
    table::{Space, Table, Tables},
};

const INDEX: Table<ChunkHash, Location> = Table::new(2);
const PACKS: Table<ChunkHash, Usage> = Table::new(3);

/// A pack goes up without waiting for a sync once it has this much.
const PACK_BYTES: usize = 8 << 20;
/// A reader who goes on through a pack gets this much of it at a time, and so many readers can.
const READ_AHEAD: (u64, usize) = (4 << 20, 4);

/// Each chunk of a pack, with its length.
type Contents = Vec<(ChunkHash, u64)>;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Location {
    pack: ChunkHash,
    offset: u64,
    len: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Usage {
    size: u64,
    /// The chunks that the index has in it, and their bytes.
    chunks: u64,
    bytes: u64,
}

/// Chunks in the order in which they were put, so that those of one file lie together.
#[derive(Clone, Default)]
struct Pending {
    chunks: BTreeMap<ChunkHash, (u64, Bytes)>,
    puts: u64,
    bytes: usize,
}

impl Pending {
    fn insert(&mut self, hash: ChunkHash, bytes: Bytes) {
        self.remove(hash);
        (self.puts, self.bytes) = (self.puts + 1, self.bytes + bytes.len());
        self.chunks.insert(hash, (self.puts, bytes));
    }

    fn get(&self, hash: ChunkHash) -> Option<&Bytes> {
        self.chunks.get(&hash).map(|(_, bytes)| bytes)
    }

    fn remove(&mut self, hash: ChunkHash) {
        self.bytes -= self.chunks.remove(&hash).map_or(0, |(_, bytes)| bytes.len());
    }

    fn in_order(&self) -> Vec<(ChunkHash, &Bytes)> {
        let ordered = BTreeMap::from_iter(
            self.chunks.iter().map(|(&hash, (put, bytes))| (put, (hash, bytes))),
        );
        ordered.into_values().collect()
    }
}

/// One volume's chunks in a bucket.
pub struct S3Chunks {
    bucket: Arc<Bucket>,
    volume: VolumeId,
    scratch: PathBuf,
    index: Arc<dyn MetadataBackend>,
    /// The chunks that are in no pack yet. Whoever changes the index holds this too.
    pending: Mutex<Pending>,
    /// Held while a pack goes up or is deleted.
    uploading: Mutex<()>,
    /// The parts of packs that were read last, each with its offset.
    windows: Mutex<VecDeque<(ChunkHash, u64, Bytes)>>,
}

impl S3Chunks {
    /// Opens the chunks of `volume`. Scratch files go into the local directory `scratch`.
    pub fn open(
        bucket: Arc<Bucket>,
        volume: VolumeId,
        scratch: &Path,
        index: Arc<dyn MetadataBackend>,
    ) -> Result<Self> {
        create_directory(scratch)?;
        let (pending, uploading, windows) = Default::default();
        let chunks = Self {
            bucket,
            volume,
            scratch: scratch.to_owned(),
            index,
            pending,
            uploading,
            windows,
        };
        for (name, size) in chunks.bucket.list(&volume.to_string())? {
            let Ok(pack) = blake3::Hash::from_hex(name).map(|hash| ChunkHash(hash.into())) else {
                continue;
            };
            let mut tables = chunks.tables();
            if tables.get(&PACKS, &pack)?.is_none() {
                let located = locate(pack, |range| {
                    chunks.bucket.get(&chunks.key(pack), range)?.ok_or(Error::MissingChunk(pack))
                })?;
                tables.put(&PACKS, &pack, &Usage { size, ..Usage::default() });
                located
                    .into_iter()
                    .try_for_each(|(hash, at)| relocate(&mut tables, hash, Some(at)))?;
                chunks.index.commit(tables.take_writes(), Durability::Buffered)?;
            }
        }
        Ok(chunks)
    }

    fn key(&self, pack: ChunkHash) -> String {
        format!("{}/{pack}", self.volume)
    }

    fn tables(&self) -> Tables {
        Tables::new(self.volume, Space::Chunks, self.index.snapshot())
    }

    /// `None` if its pack has gone.
    fn read(&self, at: Location) -> Result<Option<Bytes>> {
        let within = |start: u64, bytes: &Bytes| {
            let from = at.offset.checked_sub(start)?;
            (from + at.len <= bytes.len() as u64)
                .then(|| bytes.slice(from as usize..(from + at.len) as usize))
        };
        let windows = Vec::from_iter(
            self.windows.lock().iter().filter(|(pack, ..)| *pack == at.pack).cloned(),
        );
        if let Some(bytes) = windows
            .iter()
            .find_map(|(_, start, bytes)| within(*start, bytes))
            .or((at.len == 0).then(Bytes::new))
        {
            return Ok(Some(bytes));
        }
        let is_onward = windows
            .iter()
            .any(|(_, start, bytes)| (*start..=start + bytes.len() as u64).contains(&at.offset));
        let len = if is_onward { at.len.max(READ_AHEAD.0) } else { at.len };
        let Some(bytes) = self.bucket.get(&self.key(at.pack), at.offset..at.offset + len)? else {
            return Ok(None);
        };
        let mut windows = self.windows.lock();
        windows.truncate(READ_AHEAD.1 - 1);
        windows.push_front((at.pack, at.offset, bytes.clone()));
        // The caller finds out if it is short.
        Ok(Some(within(at.offset, &bytes).unwrap_or(bytes)))
    }

    /// Has the chunks that are left in `pack` go up again with the next one.
    fn rescue(&self, pack: ChunkHash, usage: Usage) -> Result<()> {
        let Some(whole) = self.bucket.get(&self.key(pack), 0..usage.size)? else { return Ok(()) };
        let part = |range: Range<u64>| {
            whole
                .get(range.start as usize..range.end as usize)
                .map(Bytes::copy_from_slice)
                .ok_or(Error::DamagedChunk(pack))
        };
        for (hash, at) in locate(pack, part)? {
            let mut pending = self.pending.lock();
            if self.tables().get(&INDEX, &hash)? == Some(at) && pending.get(hash).is_none() {
                pending.insert(hash, part(at.offset..at.offset + at.len)?);
            }
        }
        self.sync()
    }
}

/// Where the chunks of `pack` are, by its own table.
fn locate(
    pack: ChunkHash,
    read: impl Fn(Range<u64>) -> Result<Bytes>,
) -> Result<Vec<(ChunkHash, Location)>> {
    let length = read(0..4)?[..].try_into().map_err(|_| Error::DamagedChunk(pack))?;
    let start = 4 + u64::from(u32::from_be_bytes(length));
    let contents = codec::decode::<Contents>(&read(4..start)?)?;
    let located = contents.into_iter().scan(start, |next, (hash, len)| {
        let offset = std::mem::replace(next, next.saturating_add(len));
        Some((hash, Location { pack, offset, len }))
    });
    Ok(located.collect())
}

/// Says where a chunk is now, and keeps the packs' counts.
fn relocate(tables: &mut Tables, hash: ChunkHash, to: Option<Location>) -> Result<()> {
    for (at, sign) in [(tables.get(&INDEX, &hash)?, -1), (to, 1)] {
        let Some(at) = at else { continue };
        let mut usage = tables.get(&PACKS, &at.pack)?.unwrap_or_default();
        usage.chunks = usage.chunks.saturating_add_signed(sign);
        usage.bytes = usage.bytes.saturating_add_signed(sign * at.len as i64);
        tables.put(&PACKS, &at.pack, &usage);
    }
    tables.set(&INDEX, &hash, to.as_ref());
    Ok(())
}

impl ChunkBackend for S3Chunks {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        if self.pending.lock().bytes >= PACK_BYTES {
            self.sync()?;
        }
        self.pending.lock().insert(hash, Bytes::copy_from_slice(bytes));
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        let _uploading = self.uploading.lock();
        let sent = self.pending.lock().clone();
        let chunks = sent.in_order();
        if chunks.is_empty() {
            return Ok(());
        }
        let contents = codec::encode(&Contents::from_iter(
            chunks.iter().map(|&(hash, bytes)| (hash, bytes.len() as u64)),
        ));
        let mut whole = [&(contents.len() as u32).to_be_bytes()[..], &contents].concat();
        chunks.iter().for_each(|(_, bytes)| whole.extend_from_slice(bytes));
        let (pack, whole) = (ChunkHash::of(&whole), Bytes::from(whole));
        self.bucket.put(&self.key(pack), whole.clone())?;

        let (mut pending, mut tables) = (self.pending.lock(), self.tables());
        let usage = tables.get(&PACKS, &pack)?.unwrap_or_default();
        tables.put(&PACKS, &pack, &Usage { size: whole.len() as u64, ..usage });
        let mut located =
            locate(pack, |range| Ok(whole.slice(range.start as usize..range.end as usize)))?;
        // Some may have been removed or replaced meanwhile.
        located.retain(|&(hash, _)| pending.get(hash) == sent.get(hash));
        located.iter().try_for_each(|&(hash, at)| relocate(&mut tables, hash, Some(at)))?;
        self.index.commit(tables.take_writes(), Durability::Buffered)?;
        located.iter().for_each(|&(hash, _)| pending.remove(hash));
        Ok(())
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        if let Some(bytes) = self.pending.lock().get(hash) {
            return Ok(Some(bytes.clone()));
        }
        let find = || self.tables().get(&INDEX, &hash);
        let Some(at) = find()? else { return Ok(None) };
        match self.read(at)? {
            // Its pack may just have been rewritten.
            None => find()?.filter(|now| *now != at).map_or(Ok(None), |now| self.read(now)),
            found => Ok(found),
        }
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        let (mut pending, mut tables) = (self.pending.lock(), self.tables());
        pending.remove(hash);
        relocate(&mut tables, hash, None)?;
        self.index.commit(tables.take_writes(), Durability::Buffered)
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        let mut hashes = BTreeSet::from_iter(
            self.pending.lock().chunks.keys().copied().filter(|hash| hash.0[0] == first_byte),
        );
        for row in self.tables().scan(&INDEX, &[first_byte], Bound::Unbounded) {
            hashes.insert(row?.0);
        }
        Ok(Vec::from_iter(hashes))
    }

    fn reclaim(&self) -> Result<()> {
        let is_waste = |row: &Result<(_, Usage)>| {
            row.as_ref().map_or(true, |(_, it)| it.bytes + 64 * it.chunks < it.size / 2)
        };
        for (pack, usage) in
            self.tables().all(&PACKS).filter(is_waste).collect::<Result<Vec<_>>>()?
        {
            if usage.chunks > 0 {
                self.rescue(pack, usage)?;
            }
            let (_uploading, mut tables) = (self.uploading.lock(), self.tables());
            if tables.get(&PACKS, &pack)?.is_some_and(|usage| usage.chunks == 0) {
                // A power cut must not bring back an index that leads there.
                self.index.commit(Default::default(), Durability::Synced)?;
                self.bucket.delete(&self.key(pack))?;
                tables.delete(&PACKS, &pack);
                self.index.commit(tables.take_writes(), Durability::Buffered)?;
            }
        }
        Ok(())
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn scratch(&self) -> Result<File> {
        tempfile::tempfile_in(&self.scratch).map_err(Error::Scratch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_of_contents_with_any_byte_changed_is_read_or_refused() {
        let hash = ChunkHash::of(b"chunk");
        let contents = codec::encode(&Contents::from([(hash, 5), (hash, u64::MAX), (hash, 5)]));
        let whole = [&(contents.len() as u32).to_be_bytes(), &contents[..]].concat();
        let is_read = |(at, byte): &(usize, u8)| {
            let mut pack = whole.clone();
            pack[*at] = *byte;
            let clip = |offset: u64| pack.len().min(offset as usize);
            locate(hash, |range| Ok(pack[clip(range.start)..clip(range.end)].to_vec().into()))
                .is_ok()
        };
        let changes = (0..whole.len()).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte)));
        assert!((whole.len()..256 * whole.len()).contains(&changes.filter(is_read).count()));
    }
}
