//! Metadata in fjall, an LSM tree.
//!
//! All volumes share one keyspace, because each keyspace has a memtable of its own and fjall
//! does not limit their sum.

mod ballast;
mod drain;
mod footprint;
mod journal;
mod layout;
mod remains;
mod scanning;
mod snapshots;
mod table;

use std::{
    io::ErrorKind,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode,
    compaction::Leveled, config::PartitioningPolicy,
};
use parking_lot::Mutex;

pub use self::remains::Remains;
use self::{
    ballast::Ballast,
    footprint::Footprint,
    journal::{ActiveJournal, Mark},
    snapshots::Snapshots,
};
use super::{
    Batch, Durability, MAX_KEY_BYTES, MetadataBackend, Room, Snapshot, Trouble, vitals::Vitals,
};
use crate::{Error, Result};

const MEMTABLE_BYTES: u64 = 8 << 20;
const CACHE_BYTES: u64 = 16 << 20;
/// The size of a table that compaction writes.
const TABLE_BYTES: u64 = 64_000_000;
/// About what a table takes for a row, besides its key and value.
const ROW_OVERHEAD: u64 = 32;
/// How many flushed tables wait to be merged. Their keys are spread, so each merge rewrites the whole level below.
const MERGED_AT_ONCE: u8 = 8;
/// The journal is emptied when it has an eighth of the spare room, within these bounds.
const MIN_JOURNAL_BYTES: u64 = 256 << 10;
const MAX_JOURNAL_BYTES: u64 = 32 << 20;
/// The first only flushes. With one other, it would spin for as long as that compacts, passing on a request that nobody takes.
const WORKERS: usize = 3;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(60);
/// Under a steady stream of writes, some merge is always under way. A rewrite waits no longer than this for a pause.
const MERGE_WAIT: Duration = Duration::from_secs(60);

/// A key beyond all others. It keeps the number of a commit whose deletions are compacted away, for the mark to be compared with.
const WITNESS: [u8; 10] = [u8::MAX; 10];

/// Fewer deletions than this, and fewer bytes, are left to fjall's own compaction.
const MIN_RECLAIM: u64 = 1000;
const MIN_RECLAIM_BYTES: u64 = 256 << 10;
/// When room is short, the tables are written anew once this part of them has changed.
const HURRIED_RECLAIM_DIVISOR: u64 = 16;

/// Metadata on disk.
pub struct FjallMetadata {
    database: Database,
    keyspace: Keyspace,
    /// Whoever holds this is the only one who commits.
    journal: Mutex<ActiveJournal>,
    snapshots: Snapshots,
    mark: Mark,
    ballast: Option<Arc<Ballast>>,
    /// The ballast of another store on the same disk.
    neighbour: Option<Arc<Ballast>>,
    vitals: Arc<Vitals>,
    /// Held while the tables are written anew.
    rewriting: Mutex<()>,
    changes: Changes,
}

/// What has been committed since the tables were last written anew.
#[derive(Default)]
struct Changes {
    bytes: AtomicU64,
    deletions: AtomicU64,
    /// What `deletions` was at the last call of `reclaim`.
    deletions_before: AtomicU64,
}

impl Changes {
    fn are_worth_a_hurried_rewrite(&self, footprint: Footprint) -> bool {
        let [bytes, rows] =
            [footprint.bytes(), footprint.rows].map(|it| it / HURRIED_RECLAIM_DIVISOR);
        footprint.bytes() > MIN_RECLAIM_BYTES
            && (self.bytes.load(Relaxed) > bytes || self.deletions.load(Relaxed) > rows)
    }

    fn reset(&self) {
        for count in [&self.bytes, &self.deletions, &self.deletions_before] {
            count.store(0, Relaxed);
        }
    }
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

    /// The same, for one that must go on when its disk is full.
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
            // A journal can be emptied only if fjall has found it, and not made it.
            drop(open_database(path)?);
        }
        let journal = layout::journals(path)?.pop().ok_or_else(|| layout::damaged(path))?;
        let (database, keyspace) = open_database(path)?;
        // A journal that has been emptied or zeroed has no flaw.
        if Mark::read(path).is_some_and(|mark| database.seqno() <= mark) {
            let problem = format!("commits that were synced are missing from {path:?}");
            return Err(Error::Damaged(problem));
        }
        // A killed process can leave commits that were written but never synced. They are about
        // to be shown and acknowledged, so they must become durable first.
        database.persist(PersistMode::SyncAll)?;
        let vitals = Arc::default();
        let opened = Self {
            journal: Mutex::new(ActiveJournal::open(&journal)?),
            snapshots: Snapshots::new(&database, &keyspace, &vitals),
            mark: Mark::open(path).map_err(Error::io(path))?,
            database,
            keyspace,
            ballast,
            neighbour: None,
            vitals,
            rewriting: Mutex::default(),
            changes: Changes::default(),
        };
        // How much of it is waste is not known.
        opened.changes.bytes.store(opened.measure().bytes(), Relaxed);
        opened.limit_journal(&opened.journal.lock(), opened.spare_room())?;
        Ok(opened)
    }

    /// Has two stores on one disk leave each other's reserve free.
    pub fn share_disk(&mut self, other: &mut Self) {
        self.neighbour = other.ballast.clone();
        other.neighbour = self.ballast.clone();
    }

    /// Writes all tables anew, without what is deleted, and with filters that are built from their rows.
    pub fn rewrite(&self) -> Result<()> {
        self.begin_rewrite()?;
        self.merge_all_tables()
    }

    /// Moves all commits into tables, and waits for the merge that this may begin. Later commits count towards the next rewrite.
    fn begin_rewrite(&self) -> Result<()> {
        {
            let journal = self.journal.lock();
            self.changes.reset();
            self.flush(&journal)?;
        }
        self.await_merges()
    }

    fn merge_all_tables(&self) -> Result<()> {
        let oldest_snapshot = {
            let _no_commit = self.journal.lock();
            self.snapshots.release_replaced_tables()?
        };
        self.keyspace
            .tree
            .major_compact(TABLE_BYTES, oldest_snapshot)
            .map_err(fjall::Error::from)?;
        self.release_replaced_tables()
    }

    /// Lets fjall finish the merges that it has begun or is due to, and deletes the tables that they replace. Until then the
    /// store is on the disk twice, and a rewrite would need room for a third copy.
    fn await_merges(&self) -> Result<()> {
        let start = Instant::now();
        let is_due = || self.keyspace.l0_table_count() >= usize::from(MERGED_AT_ONCE);
        while (is_due() || self.database.active_compactions() > 0) && start.elapsed() < MERGE_WAIT {
            // This fails once a merge has.
            self.database.persist(PersistMode::Buffer)?;
            thread::sleep(Duration::from_millis(2));
        }
        self.release_replaced_tables()
    }

    fn release_replaced_tables(&self) -> Result<()> {
        let _no_commit = self.journal.lock();
        self.measure();
        self.snapshots.release_replaced_tables().map(drop)
    }

    /// Writes all tables anew, unless the disk has no room for that.
    fn rewrite_if_it_fits(&self) -> Result<()> {
        let rewrite = || {
            self.await_merges()?;
            self.ballast.iter().for_each(|ballast| ballast.await_steady());
            if !self.find_room_for_a_copy()? {
                self.changes.reset();
                return Ok(());
            }
            self.begin_rewrite()?;
            if self.find_room_for_a_copy()? { self.merge_all_tables() } else { Ok(()) }
        };
        // Only the next start deletes the tables that a failure has left half written.
        rewrite().inspect_err(|error| {
            self.vitals.note(match error {
                Error::Damaged(cause) => Trouble::Damaged(cause.clone()),
                other => Trouble::Failed(other.to_string()),
            })
        })
    }

    /// Whether the disk has room for a copy of the tables. The ballast is given up if that takes it.
    fn find_room_for_a_copy(&self) -> Result<bool> {
        let Some(ballast) = &self.ballast else { return Ok(true) };
        let footprint = ballast.footprint();
        // While files are being deleted, this is asked again and again, and first holds with nothing to spare. So it leaves
        // room for what the neighbour writes meanwhile, and for the indexes and filters that the rows do not count.
        let neighbour = self.neighbour.as_ref().map_or(0, |it| it.footprint().to_compact());
        let margin = footprint.memtables + neighbour + 2 * MIN_JOURNAL_BYTES;
        let free = ballast.disk().map_or(0, |disk| disk.available);
        if free >= footprint.bytes() + margin {
            return Ok(true);
        }
        let live = self.live_bytes()?;
        Ok(ballast.make_free(footprint.bytes().min(live + live / 16) + margin))
    }

    /// The size of the tables if they were written anew. This reads every row.
    fn live_bytes(&self) -> Result<u64> {
        let snapshot = self.snapshot();
        let rows = snapshot.range(&[], &[u8::MAX; MAX_KEY_BYTES]);
        rows.map(|row| row.map(|(key, value)| (key.len() + value.len()) as u64 + ROW_OVERHEAD))
            .sum()
    }

    /// Moves all commits into tables, and empties the journal.
    fn flush(&self, journal: &ActiveJournal) -> Result<()> {
        self.vitals.write(|| {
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

    /// Empties the journal if it is too long for a disk with `spare` bytes.
    fn limit_journal(&self, journal: &ActiveJournal, spare: u64) -> Result<()> {
        let is_long = journal.bytes()? > (spare / 8).clamp(MIN_JOURNAL_BYTES, MAX_JOURNAL_BYTES);
        // A merge that runs out of room makes fjall refuse all writes.
        let starts_merge = || self.keyspace.l0_table_count() + 1 >= usize::from(MERGED_AT_ONCE);
        if is_long && (spare > 0 || !starts_merge()) {
            self.flush(journal)?;
            self.snapshots.publish(0);
            self.measure();
        }
        Ok(())
    }

    /// Compacts now, if a commit of `bytes` could take the room for that. Returns the spare room.
    fn make_room(&self, bytes: u64) -> Result<u64> {
        let Some(ballast) = &self.ballast else { return Ok(u64::MAX) };
        let spare = self.spare_room();
        // A commit is written to the journal, to a table, and to the copy of that table.
        if spare >= 3 * bytes + ballast.base() {
            return Ok(spare);
        }
        let _rewriting = self.rewriting.lock();
        self.ballasts().for_each(|ballast| ballast.release_extra());
        ballast.release_if_needed();
        if self.changes.are_worth_a_hurried_rewrite(ballast.footprint()) {
            self.rewrite_if_it_fits()?;
        } else {
            self.release_replaced_tables()?;
        }
        Ok(self.spare_room())
    }

    /// The free space beyond what it takes to compact the stores on this disk.
    fn spare_room(&self) -> u64 {
        let Some(Ok(disk)) = self.ballast.as_ref().map(|it| it.disk()) else { return u64::MAX };
        disk.available.saturating_sub(self.ballasts().map(|it| it.footprint().to_compact()).sum())
    }

    fn ballasts(&self) -> impl Iterator<Item = &Arc<Ballast>> {
        self.ballast.iter().chain(&self.neighbour)
    }

    /// Finds the size of the store, and has the reserve follow it.
    fn measure(&self) -> Footprint {
        let footprint = Footprint::of(&self.database, &self.keyspace);
        self.ballast.iter().for_each(|ballast| ballast.set_footprint(footprint));
        footprint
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
            return self.vitals.write(|| Ok(self.database.persist(mode)?));
        }
        let mut writes = self.database.batch().durability(Some(mode));
        if batch.values().any(Option::is_none) {
            writes.insert(&self.keyspace, WITNESS, []);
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
        self.vitals.write(|| Ok(writes.commit()?))?;
        if durability == Durability::Synced {
            self.mark.set(number);
        }
        self.snapshots.publish(bytes);
        self.changes.bytes.fetch_add(bytes, Relaxed);
        self.changes.deletions.fetch_add(deletions, Relaxed);
        self.measure();
        Ok(())
    }

    /// Metadata stops growing while there is still room for what deletes write, and later than chunks do.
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
        self.vitals.trouble()
    }

    /// An LSM tree frees deleted keys only when later writes push them down, which in an idle
    /// volume is never. Rewriting the tree once a quarter of it is deletions keeps the cost per
    /// deletion constant. While deletions pour in, fjall is compacting anyway, so that is put off,
    /// unless room is short.
    fn reclaim(&self) -> Result<()> {
        let _rewriting = self.rewriting.lock();
        let footprint = self.measure();
        self.ballast.iter().for_each(|ballast| ballast.renew());
        let deleted = self.changes.deletions.load(Relaxed);
        let rows = self.keyspace.approximate_len() as u64;
        let lately = deleted.saturating_sub(self.changes.deletions_before.swap(deleted, Relaxed));
        let enough = MIN_RECLAIM.max(if lately < MIN_RECLAIM { rows / 4 } else { rows });
        // The last few deletions may be of large values, and a tree of few rows is quick to rewrite.
        let is_remnant = rows < 4 * MIN_RECLAIM && footprint.tables > MIN_RECLAIM_BYTES;
        let is_short = self.room().is_short();
        if deleted >= enough
            || (deleted > 0 && lately == 0 && is_remnant)
            || (is_short && self.changes.are_worth_a_hurried_rewrite(footprint))
        {
            self.rewrite_if_it_fits()
        } else if is_short {
            self.limit_journal(&self.journal.lock(), self.room().available)?;
            self.release_replaced_tables()
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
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
