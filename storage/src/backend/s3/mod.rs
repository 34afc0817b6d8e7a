//! Chunks in an S3 bucket. Whatever was put between two syncs goes up as one *pack*.
//!
//! A local index says where each chunk is, and is rebuilt from the tables of contents of any packs that it does not know. A pack is
//! deleted with its last chunk, and rewritten when it is mostly garbage, but only while no other directory of the node uses the
//! bucket (see `claims`).
//!
//! A pack is named by the hash of its bytes, the token of the directory's claim and the number of uploads before it. So
//! a failed upload is repeated under its own name, but no name is used again: not by another directory, not for the
//! repair of an object that cannot be read, and not after a deletion that may still be on its way.

mod bucket;
mod claims;
mod health;
mod http;
mod objects;
mod pack;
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

pub use self::{
    bucket::Bucket,
    settings::{Credentials, S3Settings},
};
use self::{
    pack::{Location, Pending, locate},
    unreadable::Unreadable,
};
use super::{ChunkBackend, Durability, MetadataBackend, Remote, create_directory};
use crate::{
    Error, Result,
    model::{ChunkHash, VolumeId},
    table::{ChunkTable, Space, Table, Tables},
};

const INDEX: Table<ChunkHash, Location> = Table::of_chunks(ChunkTable::BucketIndex);
const PACKS: Table<ChunkHash, Usage> = Table::of_chunks(ChunkTable::BucketPacks);
/// Has one row once `PACKS` lists every pack that this directory has uploaded. After the index is lost, that takes a scan.
const IS_COMPLETE: Table<(), ()> = Table::of_chunks(ChunkTable::BucketComplete);

/// How soon a scan that could not read every pack is repeated.
const RESCAN_INTERVAL: Duration = Duration::from_secs(15);
/// Deletions go on for this long before the claims are listed again.
const CLAIMS_INTERVAL: Duration = Duration::from_secs(1);

/// A pack is uploaded without waiting for a sync once it has this much.
const PACK_BYTES: usize = 8 << 20;
/// A sequential reader fetches this much of a pack at a time, and this many such windows are cached.
const WINDOW_BYTES: u64 = 4 << 20;
const WINDOWS: usize = 4;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Usage {
    size: u64,
    /// How many live chunks the pack has, and their bytes.
    chunks: u64,
    bytes: u64,
}

/// One volume's chunks in a bucket.
pub struct S3Chunks {
    bucket: Arc<Bucket>,
    volume: VolumeId,
    scratch: PathBuf,
    index: Arc<dyn MetadataBackend>,
    /// The chunks that are in no pack yet. Whoever changes the index holds this too.
    pending: Mutex<Pending>,
    /// Held during an upload. It has the time and the cause of the last upload that failed.
    uploading: Mutex<Option<(Instant, String)>>,
    /// How many packs have been uploaded since the backend was opened.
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
            // A complete index can serve without the bucket, so a failed scan is no error.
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

    /// A failure is reported by `problems`, and no sweep runs until a scan has succeeded.
    fn scan_if_due(&self) {
        let is_due = self.next_scan.lock().is_some_and(|due| due <= Instant::now());
        if is_due && self.bucket.is_readable() {
            self.scan().ok();
        }
    }

    /// Adds the bucket's unknown packs to the index, except for those that cannot be read.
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
        let mut has_added_claim = false;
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
            if was_complete && !has_added_claim {
                claims.add_unknown_owner(objects)?;
                has_added_claim = true;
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

    /// Reads the chunk at `at`, with read-ahead. Returns `None` if its pack is gone.
    fn read(&self, at: Location) -> Result<Option<Bytes>> {
        if at.len == 0 {
            return Ok(Some(Bytes::new()));
        }
        let within = |start: u64, bytes: &Bytes| {
            let from = at.offset.checked_sub(start)?;
            (from.saturating_add(at.len) <= bytes.len() as u64)
                .then(|| bytes.slice(from as usize..(from + at.len) as usize))
        };
        let mut windows = self.windows.lock().clone();
        windows.retain(|(pack, ..)| *pack == at.pack);
        if let Some(bytes) = windows.iter().find_map(|(_, start, bytes)| within(*start, bytes)) {
            return Ok(Some(bytes));
        }
        let is_sequential = windows
            .iter()
            .any(|(_, start, bytes)| (*start..=start + bytes.len() as u64).contains(&at.offset));
        let len = if is_sequential { at.len.max(WINDOW_BYTES) } else { at.len };
        let Some(bytes) = self.read_pack(at.pack, at.offset..at.offset.saturating_add(len))? else {
            return Ok(None);
        };
        let mut windows = self.windows.lock();
        windows.truncate(WINDOWS - 1);
        windows.push_front((at.pack, at.offset, bytes.clone()));
        // If the pack is truncated, the caller's check of the hash fails.
        Ok(Some(within(at.offset, &bytes).unwrap_or(bytes)))
    }

    /// Uploads the live chunks of `pack` again in a new pack, which leaves `pack` empty.
    fn repack(&self, pack: ChunkHash, usage: Usage) -> Result<()> {
        let Some(whole) = self.read_pack(pack, 0..usage.size)? else { return Ok(()) };
        let part = |range: Range<u64>| {
            let bytes = whole.get(range.start as usize..range.end as usize);
            bytes.map(Bytes::copy_from_slice).ok_or(Error::DamagedChunk(pack))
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
        if sent.chunks.is_empty() {
            return Ok(());
        }
        let whole = sent.encode();
        let Bucket { objects, claims, .. } = &*self.bucket;
        let salt = format!("{}/{}/", claims.token(objects)?, self.uploads.load(Relaxed));
        let name = blake3::Hasher::new().update(salt.as_bytes()).update(&whole).finalize();
        let pack = ChunkHash(name.into());

        // The pack is indexed first. Otherwise a crash could leave a pack that looks like another directory's.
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
                // The pack may have looked empty only because its upload was under way.
                let _uploading = self.uploading.lock();
                if self.tables().get(&PACKS, &pack)?.is_none_or(|usage| usage.chunks > 0) {
                    continue;
                }
            }
            // A power cut must not bring back an index that refers to the pack.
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

/// Records a chunk's new location, or its removal, and updates the usage of the packs concerned.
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
        // All threads that waited for a failed upload share its error. Otherwise each would wait out the outage in turn.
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
        let mut hashes = BTreeSet::from_iter(self.pending.lock().chunks.keys().copied());
        hashes.retain(|hash| hash.0[0] == first_byte);
        for row in self.tables().scan(&INDEX, &[first_byte], Bound::Unbounded) {
            hashes.insert(row?.0);
        }
        Ok(Vec::from_iter(hashes))
    }

    fn reclaim(&self) -> Result<()> {
        let _waiting = self.bucket.admit()?;
        let is_mostly_waste =
            |it: &Usage| it.chunks > 0 && it.bytes.saturating_add(64 * it.chunks) < it.size / 2;
        let repacked =
            self.packs_where(is_mostly_waste)?.into_iter().try_for_each(|(pack, usage)| {
                match self.repack(pack, usage) {
                    // The pack stays until a scrub has repaired its chunks.
                    Err(Error::DamagedChunk(_) | Error::Record(_)) => Ok(()),
                    repacked => repacked,
                }
            });
        // Empty packs are deleted even if the bucket had no room for repacking.
        self.delete_empty_packs().and(repacked)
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
            let key = self.key(pack);
            format!("the object {key} in the bucket cannot be read ({cause}); {remedy}")
        });
        self.bucket.problems().into_iter().chain(unreadable).collect()
    }

    fn refuses_writes(&self) -> bool {
        !self.bucket.is_writable()
    }

    /// An unindexed pack may hold a manifest, and a sweep would take all chunks below that manifest for garbage.
    fn allows_sweep(&self) -> bool {
        self.next_scan.lock().is_none()
            && self.bucket.is_readable()
            && !self.bucket.claims.has_others()
    }

    fn progress(&self) -> u64 {
        self.bucket.objects.health.received_bytes()
    }
}
