//! The `fcntl` and `flock` locks on one node, among all its mounts of one volume.
//!
//! They are kept here and not in the kernel, which would take two inodes of one file for two files.

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_runtime::Hold;
use pawl_storage::model::{LockMode, ObjectId};
use serde::{Deserialize, Serialize};
use tokio::{sync::Notify, time::Instant};

use crate::{Errno, Handle, Result};

/// For how long a process counts as having just been refused a lock.
const JUST_NOW: Duration = Duration::from_millis(500);

/// The most locks on one file.
const MAX_LOCKS: usize = 16 << 10;

/// What a [`Lock`] asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    /// A read lock, which conflicts with other owners' exclusive locks.
    Shared,
    /// A write lock, which conflicts with any lock of another owner.
    Exclusive,
    /// Releases the owner's locks in the range.
    Unlock,
}

/// A lock on some bytes of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// Whether it is from `flock`. Those locks and the others do not conflict with each other.
    pub is_flock: bool,
    /// The process or open file that holds it, as the kernel numbers them.
    pub owner: u64,
    /// The handle that it was taken through.
    pub handle: Handle,
    /// The process id that `F_GETLK` reports.
    pub process: u32,
    /// What it asks for.
    pub kind: LockKind,
    /// The bytes.
    pub range: RangeInclusive<u64>,
}

/// A lock's mount and owner.
pub type Holder = (u64, u64);

/// Whose locks of one kind on one file share a hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HoldKey {
    pub object: ObjectId,
    pub mount: u64,
    owner: u64,
    is_flock: bool,
}

impl HoldKey {
    pub fn of(object: ObjectId, mount: u64, lock: &Lock) -> Self {
        Self { object, mount, owner: lock.owner, is_flock: lock.is_flock }
    }
}

impl LockKind {
    /// The mode in which a lock of this kind is held across nodes.
    pub(crate) fn mode(self) -> LockMode {
        if self == Self::Exclusive { LockMode::Exclusive } else { LockMode::Shared }
    }
}

impl From<LockMode> for LockKind {
    fn from(mode: LockMode) -> Self {
        if mode == LockMode::Exclusive { Self::Exclusive } else { Self::Shared }
    }
}

#[derive(Default)]
pub struct FileLocks {
    pub table: Mutex<Table>,
    pub changed: Notify,
}

#[derive(Default)]
pub struct Table {
    /// The locks on each file, each with the number of its mount.
    held: BTreeMap<ObjectId, Vec<(u64, Lock)>>,
    /// Who waits for whom.
    pub waiting: BTreeMap<Holder, Holder>,
    /// What keeps other nodes and mounts out, for as long as the owner has any lock on the file.
    pub holds: BTreeMap<HoldKey, Arc<Hold>>,
    /// The exclusive locks that another node or mount has just refused, each with its range and time.
    refused: BTreeMap<HoldKey, (RangeInclusive<u64>, Instant)>,
}

impl Table {
    pub fn obstacle(&self, object: ObjectId, mount: u64, wanted: &Lock) -> Option<&(u64, Lock)> {
        self.held.get(&object)?.iter().find(|(other, held)| {
            (*other, held.owner) != (mount, wanted.owner)
                && held.is_flock == wanted.is_flock
                && held.range.start() <= wanted.range.end()
                && wanted.range.start() <= held.range.end()
                && wanted.kind != LockKind::Unlock
                && [held.kind, wanted.kind].contains(&LockKind::Exclusive)
        })
    }

    /// Replaces the owner's locks in the range of `new`, and merges `new` with adjacent locks of its kind.
    fn set(&mut self, object: ObjectId, mount: u64, mut new: Lock) {
        let mut kept = Vec::new();
        for (other, old) in self.held.remove(&object).unwrap_or_default() {
            let (start, end) = old.range.clone().into_inner();
            let (from, to) = new.range.clone().into_inner();
            let is_apart = end.saturating_add(1) < from || to.saturating_add(1) < start;
            if (other, old.owner, old.is_flock) != (mount, new.owner, new.is_flock) || is_apart {
                kept.push((other, old));
            } else if old.kind == new.kind {
                new.range = start.min(from)..=end.max(to);
            } else {
                let before = (start < from).then(|| start..=from - 1);
                let parts = before.into_iter().chain((to < end).then(|| to + 1..=end));
                kept.extend(parts.map(|range| (mount, Lock { range, ..old.clone() })));
            }
        }
        if new.kind != LockKind::Unlock {
            kept.push((mount, new));
        }
        if !kept.is_empty() {
            self.held.insert(object, kept);
        }
    }

    /// Takes `wanted` and returns `None`, or returns the holder of a conflicting lock.
    pub fn take(&mut self, object: ObjectId, mount: u64, wanted: &Lock) -> Result<Option<Holder>> {
        if let Some(holder) =
            self.obstacle(object, mount, wanted).map(|(other, held)| (*other, held.owner))
        {
            return Ok(Some(holder));
        }
        let count = self.held.get(&object).map_or(0, Vec::len);
        if count >= MAX_LOCKS && wanted.kind != LockKind::Unlock {
            return Err(Errno::NOLCK);
        }
        self.set(object, mount, wanted.clone());
        Ok(None)
    }

    /// The locks that `mount` has on `object`.
    pub fn of_mount(&self, object: ObjectId, mount: u64) -> Vec<Lock> {
        let held = self.held.get(&object).into_iter().flatten();
        held.filter(|(other, _)| *other == mount).map(|(_, lock)| lock.clone()).collect()
    }

    /// Those locks, each with the mode in which it is held across nodes.
    pub fn with_modes(&self, object: ObjectId, mount: u64) -> Vec<(Lock, LockMode)> {
        let with_mode = |lock: Lock| {
            let hold = self.holds.get(&HoldKey::of(object, mount, &lock));
            let mode = hold.map_or(lock.kind.mode(), |hold| hold.mode());
            (lock, mode)
        };
        self.of_mount(object, mount).into_iter().map(with_mode).collect()
    }

    /// The holds on `object`.
    pub fn holds_on(&self, object: ObjectId) -> impl Iterator<Item = (&HoldKey, &Arc<Hold>)> {
        let first = HoldKey { object, mount: 0, owner: 0, is_flock: false };
        self.holds.range(first..).take_while(move |(key, _)| key.object == object)
    }

    /// Takes out the holds on `object` whose owners have no lock left. They keep others out until they are dropped.
    pub fn take_unused_holds(&mut self, object: ObjectId) -> Vec<Arc<Hold>> {
        let locks = || self.held.get(&object).into_iter().flatten();
        let is_used =
            |key: &HoldKey| locks().any(|(mount, it)| HoldKey::of(object, *mount, it) == *key);
        let unused =
            Vec::from_iter(self.holds_on(object).map(|(key, _)| *key).filter(|key| !is_used(key)));
        unused.iter().filter_map(|key| self.holds.remove(key)).collect()
    }

    pub fn note_refusal(&mut self, key: HoldKey, range: RangeInclusive<u64>) {
        self.refused.retain(|_, (_, at)| at.elapsed() < JUST_NOW);
        self.refused.insert(key, (range, Instant::now()));
    }

    /// Whether the owner has just been refused an exclusive lock on `range`.
    pub fn was_refused(&self, key: &HoldKey, range: &RangeInclusive<u64>) -> bool {
        self.refused
            .get(key)
            .is_some_and(|(refused, at)| refused == range && at.elapsed() < JUST_NOW)
    }

    /// Notes that `waiter` waits for `holder`, unless `holder` is in turn waiting for it.
    pub fn wait(&mut self, waiter: Holder, holder: Holder) -> Result {
        let chain = std::iter::successors(Some(holder), |next| self.waiting.get(next).copied());
        if chain.take(self.waiting.len() + 1).any(|next| next == waiter) {
            return Err(Errno::DEADLK);
        }
        self.waiting.insert(waiter, holder);
        Ok(())
    }
}

impl FileLocks {
    /// Wakes every waiter. Until a waiter has retried, deadlock detection treats it as waiting for nobody.
    pub fn wake(&self, table: &mut Table) {
        table.waiting.clear();
        self.changed.notify_waiters();
    }

    /// Returns whether there were any locks on `object`.
    pub fn remove(
        &self,
        table: &mut Table,
        object: ObjectId,
        mount: u64,
        is_ended: impl Fn(&Lock) -> bool,
    ) -> bool {
        let Some(mut held) = table.held.remove(&object) else { return false };
        held.retain(|(other, lock)| *other != mount || !is_ended(lock));
        if !held.is_empty() {
            table.held.insert(object, held);
        }
        table.take_unused_holds(object);
        self.wake(table);
        true
    }

    /// Ends the locks of a mount that has gone.
    pub fn remove_mount(&self, mount: u64) {
        let table = &mut *self.table.lock();
        for object in Vec::from_iter(table.held.keys().copied()) {
            self.remove(table, object, mount, |_| true);
        }
    }

    /// Gives `mount` the `locks` that it had on `object` before the node restarted.
    pub fn restore(&self, object: ObjectId, mount: u64, locks: Vec<Lock>) {
        let mut table = self.table.lock();
        locks.into_iter().for_each(|lock| table.set(object, mount, lock));
    }

    /// Returns an `fcntl` lock that conflicts with another node's on `range`.
    pub fn test(
        &self,
        object: ObjectId,
        mode: LockMode,
        range: RangeInclusive<u64>,
    ) -> Option<(LockMode, RangeInclusive<u64>)> {
        let wanted = Lock {
            is_flock: false,
            owner: 0,
            handle: Handle(0),
            process: 0,
            kind: mode.into(),
            range,
        };
        let table = self.table.lock();
        table.obstacle(object, 0, &wanted).map(|(_, lock)| (lock.kind.mode(), lock.range.clone()))
    }
}
