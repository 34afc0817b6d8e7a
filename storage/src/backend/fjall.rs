//! Metadata in fjall, an LSM tree.
//!
//! All volumes share one keyspace, because each keyspace has a memtable of its own and fjall
//! does not limit their sum.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable};

use super::{Batch, Durability, MetadataBackend, Rows, Snapshot, create_directory};
use crate::{Error, Result};

const MEMTABLE_BYTES: u64 = 8 << 20;
const CACHE_BYTES: u64 = 16 << 20;
const JOURNAL_BYTES: u64 = 64 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(60);

/// Fewer deletions than this, and fewer bytes, are left to fjall's own compaction.
const MIN_RECLAIM: usize = 1000;
const MIN_RECLAIM_BYTES: u64 = 256 << 10;

/// Metadata on disk.
pub struct FjallMetadata {
    database: Database,
    keyspace: Keyspace,
    deleted: AtomicUsize,
    /// What `deleted` was at the last call of `reclaim`.
    deleted_before: AtomicUsize,
}

struct FjallSnapshot {
    snapshot: fjall::Snapshot,
    keyspace: Keyspace,
}

impl From<fjall::Error> for Error {
    fn from(error: fjall::Error) -> Self {
        Self::Backend(match error {
            fjall::Error::Io(cause) => cause.to_string(),
            fjall::Error::Locked => "another process has it open".to_owned(),
            fjall::Error::Poisoned => {
                "an earlier write failed; check the disk and restart the node".to_owned()
            }
            other => other.to_string(),
        })
    }
}

impl FjallMetadata {
    /// Opens the database in `path`, creating it if there is none.
    pub fn open(path: &Path) -> Result<Self> {
        create_directory(path)?;
        let database = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            .worker_threads(2)
            .open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        let keyspace = database.keyspace("pawl", options)?;
        // A killed process can leave commits that were written but never synced. They are about
        // to be shown and acknowledged, so they must become durable first.
        database.persist(PersistMode::SyncAll)?;
        let (deleted, deleted_before) = Default::default();
        Ok(Self { database, keyspace, deleted, deleted_before })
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
        Arc::new(FjallSnapshot { snapshot, keyspace })
    }

    fn commit(&self, batch: Batch, durability: Durability) -> Result<()> {
        let mode = match durability {
            Durability::Buffered => PersistMode::Buffer,
            Durability::Synced => PersistMode::SyncData,
        };
        if batch.is_empty() {
            // fjall does not sync for an empty batch.
            return Ok(self.database.persist(mode)?);
        }
        let mut writes = self.database.batch().durability(Some(mode));
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(&self.keyspace, key, &*value),
                None => {
                    self.deleted.fetch_add(1, Ordering::Relaxed);
                    writes.remove(&self.keyspace, key);
                }
            }
        }
        Ok(writes.commit()?)
    }

    /// An LSM tree frees deleted keys only when later writes push them down, which in an idle
    /// volume is never. Rewriting the tree once a quarter of it is deletions keeps the cost per
    /// deletion constant.
    fn reclaim(&self) -> Result<()> {
        let deleted = self.deleted.load(Ordering::Relaxed);
        let rows = self.keyspace.approximate_len();
        let has_paused = self.deleted_before.swap(deleted, Ordering::Relaxed) == deleted;
        // The last few deletions may be of large values, and a tree of few rows is quick to rewrite.
        let is_remnant = rows < 4 * MIN_RECLAIM && self.keyspace.disk_space() > MIN_RECLAIM_BYTES;
        if deleted >= MIN_RECLAIM.max(rows / 4) || (deleted > 0 && has_paused && is_remnant) {
            self.deleted.fetch_sub(deleted, Ordering::Relaxed);
            self.flush()?;
            self.keyspace.major_compact()?;
            // The replaced tables are deleted only at a later flush.
            self.flush()?;
        }
        Ok(())
    }
}

impl Snapshot for FjallSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.snapshot.get(&self.keyspace, key)?.map(Bytes::from_owner))
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        Box::new(self.snapshot.range(&self.keyspace, start..end).map(|row| {
            let (key, value) = row.into_inner()?;
            Ok((key.to_vec(), Bytes::from_owner(value)))
        }))
    }
}
