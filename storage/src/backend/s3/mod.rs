//! Chunks in an S3 bucket. Whatever was put between two syncs goes up as one *pack*.
//!
//! A pack is the length of its contents table, that table, and its chunks. A local index says where each chunk is, and
//! is rebuilt from the tables of any packs that it does not know. A pack is deleted with its last chunk, and rewritten
//! when it is mostly waste, but only while no other directory of the node uses the bucket (see `claims`).
//!
//! A pack is named by the hash of its bytes, the token of the directory's claim and the number of uploads before it. So
//! a failed upload is repeated under its own name, but no name is used again: not by another directory, not for the
//! repair of an object that cannot be read, and not after a deletion that may still be on its way.

mod bucket;
mod claims;
mod health;
mod http;
mod objects;
mod settings;
mod unreadable;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fs::File,
    ops::{Bound, Range},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::unreadable::Unreadable;
pub use self::{
    bucket::Bucket,
    settings::{Credentials, S3Settings},
};
use super::{ChunkBackend, Durability, MetadataBackend, Remote, create_directory};
use crate::{
    Error, Result, codec,
    model::{ChunkHash, VolumeId},
    table::{ChunkTable, Space, Table, Tables},
};

const INDEX: Table<ChunkHash, Location> = Table::of_chunks(ChunkTable::BucketIndex);
const PACKS: Table<ChunkHash, Usage> = Table::of_chunks(ChunkTable::BucketPacks);
/// Has its one row once `PACKS` has every pack that this directory has uploaded. An index that was lost does not, at first.
const IS_COMPLETE: Table<(), ()> = Table::of_chunks(ChunkTable::BucketComplete);

/// How soon a scan that could not read every pack is repeated.
const RESCAN_INTERVAL: Duration = Duration::from_secs(15);
/// Deletions go on for this long before the claims are listed again.
const CLAIMS_INTERVAL: Duration = Duration::from_secs(1);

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
    /// Held while a pack goes up. It has the time and the cause of the last upload that failed.
    uploading: Mutex<Option<(Instant, String)>>,
    /// How many packs have gone up since this was opened.
    uploads: AtomicU64,
    /// When to look for packs that the index lacks. `None` once it has them all.
    next_scan: Mutex<Option<Instant>>,
    unreadable: Unreadable,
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
        let chunks = Self {
            bucket,
            volume,
            scratch: scratch.to_owned(),
            index,
            pending: Mutex::default(),
            uploading: Mutex::default(),
            uploads: AtomicU64::new(0),
            next_scan: Mutex::new(Some(Instant::now())),
            unreadable: Unreadable::default(),
            windows: Mutex::default(),
        };
        if !scratch.exists() {
            // The volume is new to this directory, which has therefore uploaded nothing.
            chunks.mark_complete()?;
        }
        if chunks.is_complete()? {
            // Such an index can serve without the bucket.
            chunks.scan_if_due();
        } else {
            chunks.scan()?;
        }
        create_directory(scratch)?;
        Ok(chunks)
    }

    fn is_complete(&self) -> Result<bool> {
        Ok(self.tables().get(&IS_COMPLETE, &())?.is_some())
    }

    fn mark_complete(&self) -> Result<()> {
        let mut tables = self.tables();
        tables.put(&IS_COMPLETE, &(), &());
        self.index.commit(tables.take_writes(), Durability::Synced)
    }

    /// A failure shows among the problems, and no sweep runs until a scan has succeeded.
    fn scan_if_due(&self) {
        let is_due = self.next_scan.lock().is_some_and(|due| due <= Instant::now());
        if is_due && self.bucket.is_readable() {
            self.scan().ok();
        }
    }

    /// Takes the packs that the index does not know into it, but for those that cannot be read.
    fn scan(&self) -> Result<()> {
        let _waiting = self.bucket.admit()?;
        let Bucket { objects, claims, .. } = &*self.bucket;
        *self.next_scan.lock() = Some(Instant::now() + RESCAN_INTERVAL);
        let was_complete = self.is_complete()?;
        let packs =
            objects.list(&self.volume.to_string())?.into_iter().filter_map(|(name, size)| {
                Some((ChunkHash(blake3::Hash::from_hex(name).ok()?.into()), size))
            });
        let packs = BTreeMap::from_iter(packs);
        self.unreadable.retain(|pack| packs.contains_key(pack));
        let mut has_all = true;
        let mut has_met_stranger = false;
        for (pack, size) in packs {
            if self.tables().get(&PACKS, &pack)?.is_some() {
                continue;
            }
            let read = |range| self.read_pack(pack, range)?.ok_or(Error::MissingChunk(pack));
            let located = match locate(pack, read) {
                Ok(located) => located,
                Err(Error::MissingChunk(_)) => continue,
                Err(damage @ (Error::DamagedChunk(_) | Error::Record(_))) => {
                    self.unreadable.note(pack, &damage);
                    has_all = false;
                    continue;
                }
                Err(error) => return Err(error),
            };
            if was_complete && !has_met_stranger {
                claims.add_stranger(objects)?;
                has_met_stranger = true;
            }
            let _pending = self.pending.lock();
            let mut tables = self.tables();
            tables.put(&PACKS, &pack, &Usage { size, ..Usage::default() });
            located.into_iter().try_for_each(|(hash, at)| relocate(&mut tables, hash, Some(at)))?;
            self.index.commit(tables.take_writes(), Durability::Buffered)?;
        }
        if has_all {
            if !was_complete {
                self.mark_complete()?;
            }
            *self.next_scan.lock() = None;
        }
        Ok(())
    }

    /// A part of `pack`, or `None` if the pack has gone. A pack that cannot be read from a bucket that works is damaged,
    /// as a bad sector is, so that its chunks are fetched from other replicas.
    fn read_pack(&self, pack: ChunkHash, range: Range<u64>) -> Result<Option<Bytes>> {
        let _waiting = self.bucket.admit()?;
        let objects = &self.bucket.objects;
        match objects.get(&self.key(pack), range) {
            Ok(found) => {
                self.unreadable.forget(pack);
                Ok(found)
            }
            Err(cause) if objects.ping().is_ok() => {
                self.unreadable.note(pack, &cause);
                Err(Error::DamagedChunk(pack))
            }
            Err(cause) => Err(cause),
        }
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
            (from.saturating_add(at.len) <= bytes.len() as u64)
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
        let Some(bytes) = self.read_pack(at.pack, at.offset..at.offset.saturating_add(len))? else {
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
        let Some(whole) = self.read_pack(pack, 0..usage.size)? else { return Ok(()) };
        let part = |range: Range<u64>| {
            whole
                .get(range.start as usize..range.end as usize)
                .map(Bytes::copy_from_slice)
                .ok_or(Error::DamagedChunk(pack))
        };
        for (hash, at) in locate(pack, part)? {
            let mut pending = self.pending.lock();
            if self.tables().get(&INDEX, &hash)? == Some(at) && pending.get(hash).is_none() {
                pending.insert(hash, part(at.offset..at.offset.saturating_add(at.len))?);
            }
        }
        self.sync()
    }

    /// Uploads the pending chunks as one pack. The caller holds `uploading`.
    fn upload(&self) -> Result<()> {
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
        let whole = Bytes::from(whole);
        let Bucket { objects, claims, .. } = &*self.bucket;
        let salt = format!("{}/{}/", claims.token(objects)?, self.uploads.load(Relaxed));
        let name = blake3::Hasher::new().update(salt.as_bytes()).update(&whole).finalize();
        let pack = ChunkHash(name.into());

        // The index learns of the pack first, so that a crash leaves none that looks like another directory's.
        let mut tables = self.tables();
        if tables.get(&PACKS, &pack)?.is_none() {
            tables.put(&PACKS, &pack, &Usage { size: whole.len() as u64, ..Usage::default() });
            self.index.commit(tables.take_writes(), Durability::Synced)?;
        }
        objects.put(&self.key(pack), whole.clone())?;
        self.uploads.fetch_add(1, Relaxed);

        let mut located =
            locate(pack, |range| Ok(whole.slice(range.start as usize..range.end as usize)))?;
        {
            let (pending, mut tables) = (self.pending.lock(), self.tables());
            // Some may have been removed or replaced meanwhile.
            located.retain(|&(hash, _)| pending.get(hash) == sent.get(hash));
            located.iter().try_for_each(|&(hash, at)| relocate(&mut tables, hash, Some(at)))?;
            self.index.commit(tables.take_writes(), Durability::Buffered)?;
        }
        // Until this is synced, a power cut leaves a pack that the index takes for empty.
        self.index.commit(Default::default(), Durability::Synced)?;
        let mut pending = self.pending.lock();
        for (hash, _) in located {
            if pending.get(hash) == sent.get(hash) {
                pending.remove(hash);
            }
        }
        Ok(())
    }

    fn packs_where(&self, is_wanted: impl Fn(&Usage) -> bool) -> Result<Vec<(ChunkHash, Usage)>> {
        let tables = self.tables();
        let rows = tables.all(&PACKS);
        rows.filter(|row| row.as_ref().map_or(true, |(_, usage)| is_wanted(usage))).collect()
    }

    /// Deletes the packs that have no chunk left, unless another directory may need them.
    fn delete_empty_packs(&self) -> Result<()> {
        let empty = self.packs_where(|usage| usage.chunks == 0)?;
        if empty.is_empty() {
            return Ok(());
        }
        let Bucket { objects, claims, .. } = &*self.bucket;
        // A full bucket refuses the new claim, and must still shrink. The old claim then serves.
        claims.renew(objects).ok();
        let mut next_listing = Instant::now();
        for (pack, _) in empty {
            {
                // It may have been empty only because it was still going up.
                let _uploading = self.uploading.lock();
                if self.tables().get(&PACKS, &pack)?.is_none_or(|usage| usage.chunks > 0) {
                    continue;
                }
            }
            // A power cut must not bring back an index that leads there.
            self.index.commit(Default::default(), Durability::Synced)?;
            if next_listing <= Instant::now() {
                if !claims.is_sole_owner(objects)? {
                    break;
                }
                next_listing = Instant::now() + CLAIMS_INTERVAL;
            }
            objects.delete(&self.key(pack))?;
            self.unreadable.forget(pack);
            let mut tables = self.tables();
            tables.delete(&PACKS, &pack);
            self.index.commit(tables.take_writes(), Durability::Buffered)?;
        }
        Ok(())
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
    for (at, sign) in [(tables.get(&INDEX, &hash)?, -1i64), (to, 1)] {
        let Some(at) = at else { continue };
        let mut usage = tables.get(&PACKS, &at.pack)?.unwrap_or_default();
        usage.chunks = usage.chunks.saturating_add_signed(sign);
        usage.bytes = usage.bytes.saturating_add_signed(sign.saturating_mul(at.len as i64));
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
        if self.pending.lock().chunks.is_empty() {
            return Ok(());
        }
        let _waiting = self.bucket.admit()?;
        let arrived = Instant::now();
        let mut last_failure = self.uploading.lock();
        // All who waited for an upload share its outage. Otherwise each would sit out its own, one after another.
        if let Some((failed, cause)) = &*last_failure
            && *failed > arrived
        {
            return Err(self.bucket.objects.outage(cause));
        }
        let uploaded = self.upload();
        if let Err(Error::BucketOutage(_, cause)) = &uploaded {
            *last_failure = Some((Instant::now(), cause.clone()));
        }
        uploaded
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        if let Some(bytes) = self.pending.lock().get(hash) {
            return Ok(Some(bytes.clone()));
        }
        let find = || self.tables().get(&INDEX, &hash);
        let Some(at) = find()? else { return Ok(None) };
        let read = |at| match self.read(at) {
            Err(Error::DamagedChunk(_)) => Err(Error::DamagedChunk(hash)),
            found => found,
        };
        match read(at)? {
            // Its pack may just have been rewritten.
            None => find()?.filter(|now| *now != at).map_or(Ok(None), read),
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
        let _waiting = self.bucket.admit()?;
        let is_mostly_waste =
            |it: &Usage| it.chunks > 0 && it.bytes.saturating_add(64 * it.chunks) < it.size / 2;
        let rescued =
            self.packs_where(is_mostly_waste)?.into_iter().try_for_each(|(pack, usage)| {
                match self.rescue(pack, usage) {
                    // The pack stays until a scrub has repaired its chunks.
                    Err(Error::DamagedChunk(_) | Error::Record(_)) => Ok(()),
                    rescued => rescued,
                }
            });
        // Even if the bucket has no room for what was to be rescued.
        self.delete_empty_packs().and(rescued)
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn remote(&self) -> Option<&dyn Remote> {
        Some(self)
    }

    fn scratch(&self) -> Result<File> {
        tempfile::tempfile_in(&self.scratch).map_err(Error::Scratch)
    }
}

impl Remote for S3Chunks {
    fn check(&self) {
        if let Ok(_waiting) = self.bucket.admit() {
            self.bucket.check();
            self.scan_if_due();
        }
    }

    fn problems(&self) -> Vec<String> {
        let unreadable = self.unreadable.first().map(|(pack, cause)| {
            let remedy = if self.next_scan.lock().is_some() {
                "no space is freed until it is restored or deleted"
            } else {
                "`pawl check` repairs its files from other replicas, or names them"
            };
            format!(
                "the object {} in the bucket cannot be read ({cause}); {remedy}",
                self.key(pack)
            )
        });
        self.bucket.problems().into_iter().chain(unreadable).collect()
    }

    fn refuses_writes(&self) -> bool {
        !self.bucket.is_writable()
    }

    /// A pack that the index lacks may have a manifest, below which a sweep would take everything for garbage.
    fn allows_sweep(&self) -> bool {
        self.next_scan.lock().is_none()
            && self.bucket.is_readable()
            && !self.bucket.claims.has_others()
    }

    fn progress(&self) -> u64 {
        self.bucket.objects.health.received_bytes()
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
