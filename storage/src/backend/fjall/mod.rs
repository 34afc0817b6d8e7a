//! Metadata in fjall, an LSM tree.
//!
//! All volumes share one keyspace, because each keyspace has a memtable of its own and fjall
//! does not limit their sum.

mod ballast;
mod journal;

use std::{
    io::ErrorKind,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable,
    compaction::Leveled, config::PartitioningPolicy,
};

use self::{
    ballast::Ballast,
    journal::{Flaw, Mark},
};
use super::{
    Batch, Durability, MetadataBackend, Room, Rows, Snapshot, Trouble, create_directory,
    disk::is_bad_sector, vitals::Vitals,
};
use crate::{Error, Result};

const MEMTABLE_BYTES: u64 = 8 << 20;
const CACHE_BYTES: u64 = 16 << 20;
/// How many flushed tables wait to be merged. Their keys are spread, so each merge rewrites the whole level below.
const MERGED_AT_ONCE: u8 = 8;
const JOURNAL_BYTES: u64 = 64 << 20;
/// The first only flushes. With one other, it would spin for as long as that compacts, passing on a request that nobody takes.
const WORKERS: usize = 3;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(60);

/// A key beyond all others. It keeps the number of a commit whose deletions are compacted away, for the mark to be compared with.
const WITNESS: [u8; 10] = [u8::MAX; 10];

/// Fewer deletions than this, and fewer bytes, are left to fjall's own compaction.
const MIN_RECLAIM: usize = 1000;
const MIN_RECLAIM_BYTES: u64 = 256 << 10;

/// Metadata on disk.
pub struct FjallMetadata {
    database: Database,
    keyspace: Keyspace,
    mark: Mark,
    ballast: Option<Ballast>,
    vitals: Arc<Vitals>,
    deleted: AtomicUsize,
    /// What `deleted` was at the last call of `reclaim`.
    deleted_before: AtomicUsize,
}

struct FjallSnapshot {
    snapshot: fjall::Snapshot,
    keyspace: Keyspace,
    vitals: Arc<Vitals>,
}

impl From<fjall::Error> for Error {
    fn from(error: fjall::Error) -> Self {
        use fjall::Error::{Io, Locked, Poisoned, Storage};
        match error {
            Io(cause) | Storage(fjall::LsmError::Io(cause)) => match cause.kind() {
                ErrorKind::StorageFull => Self::Full,
                ErrorKind::UnexpectedEof | ErrorKind::InvalidData => {
                    Self::Damaged(cause.to_string())
                }
                _ => Self::Backend(cause.to_string()),
            },
            Locked => Self::Backend("another process has it open".to_owned()),
            Poisoned => Self::Backend("an earlier write failed".to_owned()),
            other => Self::Damaged(format!("{other:?}")),
        }
    }
}

/// Sees that `path` is a directory, and not one of a later fjall. The journals of that would look damaged, and be cut.
fn prepare(path: &Path) -> Result<()> {
    match std::fs::read(path.join("version")).as_deref() {
        Ok([b'F', b'J', b'L', version @ 4..=u8::MAX, ..]) => Err(Error::Backend(format!(
            "{path:?} has format {version} and this release reads format 3; upgrade Pawl"
        ))),
        _ => create_directory(path),
    }
}

/// The options of a new keyspace, which keeps them for good.
///
/// The cache has four shards for each core, and takes no block larger than a shard. On a machine of
/// many cores, each `get` would read a table's whole filter and index again. So those of merged
/// tables are cut into small blocks. Flushed tables are small, and fjall pins theirs in memory.
fn options() -> KeyspaceCreateOptions {
    let once_merged = || PartitioningPolicy::new([false, true]);
    KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .compaction_strategy(Arc::new(Leveled::default().with_l0_threshold(MERGED_AT_ONCE)))
        .filter_block_partitioning_policy(once_merged())
        .index_block_partitioning_policy(once_merged())
}

impl FjallMetadata {
    /// Opens the database in `path`, creating it if there is none.
    pub fn open(path: &Path) -> Result<Self> {
        prepare(path)?;
        match Flaw::find(path).map_err(Error::io(path))? {
            Some(Flaw { is_damage: true, journals, .. }) => {
                return Err(Error::Damaged(format!(
                    "commits that were synced cannot be read from {:?}",
                    journals[0]
                )));
            }
            Some(torn) => torn.cut().map_err(Error::io(path))?,
            None => {}
        }
        let opened = Self::open_as_it_is(path)?;
        // A journal that has been emptied or zeroed has no flaw.
        match Mark::read(path) {
            Some(mark) if opened.database.seqno() <= mark => {
                Err(Error::Damaged(format!("commits that were synced are missing from {path:?}")))
            }
            _ => Ok(opened),
        }
    }

    fn open_as_it_is(path: &Path) -> Result<Self> {
        let database = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            .worker_threads(WORKERS)
            .open()?;
        let keyspace = database.keyspace("pawl", options)?;
        // A killed process can leave commits that were written but never synced. They are about
        // to be shown and acknowledged, so they must become durable first.
        database.persist(PersistMode::SyncAll)?;
        let (mark, (ballast, vitals, deleted, deleted_before)) =
            (Mark::open(path).map_err(Error::io(path))?, Default::default());
        Ok(Self { database, keyspace, mark, ballast, vitals, deleted, deleted_before })
    }

    /// The same, for one that must go on when its disk is full.
    pub fn open_with_ballast(path: &Path) -> Result<Self> {
        prepare(path)?;
        let ballast = Ballast::open(path).map_err(Error::io(path))?;
        ballast.renew();
        Ok(Self { ballast: Some(ballast), ..Self::open(path)? })
    }

    /// Opens a damaged one, without the commits that its journals have lost.
    pub fn open_remains(path: &Path) -> Result<Self> {
        Flaw::find(path)
            .and_then(|flaw| flaw.iter().try_for_each(Flaw::cut))
            .map_err(Error::io(path))?;
        Self::open_as_it_is(path)
    }

    /// Writes all tables anew, without what is deleted, and with filters that are built from their rows.
    pub fn rewrite(&self) -> Result<()> {
        self.flush()?;
        self.keyspace.major_compact()?;
        // The replaced tables are deleted only at a later flush.
        self.flush()
    }

    fn flush(&self) -> Result<()> {
        // fjall does not flush an empty memtable. No real key is this long.
        self.keyspace.remove([0; 1025])?;
        self.keyspace.rotate_memtable()?;
        // Its own way of waiting never returns if the flush fails.
        let start = Instant::now();
        while self.keyspace.sealed_memtable_count() > 0 {
            if start.elapsed() > FLUSH_TIMEOUT {
                return Err(Error::Backend("a flush is stuck; check the disk".to_owned()));
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }
}

impl MetadataBackend for FjallMetadata {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        let (snapshot, keyspace) = (self.database.snapshot(), self.keyspace.clone());
        Arc::new(FjallSnapshot { snapshot, keyspace, vitals: self.vitals.clone() })
    }

    fn commit(&self, batch: Batch, durability: Durability) -> Result<()> {
        let mode = match durability {
            Durability::Buffered => PersistMode::Buffer,
            Durability::Synced => PersistMode::SyncData,
        };
        self.ballast.iter().for_each(Ballast::release_if_needed);
        if batch.is_empty() {
            // fjall does not sync for an empty batch.
            return self.vitals.write(|| Ok(self.database.persist(mode)?));
        }
        let mut writes = self.database.batch().durability(Some(mode));
        if batch.values().any(Option::is_none) {
            writes.insert(&self.keyspace, WITNESS, []);
        }
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(&self.keyspace, key, &*value),
                None => {
                    self.deleted.fetch_add(1, Ordering::Relaxed);
                    writes.remove(&self.keyspace, key);
                }
            }
        }
        let number = self.database.seqno();
        self.vitals.write(|| Ok(writes.commit()?))?;
        if durability == Durability::Synced {
            self.mark.set(number);
        }
        Ok(())
    }

    fn room(&self) -> Room {
        self.ballast.as_ref().and_then(|ballast| ballast.room().ok()).unwrap_or(Room::UNLIMITED)
    }

    fn trouble(&self) -> Option<Trouble> {
        self.ballast.iter().for_each(Ballast::release_if_needed);
        self.vitals.trouble()
    }

    /// An LSM tree frees deleted keys only when later writes push them down, which in an idle
    /// volume is never. Rewriting the tree once a quarter of it is deletions keeps the cost per
    /// deletion constant. While deletions pour in, fjall is compacting anyway, so that is put off.
    fn reclaim(&self) -> Result<()> {
        self.ballast.iter().for_each(Ballast::renew);
        let deleted = self.deleted.load(Ordering::Relaxed);
        let rows = self.keyspace.approximate_len();
        let lately = deleted.saturating_sub(self.deleted_before.swap(deleted, Ordering::Relaxed));
        let enough = MIN_RECLAIM.max(if lately < MIN_RECLAIM { rows / 4 } else { rows });
        // The last few deletions may be of large values, and a tree of few rows is quick to rewrite.
        let is_remnant = rows < 4 * MIN_RECLAIM && self.keyspace.disk_space() > MIN_RECLAIM_BYTES;
        if deleted >= enough || (deleted > 0 && lately == 0 && is_remnant) {
            self.deleted.fetch_sub(deleted, Ordering::Relaxed);
            self.deleted_before.store(0, Ordering::Relaxed);
            self.rewrite()?;
        }
        Ok(())
    }
}

impl FjallSnapshot {
    fn failure(&self, error: fjall::Error) -> Error {
        let error = match error {
            fjall::Error::Storage(fjall::LsmError::Io(cause)) if is_bad_sector(&cause) => {
                Error::Damaged(cause.to_string())
            }
            other => other.into(),
        };
        if let Error::Damaged(cause) = &error {
            self.vitals.note(Trouble::Damaged(cause.clone()));
        }
        error
    }
}

impl Snapshot for FjallSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self
            .snapshot
            .get(&self.keyspace, key)
            .map_err(|error| self.failure(error))?
            .map(Bytes::from_owner))
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        Box::new(self.snapshot.range(&self.keyspace, start..end).map(|row| {
            let (key, value) = row.into_inner().map_err(|error| self.failure(error))?;
            Ok((key.to_vec(), Bytes::from_owner(value)))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_read_by_this_thread() -> u64 {
        let counters = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counters.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
    }

    #[test]
    fn a_get_that_misses_the_cache_reads_only_small_blocks() {
        let key = |number: u32, table: u8| [&number.to_be_bytes()[..], &[table]].concat();
        let root = tempfile::tempdir().unwrap();
        let backend = FjallMetadata::open(root.path()).unwrap();
        // The first table is moved down as it was flushed. The next ones are merged with it.
        for tables in [0..1, 1..1 + MERGED_AT_ONCE] {
            for table in tables {
                let rows = (0..20_000).map(|it| (key(it, table), Some(vec![0; 200].into())));
                backend.commit(rows.collect(), Durability::Buffered).unwrap();
                backend.flush().unwrap();
            }
            let start = Instant::now();
            while backend.keyspace.l0_table_count() > 0 {
                assert!(start.elapsed() < FLUSH_TIMEOUT, "the tables were not compacted");
                thread::sleep(Duration::from_millis(10));
            }
        }
        drop(backend);

        let snapshot = FjallMetadata::open(root.path()).unwrap().snapshot();
        let before = bytes_read_by_this_thread();
        assert!(snapshot.get(&key(10_000, 0)).unwrap().is_some());
        let read = bytes_read_by_this_thread() - before;
        assert!((1 << 10..32 << 10).contains(&read), "{read} bytes");
    }
}
