//! Rewriting all tables (a major compaction) to free the space of deleted rows, and keeping enough of the disk free for that.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use fjall::{AbstractTree, PersistMode};

use super::{
    ActiveJournal, Ballast, FjallMetadata, MAX_JOURNAL_BYTES, MERGED_AT_ONCE, ROW_OVERHEAD,
    footprint::Footprint,
};
use crate::{
    Error, Result,
    backend::{MAX_KEY_BYTES, MetadataBackend, Trouble},
};

/// The size of a table that compaction writes.
const TABLE_BYTES: u64 = 64_000_000;
/// The journal is emptied when it takes an eighth of the spare room, but not below this size.
const MIN_JOURNAL_BYTES: u64 = 256 << 10;
/// Under a steady stream of writes, some merge is always under way. A rewrite waits no longer than this for a pause.
const MERGE_WAIT: Duration = Duration::from_secs(60);
/// Fewer deletions than this, and fewer bytes, are left to fjall's own compaction.
const MIN_RECLAIM: u64 = 1000;
const MIN_RECLAIM_BYTES: u64 = 256 << 10;
/// When room is short, the tables are rewritten once one part in this many has changed.
const URGENT_DIVISOR: u64 = 16;

/// What has been committed since the last rewrite.
#[derive(Default)]
pub struct Changes {
    bytes: AtomicU64,
    deletions: AtomicU64,
    /// What `deletions` was at the last call of `reclaim`.
    deletions_before: AtomicU64,
}

impl Changes {
    pub fn add(&self, bytes: u64, deletions: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.deletions.fetch_add(deletions, Relaxed);
    }

    fn are_worth_an_urgent_rewrite(&self, footprint: Footprint) -> bool {
        let bytes = footprint.bytes() / URGENT_DIVISOR;
        let rows = footprint.rows / URGENT_DIVISOR;
        footprint.bytes() > MIN_RECLAIM_BYTES
            && (self.bytes.load(Relaxed) > bytes || self.deletions.load(Relaxed) > rows)
    }

    fn reset(&self) {
        for count in [&self.bytes, &self.deletions, &self.deletions_before] {
            count.store(0, Relaxed);
        }
    }
}

impl FjallMetadata {
    /// Rewrites the tables if enough rows have been deleted. An LSM tree frees deleted keys only when later writes push them down,
    /// which never happens in an idle volume. Rewriting once a quarter of the rows are deletions keeps the cost per deletion
    /// constant. While deletions pour in, fjall is compacting anyway, so the rewrite is put off unless room is short.
    pub(super) fn rewrite_if_due(&self) -> Result<()> {
        let _rewriting = self.rewriting.lock();
        let footprint = self.measure();
        self.ballast.iter().for_each(|ballast| ballast.renew());
        let deleted = self.changes.deletions.load(Relaxed);
        let rows = self.keyspace.approximate_len() as u64;
        let recent = deleted.saturating_sub(self.changes.deletions_before.swap(deleted, Relaxed));
        let enough = MIN_RECLAIM.max(if recent < MIN_RECLAIM { rows / 4 } else { rows });
        // The last few deletions may be of large values, and a tree of few rows is quick to rewrite.
        let has_few_rows = rows < 4 * MIN_RECLAIM && footprint.tables > MIN_RECLAIM_BYTES;
        let is_short = self.room().is_short();
        if deleted >= enough
            || (deleted > 0 && recent == 0 && has_few_rows)
            || (is_short && self.changes.are_worth_an_urgent_rewrite(footprint))
        {
            self.rewrite_if_it_fits()
        } else if is_short {
            self.limit_journal(&self.journal.lock(), self.room().available)?;
            self.release_replaced_tables()
        } else {
            Ok(())
        }
    }

    /// Rewrites all tables. This drops the deleted rows, and rebuilds the filters.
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
        let tree = &self.keyspace.tree;
        tree.major_compact(TABLE_BYTES, oldest_snapshot).map_err(fjall::Error::from)?;
        self.release_replaced_tables()
    }

    /// Lets fjall finish the merges that it has begun or is due to, and deletes the tables that they replace. Until then the
    /// store is on the disk twice, and a rewrite would need room for a third copy.
    pub(super) fn await_merges(&self) -> Result<()> {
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

    /// Rewrites all tables, unless the disk has no room for a copy of them.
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
            self.health.note(match error {
                Error::Damaged(cause) => Trouble::Damaged(cause.clone()),
                other => Trouble::Failed(other.to_string()),
            })
        })
    }

    /// Whether the disk has room for a copy of the tables. Shrinks the ballast if that makes enough room.
    fn find_room_for_a_copy(&self) -> Result<bool> {
        let Some(ballast) = &self.ballast else { return Ok(true) };
        let footprint = ballast.footprint();
        // While files are being deleted, this is called repeatedly, and first succeeds with nothing to spare. So the margin covers
        // what the neighbour writes meanwhile, and the indexes and filters that the rows do not count.
        let neighbour = self.neighbour.as_ref().map_or(0, |it| it.footprint().to_compact());
        let margin = footprint.memtables + neighbour + 2 * MIN_JOURNAL_BYTES;
        let free = ballast.disk().map_or(0, |disk| disk.available);
        if free >= footprint.bytes() + margin {
            return Ok(true);
        }
        let live = self.live_bytes()?;
        Ok(ballast.make_free(footprint.bytes().min(live + live / 16) + margin))
    }

    /// The size that the tables would have after a rewrite. This reads every row.
    fn live_bytes(&self) -> Result<u64> {
        let snapshot = self.snapshot();
        let rows = snapshot.range(&[], &[u8::MAX; MAX_KEY_BYTES]);
        rows.map(|row| row.map(|(key, value)| (key.len() + value.len()) as u64 + ROW_OVERHEAD))
            .sum()
    }

    /// Empties the journal if it is too long for a disk with `spare` bytes.
    pub(super) fn limit_journal(&self, journal: &ActiveJournal, spare: u64) -> Result<()> {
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

    /// Compacts now if a commit of `bytes` could leave too little room to compact later. Returns the spare room.
    pub(super) fn make_room(&self, bytes: u64) -> Result<u64> {
        let Some(ballast) = &self.ballast else { return Ok(u64::MAX) };
        let spare = self.spare_room();
        // A commit is written to the journal, to a table, and to the copy of that table.
        if spare >= 3 * bytes + ballast.base() {
            return Ok(spare);
        }
        let _rewriting = self.rewriting.lock();
        self.ballasts().for_each(|ballast| ballast.release_extra());
        ballast.release_if_needed();
        if self.changes.are_worth_an_urgent_rewrite(ballast.footprint()) {
            self.rewrite_if_it_fits()?;
        } else {
            self.release_replaced_tables()?;
        }
        Ok(self.spare_room())
    }

    /// The free space beyond what it takes to compact the stores on this disk.
    pub(super) fn spare_room(&self) -> u64 {
        let Some(Ok(disk)) = self.ballast.as_ref().map(|it| it.disk()) else { return u64::MAX };
        disk.available.saturating_sub(self.ballasts().map(|it| it.footprint().to_compact()).sum())
    }

    pub(super) fn ballasts(&self) -> impl Iterator<Item = &Arc<Ballast>> {
        self.ballast.iter().chain(&self.neighbour)
    }

    /// Measures the store, and adjusts the reserve to its size.
    pub(super) fn measure(&self) -> Footprint {
        let footprint = Footprint::of(&self.database, &self.keyspace);
        self.ballast.iter().for_each(|ballast| ballast.set_footprint(footprint));
        footprint
    }
}
