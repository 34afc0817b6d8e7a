//! `fcntl` and `flock` locks, among all mounts of one volume on one node.
//!
//! They are kept here and not in the kernel, which would take two inodes of one file for two files.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::ObjectId;
use tokio::{sync::Notify, time::timeout};

use super::{Done, Errno, Filesystem, Handle, InodeId, STOPPED};

/// How often a waiter is asked whether it has been interrupted.
const POLL: Duration = Duration::from_millis(50);

/// The most locks on one file.
const MAX_LOCKS: usize = 16 << 10;

/// What a [`Lock`] asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// That nobody else has an exclusive one.
    Shared,
    /// That nobody else has any.
    Exclusive,
    /// Nothing: it ends its owner's locks in its range.
    Unlock,
}

/// A lock on some bytes of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lock {
    /// The process or open file that holds it, as the kernel numbers them.
    pub owner: u64,
    /// The handle that it was taken through.
    pub handle: Handle,
    /// The process to name to those who ask.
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
    /// Each with its mount.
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

    /// Replaces its owner's locks in its range by `new`, and joins it with its equal neighbours.
    fn set(&mut self, object: ObjectId, mount: u64, mut new: Lock) {
        let mut kept = Vec::new();
        for (other, old) in self.held.remove(&object).unwrap_or_default() {
            let ((start, end), (from, to)) =
                (old.range.clone().into_inner(), new.range.clone().into_inner());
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
        kept.extend((new.kind != LockKind::Unlock).then_some((mount, new)));
        self.held.extend((!kept.is_empty()).then_some((object, kept)));
    }

    /// Takes `wanted`, or else says who is in the way.
    fn take(&mut self, object: ObjectId, mount: u64, wanted: &Lock) -> Done<Option<Holder>> {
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
    fn wait(&mut self, waiter: Holder, holder: Holder) -> Done {
        let chain = std::iter::successors(Some(holder), |next| self.waiting.get(next).copied());
        if chain.take(self.waiting.len() + 1).any(|next| next == waiter) {
            return Err(Errno::DEADLK);
        }
        self.waiting.insert(waiter, holder);
        Ok(())
    }
}

impl FileLocks {
    /// Has every waiter try again. Until it has, it waits for nobody.
    fn wake(&self, table: &mut Table) {
        table.waiting.clear();
        self.changed.notify_waiters();
    }

    fn remove(&self, object: ObjectId, mount: u64, is_ended: impl Fn(&Lock) -> bool) {
        let mut table = self.table.lock();
        let Some(mut held) = table.held.remove(&object) else { return };
        held.retain(|(other, lock)| *other != mount || !is_ended(lock));
        table.held.extend((!held.is_empty()).then_some((object, held)));
        self.wake(&mut table);
    }

    /// Ends the locks of a mount that has gone.
    pub(super) fn remove_mount(&self, mount: u64) {
        let objects = Vec::from_iter(self.table.lock().held.keys().copied());
        objects.into_iter().for_each(|object| self.remove(object, mount, |_| true));
    }
}

impl Filesystem {
    /// A lock that is in the way of `wanted`.
    pub fn test_lock(&self, id: InodeId, wanted: &Lock) -> Done<Option<Lock>> {
        let (object, table) = (self.object(id)?, self.volume.mounts.locks.table.lock());
        Ok(table.obstacle(object, self.number, wanted).map(|(_, lock)| lock.clone()))
    }

    /// Takes or ends a lock, unless another is in the way.
    pub fn try_lock(&self, id: InodeId, wanted: &Lock) -> Done {
        let (object, locks) = (self.object(id)?, &self.volume.mounts.locks);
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
    ) -> Done {
        let (object, locks) = (self.object(id)?, &self.volume.mounts.locks);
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
            let is_stopping = self.volume.mounts.gate.is_closed();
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

    pub(super) fn unlock_handle(&self, id: InodeId, handle: Handle) {
        self.unlock(id, |lock| lock.handle == handle);
    }

    fn unlock(&self, id: InodeId, is_ended: impl Fn(&Lock) -> bool) {
        if let Ok(object) = self.object(id) {
            self.volume.mounts.locks.remove(object, self.number, is_ended);
        }
    }
}
