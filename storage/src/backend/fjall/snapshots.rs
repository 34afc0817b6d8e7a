//! Snapshots that hold whole commits, and cost little however long they are kept.
//!
//! fjall's own snapshots do neither. A flush or a compaction raises its visible sequence number past a commit that is still being
//! written, so they can hold half of one. Here they are taken only between commits, and readers share the latest.
//!
//! Also, while a snapshot is registered with fjall, every later memtable stays in memory and every later table on disk. So an old
//! snapshot is *detached*: it then holds only the version of the tree that it reads.

use std::{
    ops::Bound,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use fjall::{AbstractTree, Database, Keyspace, Readable, SeqNo};
use lsm_tree::{Guard, KvPair, Tree};
use parking_lot::{Mutex, RwLock};

use super::MEMTABLE_BYTES;
use crate::{
    Error, Result,
    backend::{Rows, Snapshot, Trouble, disk::is_bad_sector, disk_health::DiskHealth},
};

type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);
type Pairs = Box<dyn Iterator<Item = lsm_tree::Result<KvPair>>>;

/// The snapshots of one store. Only [`latest`](Self::latest) may be called while a commit is under way.
pub struct Snapshots {
    database: Database,
    latest: Mutex<Arc<FjallSnapshot>>,
    /// The earlier snapshots that are still registered, each with the bytes committed since it was taken.
    earlier: Mutex<Vec<(Weak<FjallSnapshot>, u64)>>,
}

struct FjallSnapshot {
    keyspace: Keyspace,
    number: SeqNo,
    source: RwLock<Source>,
    health: Arc<DiskHealth>,
}

enum Source {
    Registered(fjall::Snapshot),
    /// A closure that scans one version of the tree, whose type has no public name. A `get` is slower, as no filter is used.
    Detached(Box<dyn Fn(Bounds) -> Pairs + Send + Sync>),
}

impl Snapshots {
    pub fn new(database: &Database, keyspace: &Keyspace, health: &Arc<DiskHealth>) -> Self {
        Self {
            database: database.clone(),
            latest: Mutex::new(FjallSnapshot::take(database, keyspace, health)),
            earlier: Mutex::default(),
        }
    }

    /// The store after its last commit.
    pub fn latest(&self) -> Arc<dyn Snapshot> {
        self.latest.lock().clone()
    }

    /// Shows a commit of `bytes` to readers.
    pub fn publish(&self, bytes: u64) {
        self.advance(bytes, MEMTABLE_BYTES);
    }

    /// Detaches all earlier snapshots, and deletes the replaced tables that none of them reads. Returns a sequence number that
    /// no registered snapshot is below.
    pub fn release_replaced_tables(&self) -> Result<SeqNo> {
        let latest = self.advance(0, 0);
        let mut versions = latest.keyspace.tree.get_version_history_lock();
        versions.maintenance(latest.keyspace.path(), latest.number).map_err(fjall::Error::from)?;
        Ok(latest.number)
    }

    /// Takes a new snapshot after a commit of `bytes`, and detaches the snapshots that are `max_age` bytes behind.
    fn advance(&self, bytes: u64, max_age: u64) -> Arc<FjallSnapshot> {
        let previous = self.latest.lock().clone();
        let next = FjallSnapshot::take(&self.database, &previous.keyspace, &previous.health);
        *self.latest.lock() = next.clone();
        let mut earlier = self.earlier.lock();
        earlier.push((Arc::downgrade(&previous), 0));
        drop(previous);
        earlier.retain_mut(|(snapshot, age)| {
            let Some(snapshot) = snapshot.upgrade() else { return false };
            *age += bytes;
            if *age >= max_age {
                snapshot.detach();
            }
            *age < max_age
        });
        next
    }
}

impl FjallSnapshot {
    fn take(database: &Database, keyspace: &Keyspace, health: &Arc<DiskHealth>) -> Arc<Self> {
        let registered = database.snapshot();
        Arc::new(Self {
            keyspace: keyspace.clone(),
            number: registered.seqno(),
            source: RwLock::new(Source::Registered(registered)),
            health: health.clone(),
        })
    }

    fn detach(&self) {
        let number = self.number;
        let version =
            self.keyspace.tree.get_version_history_lock().get_version_for_snapshot(number);
        let scan = move |bounds: Bounds| -> Pairs {
            let rows =
                Tree::create_internal_range::<Vec<u8>, _>(version.clone(), &bounds, number, None);
            Box::new(rows.map(|row| row.map(|row| (row.key.user_key, row.value))))
        };
        *self.source.write() = Source::Detached(Box::new(scan));
    }

    fn failure(&self, error: fjall::Error) -> Error {
        let error = match error {
            fjall::Error::Storage(fjall::LsmError::Io(cause)) if is_bad_sector(&cause) => {
                Error::Damaged(cause.to_string())
            }
            other => other.into(),
        };
        if let Error::Damaged(cause) = &error {
            self.health.note(Trouble::Damaged(cause.clone()));
        }
        error
    }
}

impl Snapshot for FjallSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let value = match &*self.source.read() {
            Source::Registered(snapshot) => snapshot.get(&self.keyspace, key),
            Source::Detached(scan) => {
                let only = Bound::Included(key.to_vec());
                let row = scan((only.clone(), only)).next().transpose();
                row.map(|row| row.map(|(_, value)| value)).map_err(fjall::Error::from)
            }
        };
        Ok(value.map_err(|error| self.failure(error))?.map(Bytes::from_owner))
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        let rows: Pairs = match &*self.source.read() {
            // The tree's iterator holds only its own version. The snapshot's would stay registered.
            Source::Registered(_) => {
                let rows = self.keyspace.tree.range(start..end, self.number, None);
                Box::new(rows.map(|row| row.into_inner()))
            }
            Source::Detached(scan) => {
                scan((Bound::Included(start.to_vec()), Bound::Excluded(end.to_vec())))
            }
        };
        Box::new(rows.map(|row| {
            let (key, value) = row.map_err(|error| self.failure(error.into()))?;
            Ok((key.to_vec(), Bytes::from_owner(value)))
        }))
    }
}
