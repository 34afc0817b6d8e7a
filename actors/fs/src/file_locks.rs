//! `fcntl` and `flock`.
//!
//! A lock has two parts. Its entry in the node's [table](crate::lock_table) keeps out the other programs on this node, byte by
//! byte. Its [hold](crate::holds) keeps out other nodes and mounts, from the whole file.

use std::{sync::Arc, time::Duration};

use pawl_protocol::planted::Bug;
use pawl_runtime::{Hold, LockError};
use pawl_storage::model::{LockMode, ObjectId};
use tokio::time::timeout;

use crate::{
    Caller, Errno, Filesystem, InodeId, Lock, LockKind, Result, STOPPED, holds,
    lock_table::{HoldKey, Table},
};

/// How often a waiter is asked whether it has been interrupted.
const POLL: Duration = Duration::from_millis(50);

/// Says whether a request that waits for a lock should stop.
pub type Interruption<'a> = &'a (dyn Fn() -> bool + Sync);

impl Filesystem {
    /// Returns a lock that conflicts with `wanted`, if there is one. One on another node has the process id 0.
    pub async fn test_lock(&self, id: InodeId, wanted: &Lock) -> Result<Option<Lock>> {
        let object = self.object(id)?;
        let local = self.mounts.locks.table.lock().obstacle(object, self.number, wanted).cloned();
        if local.is_some() || self.access.transaction.is_some() {
            return Ok(local.map(|(_, lock)| lock));
        }
        let test = self.backend.locks.test(object, wanted.kind.mode(), wanted.range.clone());
        let remote = Box::pin(test).await;
        Ok(remote.map(|(mode, range)| Lock {
            kind: mode.into(),
            range,
            process: 0,
            ..wanted.clone()
        }))
    }

    /// Takes or ends a lock, unless another is in the way.
    pub async fn try_lock(&self, caller: Caller, id: InodeId, wanted: &Lock) -> Result {
        self.set_lock(caller, id, wanted, None).await
    }

    /// Takes a lock when it is free. Only a signal ends the wait, or the node's stop, or an owner that stays away.
    pub async fn lock(
        &self,
        caller: Caller,
        id: InodeId,
        wanted: &Lock,
        is_interrupted: Interruption<'_>,
    ) -> Result {
        let must_stop = || self.mounts.gate.is_closed() || is_interrupted();
        let outcome = self.set_lock(caller, id, wanted, Some(&must_stop)).await;
        self.mounts.locks.table.lock().waiting.remove(&(self.number, wanted.owner));
        if outcome == Err(Errno::INTR) && self.mounts.gate.is_closed() {
            Err(STOPPED)
        } else {
            outcome
        }
    }

    async fn set_lock(
        &self,
        caller: Caller,
        id: InodeId,
        wanted: &Lock,
        waits: Option<Interruption<'_>>,
    ) -> Result {
        let unlock = Lock { kind: LockKind::Unlock, ..wanted.clone() };
        if wanted.kind == LockKind::Unlock {
            return self.end_lock(caller, id, &unlock).await;
        }
        self.inodes.lock().note_locked(id)?;
        // `flock` lets go of a shared lock before it takes an exclusive one, so two upgrades cannot deadlock.
        if wanted.is_flock
            && wanted.kind == LockKind::Exclusive
            && self.has_shared_flock(id, wanted)?
        {
            self.end_lock(caller, id, &unlock).await?;
        }
        loop {
            let object = self.object(id)?;
            self.await_turn(object, wanted, waits).await?;
            let hold = self.hold_for(caller, id, wanted, waits).await?;
            // The inode may have moved on to the file that has taken its place.
            if self.object(id)? != object {
                continue;
            }
            let table = &mut *self.mounts.locks.table.lock();
            if table.take(object, self.number, wanted)?.is_none() {
                table
                    .holds
                    .extend(hold.map(|hold| (HoldKey::of(object, self.number, wanted), hold)));
                self.note_locks(table, object);
                return Ok(());
            }
        }
    }

    fn has_shared_flock(&self, id: InodeId, wanted: &Lock) -> Result<bool> {
        let object = self.object(id)?;
        let held = self.mounts.locks.table.lock().of_mount(object, self.number);
        Ok(held
            .iter()
            .any(|it| it.is_flock && it.owner == wanted.owner && it.kind == LockKind::Shared))
    }

    /// Returns once no lock on this node conflicts with `wanted`.
    async fn await_turn(
        &self,
        object: ObjectId,
        wanted: &Lock,
        waits: Option<Interruption<'_>>,
    ) -> Result {
        let locks = &self.mounts.locks;
        let waiter = (self.number, wanted.owner);
        loop {
            let changed = locks.changed.notified();
            let is_interrupted = {
                let mut table = locks.table.lock();
                table.waiting.remove(&waiter);
                let Some((mount, held)) = table.obstacle(object, self.number, wanted) else {
                    return Ok(());
                };
                let holder = (*mount, held.owner);
                let is_interrupted = waits.ok_or(Errno::AGAIN)?;
                if !wanted.is_flock {
                    table.wait(waiter, holder)?;
                }
                is_interrupted
            };
            timeout(POLL, changed).await.ok();
            if is_interrupted() {
                return Err(Errno::INTR);
            }
        }
    }

    /// Returns the hold that `wanted` needs: its owner's present one if that will do. A transaction's locks have none.
    async fn hold_for(
        &self,
        caller: Caller,
        id: InodeId,
        wanted: &Lock,
        waits: Option<Interruption<'_>>,
    ) -> Result<Option<Arc<Hold>>> {
        if self.access.transaction.is_some() {
            return Ok(None);
        }
        let key = HoldKey::of(self.object(id)?, self.number, wanted);
        let unavailable = if waits.is_some() { Errno::NOLCK } else { Errno::AGAIN };
        let (held, was_refused) = {
            let table = self.mounts.locks.table.lock();
            (table.holds.get(&key).cloned(), table.was_refused(&key, &wanted.range))
        };
        match &held {
            Some(hold) if hold.mode() >= wanted.kind.mode() => return Ok(held),
            // Programs that share memory, as LMDB does, take this for a sign that another has set that memory up.
            None if was_refused && wanted.kind == LockKind::Shared => return Err(unavailable),
            _ => {}
        }
        match holds::acquire(self, caller, id, wanted, held.as_deref(), waits).await {
            Ok(hold) => Ok(Some(Arc::new(hold))),
            Err(holds::Failure::Errno(errno)) => Err(errno),
            Err(holds::Failure::Lapsed) => Err(unavailable),
            Err(holds::Failure::Lock(error)) => {
                let may_share_memory = !wanted.is_flock && wanted.handle.intent().may_map();
                if may_share_memory && held.is_none() && wanted.kind == LockKind::Exclusive {
                    self.mounts.locks.table.lock().note_refusal(key, wanted.range.clone());
                }
                Err(match error {
                    LockError::Busy => unavailable,
                    LockError::Deadlock => Errno::DEADLK,
                    LockError::Interrupted => Errno::INTR,
                    LockError::Access(error) => {
                        let is_temporary = error.is_temporary();
                        self.errno(error);
                        // Some programs go on without the lock after `ENOLCK`, so only one that has waited is told that.
                        if is_temporary || waits.is_some() { unavailable } else { Errno::IO }
                    }
                })
            }
        }
    }

    /// Logs the mount's locks on `object`, which have changed, and wakes those who wait.
    fn note_locks(&self, table: &mut Table, object: ObjectId) {
        self.attachment.log.note_locks(
            self.numbering.root,
            object,
            table.with_modes(object, self.number),
        );
        self.mounts.locks.wake(table);
    }

    /// Ends the owner's locks in the range of `unlock`. If it has none left, publishes the file before other nodes are let in.
    async fn end_lock(&self, caller: Caller, id: InodeId, unlock: &Lock) -> Result {
        let object = self.object(id)?;
        let ended = {
            let table = &mut *self.mounts.locks.table.lock();
            table.take(object, self.number, unlock)?;
            self.note_locks(table, object);
            table.take_unused_holds(object)
        };
        if ended.is_empty() {
            return Ok(());
        }
        // If this fails, the writes are kept, and no other node gets the lock before they are published.
        self.publish(caller, id).await.ok();
        if ended.iter().any(|hold| is_broken(hold)) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Whether an exclusive lock on `id` has been broken, so that another node may be changing the file.
    pub(crate) fn has_broken_lock(&self, id: InodeId, object: ObjectId) -> bool {
        let table = self.mounts.locks.table.lock();
        table.holds_on(object).any(|(key, hold)| {
            key.mount == self.number && hold.user().inode == id.0 && is_broken(hold)
        })
    }

    /// Ends the locks that `owner` has on a file, as closing any descriptor of it does.
    pub fn unlock_owner(&self, id: InodeId, owner: u64) {
        self.unlock(id, |lock| lock.owner == owner);
    }

    pub(crate) fn unlock(&self, id: InodeId, is_ended: impl Fn(&Lock) -> bool) {
        let Ok(object) = self.object(id) else { return };
        let table = &mut *self.mounts.locks.table.lock();
        if self.mounts.locks.remove(table, object, self.number, is_ended) {
            self.note_locks(table, object);
        }
    }
}

fn is_broken(hold: &Hold) -> bool {
    hold.mode() == LockMode::Exclusive && !hold.is_intact() && !Bug::HideBrokenLocks.is_planted()
}
