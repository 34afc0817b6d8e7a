//! Metadata in fjall, an LSM tree.
//!
//! All volumes share one keyspace, because each keyspace has a memtable of its own and fjall
//! does not limit their sum.

mod ballast;
mod fill_detector;
mod footprint;
mod journal;
mod layout;
mod remains;
mod rewrite;
mod scanning;
mod snapshots;
mod table;

use std::{
    io::ErrorKind,
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode, compaction::Leveled,
    config::PartitioningPolicy,
};
use parking_lot::Mutex;

pub use self::remains::RecoveredStore;
use self::{
    ballast::Ballast,
    journal::{ActiveJournal, SyncMark},
    rewrite::Changes,
    snapshots::Snapshots,
};
use super::{Batch, Durability, MetadataBackend, Room, Snapshot, Trouble, disk_health::DiskHealth};
use crate::{Error, Result};

const MEMTABLE_BYTES: u64 = 8 << 20;
const CACHE_BYTES: u64 = 16 << 20;
/// About what a table takes for a row, besides its key and value.
const ROW_OVERHEAD: u64 = 32;
/// How many flushed tables wait to be merged. Their keys are spread, so each merge rewrites the whole level below.
const MERGED_AT_ONCE: u8 = 8;
/// The longest that the journal gets before it is emptied.
const MAX_JOURNAL_BYTES: u64 = 32 << 20;
/// fjall's first worker only flushes. With a single other worker, the first would spin on a request for as long as that compacts.
const WORKERS: usize = 3;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(60);

/// The highest key, written with every deletion. It preserves the commit's sequence number for the comparison with the sync mark,
/// even after the deletions are compacted away.
const SENTINEL: [u8; 10] = [u8::MAX; 10];

/// Metadata on disk.
pub struct FjallMetadata {
    database: Database,
    keyspace: Keyspace,
    /// This lock also serializes commits.
    journal: Mutex<ActiveJournal>,
    snapshots: Snapshots,
    mark: SyncMark,
    ballast: Option<Arc<Ballast>>,
    /// The ballast of another store on the same disk.
    neighbour: Option<Arc<Ballast>>,
    health: Arc<DiskHealth>,
    /// Held during a rewrite of the tables.
    rewriting: Mutex<()>,
    changes: Changes,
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

/// The options of a new keyspace. They cannot be changed later.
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

fn open_database(path: &Path) -> Result<(Database, Keyspace)> {
    let database = Database::builder(path)
        .cache_size(CACHE_BYTES)
        .max_journaling_size(2 * MAX_JOURNAL_BYTES)
        .journal_compression(CompressionType::None)
        .worker_threads(WORKERS)
        .open()?;
    let keyspace = database.keyspace("pawl", options)?;
    Ok((database, keyspace))
}

impl FjallMetadata {
    /// Opens the database in `path`, creating it if there is none.
    pub fn open(path: &Path) -> Result<Self> {
        layout::prepare(path)?;
        Self::open_prepared(path, None)
    }

    /// Like [`open`](Self::open), for a store that must keep working when its disk is full.
    pub fn open_with_ballast(path: &Path) -> Result<Self> {
        layout::prepare(path)?;
        let ballast = Ballast::open(path).map_err(Error::io(path))?;
        ballast.renew();
        Self::open_prepared(path, Some(Arc::new(ballast)))
    }

    fn open_prepared(path: &Path, ballast: Option<Arc<Ballast>>) -> Result<Self> {
        layout::verify(path)?;
        journal::check(path)?;
        if layout::journals(path)?.is_empty() {
            // A journal can be emptied only if it existed when fjall opened the store.
            drop(open_database(path)?);
        }
        let journal = layout::journals(path)?.pop().ok_or_else(|| layout::damaged(path))?;
        let (database, keyspace) = open_database(path)?;
        // `journal::check` finds nothing wrong with a journal that has been emptied or zeroed.
        if SyncMark::read(path).is_some_and(|mark| database.seqno() <= mark) {
            let problem = format!("commits that were synced are missing from {path:?}");
            return Err(Error::Damaged(problem));
        }
        // A killed process can leave commits that were written but never synced. They are about
        // to be shown and acknowledged, so they must become durable first.
        database.persist(PersistMode::SyncAll)?;
        let health = Arc::default();
        let opened = Self {
            journal: Mutex::new(ActiveJournal::open(&journal)?),
            snapshots: Snapshots::new(&database, &keyspace, &health),
            mark: SyncMark::open(path).map_err(Error::io(path))?,
            database,
            keyspace,
            ballast,
            neighbour: None,
            health,
            rewriting: Mutex::default(),
            changes: Changes::default(),
        };
        // How much of the store is garbage is unknown, so all of it counts as changed.
        opened.changes.add(opened.measure().bytes(), 0);
        opened.limit_journal(&opened.journal.lock(), opened.spare_room())?;
        Ok(opened)
    }

    /// Makes two stores on one disk leave each other's reserve free.
    pub fn share_disk(&mut self, other: &mut Self) {
        self.neighbour = other.ballast.clone();
        other.neighbour = self.ballast.clone();
    }

    /// Moves all commits into tables, and empties the journal.
    fn flush(&self, journal: &ActiveJournal) -> Result<()> {
        self.health.write(|| {
            self.keyspace.rotate_memtable()?;
            // fjall's own way of waiting never returns if the flush fails.
            let start = Instant::now();
            while self.keyspace.sealed_memtable_count() > 0 {
                // This fails once the flush has.
                self.database.persist(PersistMode::Buffer)?;
                if start.elapsed() > FLUSH_TIMEOUT {
                    return Err(Error::Backend("a flush is stuck; check the disk".to_owned()));
                }
                thread::sleep(Duration::from_millis(2));
            }
            journal.empty()
        })
    }
}

impl MetadataBackend for FjallMetadata {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.snapshots.latest()
    }

    fn commit(&self, batch: Batch, durability: Durability) -> Result<()> {
        let mode = match durability {
            Durability::Buffered => PersistMode::Buffer,
            Durability::Synced => PersistMode::SyncData,
        };
        if batch.is_empty() {
            // fjall does not sync for an empty batch.
            return self.health.write(|| Ok(self.database.persist(mode)?));
        }
        let mut writes = self.database.batch().durability(Some(mode));
        if batch.values().any(Option::is_none) {
            writes.insert(&self.keyspace, SENTINEL, []);
        }
        let (mut bytes, mut deletions) = (0, 0);
        for (key, value) in batch {
            bytes += (key.len() + value.as_ref().map_or(0, |it| it.len())) as u64 + ROW_OVERHEAD;
            deletions += u64::from(value.is_none());
            match value {
                Some(value) => writes.insert(&self.keyspace, key, &*value),
                None => writes.remove(&self.keyspace, key),
            }
        }
        let spare = self.make_room(bytes)?;
        let journal = self.journal.lock();
        self.limit_journal(&journal, spare)?;
        let number = self.database.seqno();
        self.health.write(|| Ok(writes.commit()?))?;
        if durability == Durability::Synced {
            self.mark.set(number);
        }
        self.snapshots.publish(bytes);
        self.changes.add(bytes, deletions);
        self.measure();
        Ok(())
    }

    /// Metadata stops growing later than chunks do, but while there is still room for the writes that deletions need.
    fn room(&self) -> Room {
        let Some(ballast) = &self.ballast else { return Room::UNLIMITED };
        let reserve = 4 * ballast.base() + self.reserve();
        ballast.disk().map_or(Room::UNLIMITED, |disk| disk.less(reserve))
    }

    fn reserve(&self) -> u64 {
        self.ballasts().map(|ballast| ballast.reserve()).sum()
    }

    fn trouble(&self) -> Option<Trouble> {
        self.ballast.iter().for_each(|ballast| ballast.release_if_steady());
        self.health.trouble()
    }

    fn reclaim(&self) -> Result<()> {
        self.rewrite_if_due()
    }
}

#[cfg(test)]
mod tests {
    use fjall::AbstractTree;

    use super::*;

    #[test]
    fn no_replaced_table_is_left_on_the_disk_when_a_rewrite_begins() {
        let root = tempfile::tempdir().unwrap();
        let backend = FjallMetadata::open(root.path()).unwrap();
        // The keys of each table are spread, so the last flush begins a merge of all of them.
        for table in 0..=MERGED_AT_ONCE {
            let row = |key: u32| {
                ([&key.to_be_bytes()[..], &[table]].concat(), Some(vec![table; 100].into()))
            };
            backend.commit((0..5000).map(row).collect(), Durability::Buffered).unwrap();
            backend.flush(&backend.journal.lock()).unwrap();
        }
        backend.await_merges().unwrap();

        let files = std::fs::read_dir(backend.keyspace.path().join("tables")).unwrap().count();
        assert!(
            files < usize::from(MERGED_AT_ONCE) && files == backend.keyspace.table_count(),
            "{files}"
        );
    }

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
                backend.flush(&backend.journal.lock()).unwrap();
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

    #[test]
    fn a_snapshot_holds_no_part_of_a_commit_that_a_flush_overtakes() {
        let root = tempfile::tempdir().unwrap();
        let backend = FjallMetadata::open(root.path()).unwrap();
        let keys = [0, 19_999].map(u32::to_be_bytes);
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 0..20u8 {
                    let rows = (0..20_000u32).map(|it| it.to_be_bytes().to_vec());
                    let rows = rows.map(|key| (key, Some(vec![round].into()))).collect();
                    backend.commit(rows, Durability::Buffered).unwrap();
                    backend.keyspace.rotate_memtable().unwrap();
                }
            });
            while !writer.is_finished() {
                // As a flush does when it ends.
                backend.database.supervisor.snapshot_tracker.set(backend.database.seqno());
                let snapshot = backend.snapshot();
                assert_eq!(snapshot.get(&keys[0]).unwrap(), snapshot.get(&keys[1]).unwrap());
            }
        });
    }

    #[test]
    fn an_old_snapshot_reads_its_rows_and_keeps_no_later_memtable() {
        let root = tempfile::tempdir().unwrap();
        let backend = FjallMetadata::open(root.path()).unwrap();
        let write = |key: u8, value: Vec<u8>| {
            backend.commit([(vec![key], Some(value.into()))].into(), Durability::Buffered).unwrap()
        };
        write(1, b"old".to_vec());
        let old = backend.snapshot();
        let mut scan = old.range(&[0], &[9]);
        for round in 0..100 {
            write(round % 2 + 1, vec![round; 1 << 20]);
        }
        backend.flush(&backend.journal.lock()).unwrap();
        // Each rotation lets go of the versions that were replaced before it.
        write(2, Vec::new());
        backend.flush(&backend.journal.lock()).unwrap();
        assert!(backend.keyspace.tree.version_free_list_len() < 8);
        backend.rewrite().unwrap();

        assert_eq!((old.get(&[1]).unwrap().unwrap(), old.get(&[2]).unwrap()), ("old".into(), None));
        assert_eq!(old.range(&[0], &[9]).count(), 1);
        assert_eq!(scan.next().unwrap().unwrap(), (vec![1], "old".into()));
    }
}
