//! `fcntl` and `flock` locks, among all mounts of one volume on one node.
//!
//! They are kept here and not in the kernel, which would take two inodes of one file for two files.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::ObjectId;
use serde::{Deserialize, Serialize};
use tokio::{sync::Notify, time::timeout};

use crate::{Errno, Filesystem, Handle, InodeId, Result, STOPPED};

/// How often a waiter is asked whether it has been interrupted.
const POLL: Duration = Duration::from_millis(50);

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
    fn take(&mut self, object: ObjectId, mount: u64, wanted: &Lock) -> Result<Option<Holder>> {
        if let Some(holder) =
            self.obstacle(object, mount, wanted).map(|(other, held)| (*other, held.owner))
        {
            // `flock` lets go of the old lock before it takes the new one, so two upgrades cannot deadlock.
            if wanted.is_flock {
                self.set(object, mount, Lock { kind: LockKind::Unlock, ..wanted.clone() });
            }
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
    fn of_mount(&self, object: ObjectId, mount: u64) -> Vec<Lock> {
        let held = self.held.get(&object).into_iter().flatten();
        held.filter(|(other, _)| *other == mount).map(|(_, lock)| lock.clone()).collect()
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

    /// Returns whether there were any locks on `object`.
    fn remove(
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
        self.wake(table);
        true
    }

    /// Ends the locks of a mount that has gone.
    pub(crate) fn remove_mount(&self, mount: u64) {
        let table = &mut *self.table.lock();
        for object in Vec::from_iter(table.held.keys().copied()) {
            self.remove(table, object, mount, |_| true);
        }
    }

    /// Gives `mount` the `locks` that it had on `object` before the node restarted.
    pub(crate) fn restore(&self, object: ObjectId, mount: u64, locks: Vec<Lock>) {
        let mut table = self.table.lock();
        locks.into_iter().for_each(|lock| table.set(object, mount, lock));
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
        let object = self.note_locked(id)?;
        let holder = self.take_lock(&mut self.mounts.locks.table.lock(), object, wanted)?;
        holder.map_or(Ok(()), |_| Err(Errno::AGAIN))
    }

    /// Notes that `id` is about to be locked, and returns its object.
    fn note_locked(&self, id: InodeId) -> Result<ObjectId> {
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(id)?;
        let object = inode.identity.object;
        if !std::mem::replace(&mut inode.was_locked, true) {
            inodes.log(id);
        }
        Ok(object)
    }

    /// Takes `wanted` and returns `None`, or returns the holder of a conflicting lock.
    fn take_lock(
        &self,
        table: &mut Table,
        object: ObjectId,
        wanted: &Lock,
    ) -> Result<Option<Holder>> {
        let before = table.of_mount(object, self.number);
        let holder = table.take(object, self.number, wanted)?;
        let after = table.of_mount(object, self.number);
        if after != before {
            self.attachment.log.note_locks(self.numbering.root, object, after);
            self.mounts.locks.wake(table);
        }
        Ok(holder)
    }

    /// Takes a lock when it is free. As on any file system, only a signal ends the wait, or the node's stop.
    pub async fn lock(
        &self,
        id: InodeId,
        wanted: &Lock,
        mut is_interrupted: impl FnMut() -> bool,
    ) -> Result {
        let object = self.note_locked(id)?;
        let locks = &self.mounts.locks;
        let waiter = (self.number, wanted.owner);
        loop {
            let changed = locks.changed.notified();
            {
                let mut table = locks.table.lock();
                table.waiting.remove(&waiter);
                let Some(holder) = self.take_lock(&mut table, object, wanted)? else {
                    return Ok(());
                };
                if !wanted.is_flock {
                    table.wait(waiter, holder)?;
                }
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
        let Ok(object) = self.object(id) else { return };
        let table = &mut *self.mounts.locks.table.lock();
        if self.mounts.locks.remove(table, object, self.number, is_ended) {
            self.attachment.log.note_locks(
                self.numbering.root,
                object,
                table.of_mount(object, self.number),
            );
        }
    }
}
