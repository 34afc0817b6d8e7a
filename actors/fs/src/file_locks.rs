//! `fcntl` and `flock` locks, among all mounts of one volume on one node.
//!
//! They are kept here and not in the kernel, which would take two inodes of one file for two files.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::ObjectId;
use tokio::{sync::Notify, time::timeout};

use crate::{Errno, Filesystem, Handle, InodeId, Result, STOPPED};

/// How often a waiter is asked whether it has been interrupted.
const POLL: Duration = Duration::from_millis(50);

/// The most locks on one file.
const MAX_LOCKS: usize = 16 << 10;

/// What a [`Lock`] asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// A read lock, which conflicts with other owners' exclusive locks.
    Shared,
    /// A write lock, which conflicts with any lock of another owner.
    Exclusive,
    /// Releases the owner's locks in the range.
    Unlock,
}

/// A lock on some bytes of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lock {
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
type Holder = (u64, u64);

#[derive(Default)]
pub struct FileLocks {
    table: Mutex<Table>,
    changed: Notify,
}

#[derive(Default)]
struct Table {
    /// The locks on each file, each with the number of its mount.
    held: BTreeMap<ObjectId, Vec<(u64, Lock)>>,
    /// Who waits for whom.
    waiting: BTreeMap<Holder, Holder>,
}

impl Table {
    fn obstacle(&self, object: ObjectId, mount: u64, wanted: &Lock) -> Option<&(u64, Lock)> {
        self.held.get(&object)?.iter().find(|(other, held)| {
            (*other, held.owner) != (mount, wanted.owner)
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
            if (other, old.owner) != (mount, new.owner) || is_apart {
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
    fn take(&mut self, object: ObjectId, mount: u64, wanted: &Lock) -> Result<Option<Holder>> {
        if let Some((other, held)) = self.obstacle(object, mount, wanted) {
            return Ok(Some((*other, held.owner)));
        }
        let count = self.held.get(&object).map_or(0, Vec::len);
        if count >= MAX_LOCKS && wanted.kind != LockKind::Unlock {
            return Err(Errno::NOLCK);
        }
        self.set(object, mount, wanted.clone());
        Ok(None)
    }

    /// Notes that `waiter` waits for `holder`, unless `holder` is in turn waiting for it.
    fn wait(&mut self, waiter: Holder, holder: Holder) -> Result {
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
    fn wake(&self, table: &mut Table) {
        table.waiting.clear();
        self.changed.notify_waiters();
    }

    fn remove(&self, object: ObjectId, mount: u64, is_ended: impl Fn(&Lock) -> bool) {
        let mut table = self.table.lock();
        let Some(mut held) = table.held.remove(&object) else { return };
        held.retain(|(other, lock)| *other != mount || !is_ended(lock));
        if !held.is_empty() {
            table.held.insert(object, held);
        }
        self.wake(&mut table);
    }

    /// Ends the locks of a mount that has gone.
    pub(crate) fn remove_mount(&self, mount: u64) {
        let objects = Vec::from_iter(self.table.lock().held.keys().copied());
        objects.into_iter().for_each(|object| self.remove(object, mount, |_| true));
    }
}

impl Filesystem {
    /// Returns a lock that conflicts with `wanted`, if there is one.
    pub fn test_lock(&self, id: InodeId, wanted: &Lock) -> Result<Option<Lock>> {
        let object = self.object(id)?;
        let table = self.mounts.locks.table.lock();
        Ok(table.obstacle(object, self.number, wanted).map(|(_, lock)| lock.clone()))
    }

    /// Takes or ends a lock, unless another is in the way.
    pub fn try_lock(&self, id: InodeId, wanted: &Lock) -> Result {
        let object = self.object(id)?;
        let locks = &self.mounts.locks;
        let mut table = locks.table.lock();
        if table.take(object, self.number, wanted)?.is_some() {
            return Err(Errno::AGAIN);
        }
        locks.wake(&mut table);
        Ok(())
    }

    /// Takes a lock when it is free. As on any file system, only a signal ends the wait, or the node's stop.
    pub async fn lock(
        &self,
        id: InodeId,
        wanted: &Lock,
        mut is_interrupted: impl FnMut() -> bool,
    ) -> Result {
        let object = self.object(id)?;
        let locks = &self.mounts.locks;
        let waiter = (self.number, wanted.owner);
        loop {
            let changed = locks.changed.notified();
            {
                let mut table = locks.table.lock();
                table.waiting.remove(&waiter);
                let Some(holder) = table.take(object, self.number, wanted)? else {
                    locks.wake(&mut table);
                    return Ok(());
                };
                table.wait(waiter, holder)?;
            }
            timeout(POLL, changed).await.ok();
            let is_stopping = self.mounts.gate.is_closed();
            if is_stopping || is_interrupted() {
                locks.table.lock().waiting.remove(&waiter);
                return Err(if is_stopping { STOPPED } else { Errno::INTR });
            }
        }
    }

    /// Ends the locks that `owner` has on a file, as closing any descriptor of it does.
    pub fn unlock_owner(&self, id: InodeId, owner: u64) {
        self.unlock(id, |lock| lock.owner == owner);
    }

    pub(crate) fn unlock(&self, id: InodeId, is_ended: impl Fn(&Lock) -> bool) {
        if let Ok(object) = self.object(id) {
            self.mounts.locks.remove(object, self.number, is_ended);
        }
    }
}
