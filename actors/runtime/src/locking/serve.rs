//! Answering other nodes' requests about locks.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use pawl_protocol::{
    locks::{Ask, Asker, LockCall, LockMessage, LockReply, Record, Step, Want},
    message::Refusal,
};
use pawl_storage::model::{Epoch, LockKey, LockMode, NodeId, ObjectId};
use tokio::time::{Instant, timeout};

use super::{
    LockManager,
    acquire::{PATIENCE, POLL},
    changes,
    lock::Lock,
};
use crate::{env::uptime, error::access::Result, server::Served, timing::LEAST_WAIT};

/// How long a request is worked on before the asker is told to ask again.
const TIME_LIMIT: Duration = Duration::from_millis(600);

impl LockManager {
    /// Answers `call`, or passes it on. It has come from the node `sender`.
    pub(crate) async fn serve(
        self: &Arc<Self>,
        sender: NodeId,
        call: LockCall,
    ) -> Served<LockReply> {
        if self.mediator.server.peers.is_paused(sender) {
            return Err(Refusal::Paused);
        } else if call.to != self.me() && call.from == sender {
            return self.peers.send(call.to, call, LEAST_WAIT).await;
        } else if call.to != self.me() || self.has_left(call.from) {
            return Err(Refusal::Malformed("that is not for this node".to_owned()));
        } else if self.is_resuming() {
            return Ok(LockReply::Pending);
        }
        let reply = match call.message {
            LockMessage::Ask(ask) => {
                let answer = Box::pin(answer(self, call.from, ask));
                timeout(TIME_LIMIT, answer).await.unwrap_or(Ok(LockReply::Pending))
            }
            LockMessage::Recall(key, epoch) => give_up_lease(self, &key, epoch).await,
            LockMessage::Test(object, mode, range) => Ok(test(self, object, mode, range)),
            LockMessage::List => Ok(LockReply::Listed(self.statuses())),
            LockMessage::Ping => Ok(LockReply::Free),
        };
        reply.map_err(|error| Refusal::Failed(error.to_string()))
    }
}

/// Another node's place in a queue. It is kept for the node's next request only if that waits.
struct Place(Arc<Lock>, Want);

impl Drop for Place {
    fn drop(&mut self) {
        let Self(lock, want) = self;
        if !want.waits && lock.state.lock().withdraw(want) {
            lock.changed.notify_waiters();
        }
    }
}

async fn answer(manager: &Arc<LockManager>, from: NodeId, ask: Ask) -> Result<LockReply> {
    let Ask { key, mode, waits, is_holder, known: (epoch, version), recalled } = ask;
    let want = Want { asker: Asker::Node(from), mode, waits, is_holder };
    let place = Place(manager.lock_of(&key)?, want);
    let lock = &place.0;
    manager.startup.finish(manager).await?;
    // An asker that names no epoch may know that the file is gone.
    if epoch == Epoch::default() || lock.state.lock().ownership().is_none_or(|it| it.epoch < epoch)
    {
        manager.records.read(lock, &version).await?;
    }
    if mode == LockMode::Exclusive {
        lock.notes.lock().last_asker = Some((from, uptime()));
    }
    let began = Instant::now();
    let patience = if waits { 2 * PATIENCE } else { PATIENCE };
    loop {
        let changed = lock.changed.notified();
        let (step, is_gone, version) = {
            let mut state = lock.state.lock();
            let version = lock.notes.lock().version.clone();
            let has_lapsed = state.ownership().is_some_and(|it| it.tenure_of(from).is_none());
            if is_holder && has_lapsed && !state.needs_reading(uptime()) {
                return Ok(LockReply::Moved(version));
            }
            (
                state.step(&want, recalled, uptime()),
                matches!(state.record(), Record::Gone(_)),
                version,
            )
        };
        let is_blocked = match step {
            Step::Done if is_gone => {
                let written = manager.records.publish(Some(key.object)).await?;
                return Ok(LockReply::Gone(written.joined(&version)));
            }
            Step::Done => return Ok(LockReply::Granted(version)),
            Step::Ask(_) | Step::Claim => return Ok(LockReply::Moved(version)),
            Step::GiveWay => {
                lock.state.lock().withdraw(&want);
                return Ok(if waits { LockReply::Deadlock } else { LockReply::Busy });
            }
            Step::Read => {
                manager.records.refresh(lock).await?;
                continue;
            }
            Step::Write(record) => {
                let epoch = record.epoch;
                changes::write(manager, lock, *record).await?;
                let state = lock.state.lock();
                if state.ownership().is_some_and(|it| it.epoch >= epoch) {
                    return Ok(LockReply::Granted(lock.notes.lock().version.clone()));
                }
                false
            }
            Step::Recall(epoch, leases) => changes::recall(manager, lock, epoch, leases).await?,
            Step::Blocked => true,
            Step::Wait => false,
        };
        if is_blocked && began.elapsed() >= patience {
            return Ok(LockReply::Busy);
        }
        timeout(POLL, changed).await.ok();
    }
}

async fn give_up_lease(manager: &LockManager, key: &LockKey, epoch: Epoch) -> Result<LockReply> {
    let lock = manager.lock_of(key)?;
    let released = async {
        loop {
            let changed = lock.changed.notified();
            if lock.state.lock().recall(epoch) {
                return;
            }
            changed.await;
        }
    };
    Ok(timeout(PATIENCE, released).await.map_or(LockReply::Busy, |()| LockReply::Free))
}

fn test(
    manager: &LockManager,
    object: ObjectId,
    mode: LockMode,
    range: RangeInclusive<u64>,
) -> LockReply {
    let lock = manager.locks.lock().get(&object.into()).cloned();
    let conflict = match lock.and_then(|lock| lock.state.lock().mode()) {
        Some(LockMode::Exclusive) => Some((LockMode::Exclusive, 0..=i64::MAX as u64)),
        // A reader must not be taken for a writer, so shared locks are compared byte by byte. SQLite would otherwise take the
        // journal of a writer that has died for one in use, and read what that has half written.
        Some(LockMode::Shared) => {
            manager.mediator.caches.get().and_then(|it| it.test_lock(object, mode, range))
        }
        None => None,
    };
    conflict.map_or(LockReply::Free, |(mode, range)| LockReply::Conflict(mode, range))
}
