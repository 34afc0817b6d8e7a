//! The changes of a record that this node makes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_protocol::{
    locks::{LockMessage, LockReply},
    message::Refusal,
    plan::FileError,
};
use pawl_storage::model::{Epoch, NodeId, Ownership, Vector};
use tracing::warn;

use super::{LockManager, lock::Lock};
use crate::{
    env::uptime,
    error::access::{AccessError, Result},
};

/// Writes `record`, with which the state of `lock` has begun a change, and reads it back. The change is carried through even if
/// the caller leaves, since nothing can be granted while it is not known whether it was made.
pub fn write(
    manager: &Arc<LockManager>,
    lock: &Arc<Lock>,
    record: Ownership,
) -> impl Future<Output = Result> + use<> {
    let (manager, lock) = (manager.clone(), lock.clone());
    carry_through(async move {
        let written = write_after_holders(&manager, &lock, record).await;
        lock.state.lock().end_change();
        let read = manager.records.refresh(&lock).await;
        lock.changed.notify_waiters();
        unless_overtaken(written).and(read)
    })
}

/// Starts `work`, which then runs to its end even if the caller leaves.
fn carry_through<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let task = tokio::spawn(work);
    async { task.await.unwrap_or(Err(AccessError::Local(Refusal::NoReplica))) }
}

async fn write_after_holders(manager: &LockManager, lock: &Lock, mut record: Ownership) -> Result {
    let records = &manager.records;
    let old = lock.state.lock().ownership().cloned();
    let readers = old.as_ref().map_or(0, |old| old.readers.len());
    // Only ending leases shows nobody anything.
    if record.owner != manager.me() || record.readers.len() >= readers {
        let mut written = records.publish(Some(lock.key.object)).await?;
        let has_had_holder = {
            let notes = lock.notes.lock();
            written.join(&notes.written.joined(&notes.before_start));
            notes.last_mount.is_some()
        };
        records.await_and_require(&written).await?;
        let earlier = if has_had_holder { records.unsettled(&record.after) } else { record.after };
        record.after = earlier.joined(&written).outside(lock.key.object.section);
    }
    records.write(lock, old.map(|old| old.epoch), record, false).await
}

/// A record that has changed or gone meanwhile is no failure. The next step begins from what is there now.
fn unless_overtaken(written: Result) -> Result {
    match written {
        Err(AccessError::File(FileError::Unmet(_) | FileError::NotFound(_))) => Ok(()),
        written => written,
    }
}

/// Asks the readers in `leases` to give up the leases that they have in `epoch`, and ends those that are given up, or have run
/// out unanswered. Returns whether a reader still has the lock.
pub async fn recall(
    manager: &Arc<LockManager>,
    lock: &Arc<Lock>,
    epoch: Epoch,
    leases: BTreeMap<NodeId, Duration>,
) -> Result<bool> {
    let (manager, lock) = (manager.clone(), lock.clone());
    carry_through(async move { recall_and_end(&manager, &lock, epoch, leases).await }).await
}

async fn recall_and_end(
    manager: &Arc<LockManager>,
    lock: &Arc<Lock>,
    epoch: Epoch,
    leases: BTreeMap<NodeId, Duration>,
) -> Result<bool> {
    let ask = |&reader| manager.peers.call(reader, LockMessage::Recall(lock.key.clone(), epoch));
    let replies = join_all(leases.keys().map(ask)).await;
    let is_held = replies.iter().any(|reply| matches!(reply, Ok(LockReply::Busy)));
    let has_ended = |((_, end), reply): &((NodeId, Duration), _)| match reply {
        Ok(LockReply::Free) => true,
        Ok(_) => false,
        Err(_) => uptime() >= *end,
    };
    let ended = leases.into_iter().zip(replies).filter(has_ended).map(|(lease, _)| lease);
    let ended = BTreeMap::from_iter(ended);
    let record = lock.state.lock().drop_readers(epoch, &ended);
    if let Some(record) = record {
        write(manager, lock, record).await?;
    }
    Ok(is_held)
}

/// Makes `heir` the owner, if this node is the owner and nobody has or wants the lock here.
pub async fn give(manager: &Arc<LockManager>, lock: &Arc<Lock>, heir: NodeId) -> Result {
    manager.records.refresh(lock).await?;
    manager.startup.finish(manager).await?;
    let record = lock.state.lock().give_to(heir);
    match record {
        Some(record) => write(manager, lock, record).await,
        None => Ok(()),
    }
}

/// Has the home give this node a file that has no owner, or whose owner has left.
pub async fn claim(manager: &LockManager, lock: &Lock) -> Result {
    let old = lock.state.lock().ownership().cloned();
    let record = match &old {
        Some(old) if !manager.has_left(old.owner) => return Ok(()),
        Some(old) => old.broken(manager.me(), None),
        None => Ownership::first(manager.me()).next(),
    };
    let written = manager.records.write(lock, old.map(|old| old.epoch), record, true).await;
    unless_overtaken(written)?;
    manager.records.read(lock, &Vector::default()).await
}

/// Takes `lock` from `owner`, which has no say. Returns whether that was still the owner.
pub async fn break_from(manager: &LockManager, lock: &Lock, owner: NodeId) -> Result<bool> {
    let old = lock.state.lock().ownership().cloned();
    let expected = old.as_ref().map(|old| old.epoch);
    let old = old.unwrap_or(Ownership::first(owner));
    if old.owner != owner {
        return Ok(false);
    }
    let deposed = manager.name_of(owner).filter(|_| owner != manager.me());
    let written =
        manager.records.write(lock, expected, old.broken(manager.me(), deposed), false).await;
    let is_broken = written.is_ok();
    unless_overtaken(written)?;
    manager.records.read(lock, &Vector::default()).await?;
    if is_broken {
        let path = lock.notes.lock().path.clone().unwrap_or_default();
        let owner = manager.mediator.server.peers.name_of(owner);
        warn!(volume = %manager.mediator.name, %path, "took a lock from {owner}, whose writes under it may still arrive");
    }
    Ok(is_broken)
}
