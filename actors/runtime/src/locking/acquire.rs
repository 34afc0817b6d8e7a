//! Getting one key for a request on this node.

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    locks::{Ask, LockMessage, LockPolicy, LockReply, Step, Want},
    message::Refusal,
};
use pawl_storage::model::{Epoch, LockMode, NodeId, Vector};
use tokio::time::{Instant, sleep, timeout};

use super::{LockError, LockManager, LockRequest, changes, hold::Claim, lock::Lock};
use crate::{
    env::uptime,
    error::access::{AccessError, Result},
};

/// How long even a request that does not wait gives a holder on another node or mount to finish. Programs that poll for a lock
/// would otherwise hardly ever find it free.
pub const PATIENCE: Duration = Duration::from_millis(150);

/// How often a request that waits looks whether it has been interrupted, or its time is up.
pub const POLL: Duration = Duration::from_millis(25);

/// How long a request that does not wait goes on while nobody has the lock. A reader's lease runs out within this time.
const TIME_LIMIT: Duration = Duration::from_secs(6);

/// How long such a request goes on after a failure that may pass, as when the owner is restarting.
pub const RETRY_TIME: Duration = Duration::from_millis(2500);

/// An owner that has been working on a request for this long counts as away.
const PENDING_LIMIT: Duration = Duration::from_secs(4);

/// A request that takes more steps without a wait is going in circles until some node catches up.
const MAX_STEPS_AT_ONCE: u32 = 16;

/// How one step has ended, unless it has failed.
enum Progress {
    /// The next step can follow at once.
    Made,
    /// Something is under way.
    Awaited,
    /// A holder on this node is in the way.
    BlockedHere,
    /// A holder on another node is in the way, and has had its time to finish.
    Busy,
    /// This owner is working on it.
    Pending(NodeId),
    /// This node does not answer.
    Away(NodeId, Refusal),
}

/// Gets `lock` for `request`. One that waits gives a node that is away `wait` to come back.
pub async fn acquire(
    manager: &Arc<LockManager>,
    lock: Arc<Lock>,
    request: LockRequest<'_>,
    wait: Duration,
) -> Result<Claim, LockError> {
    let claim = Claim::new(lock, request);
    let Claim { lock, want, .. } = &claim;
    let began = Instant::now();
    let mut blocked_since = None;
    let mut failing_since = None;
    let mut pending_since = None;
    let mut steps_at_once = 0;
    loop {
        let changed = lock.changed.notified();
        let step = match manager.is_resuming() {
            true => Step::Wait,
            false => lock.state.lock().step(want, None, uptime()),
        };
        let progress = match step {
            Step::Done => break,
            Step::GiveWay if want.waits => return Err(LockError::Deadlock),
            Step::GiveWay => return Err(LockError::Busy),
            step => Box::pin(take_step(manager, lock, want, step)).await,
        };
        let progress = match progress {
            Ok(Progress::Pending(owner))
                if pending_since.get_or_insert(Instant::now()).elapsed() >= PENDING_LIMIT =>
            {
                Ok(Progress::Away(owner, Refusal::Late))
            }
            Ok(Progress::Busy) => {
                pending_since = None;
                progress
            }
            progress => progress,
        };
        let is_made = matches!(progress, Ok(Progress::Made));
        let failure = match progress {
            Ok(Progress::Busy) if !want.waits => return Err(LockError::Busy),
            Ok(Progress::BlockedHere)
                if !want.waits
                    && blocked_since.get_or_insert(Instant::now()).elapsed() >= PATIENCE =>
            {
                return Err(LockError::Busy);
            }
            Ok(Progress::Away(node, refusal)) => {
                Box::pin(meet_absence(manager, lock, request, node, refusal)).await
            }
            Ok(_) => None,
            Err(LockError::Access(error)) if error.is_temporary() => Some((error, false)),
            Err(error) => return Err(error),
        };
        match failure {
            Some((error, is_final)) => {
                let since = failing_since.get_or_insert(Instant::now());
                let is_late = since.elapsed() >= if want.waits { wait } else { RETRY_TIME };
                if is_final || is_late || (!want.waits && began.elapsed() >= TIME_LIMIT) {
                    return Err(error.into());
                }
            }
            None if !is_made => failing_since = None,
            None => {}
        }
        if request.is_interrupted.is_some_and(|is_interrupted| is_interrupted()) {
            return Err(LockError::Interrupted);
        } else if !want.waits && began.elapsed() >= TIME_LIMIT {
            return Err(LockError::Busy);
        } else if !is_made {
            steps_at_once = 0;
            timeout(POLL, changed).await.ok();
        } else if steps_at_once < MAX_STEPS_AT_ONCE {
            steps_at_once += 1;
        } else {
            sleep(POLL).await;
        }
    }
    if want.mode == LockMode::Exclusive {
        lock.notes.lock().absence = None;
    }
    // The next in the queue may be able to join this one.
    lock.changed.notify_waiters();
    Ok(claim)
}

async fn take_step(
    manager: &Arc<LockManager>,
    lock: &Arc<Lock>,
    want: &Want,
    step: Step,
) -> Result<Progress, LockError> {
    Ok(match step {
        Step::Read => manager.records.refresh(lock).await.map(|()| Progress::Made)?,
        Step::Blocked => Progress::BlockedHere,
        Step::Claim => claim_at_home(manager, lock).await?,
        Step::Ask(owner) if !manager.has_left(owner) => ask(manager, lock, want, owner).await?,
        Step::Ask(_) if lock.is_gone() => {
            lock.state.lock().forget_last_owner();
            Progress::Made
        }
        Step::Ask(_) => claim_at_home(manager, lock).await?,
        Step::Recall(epoch, leases) => match changes::recall(manager, lock, epoch, leases).await? {
            true => Progress::Busy,
            false => Progress::Awaited,
        },
        Step::Wait | Step::Done | Step::GiveWay | Step::Write(_) => Progress::Awaited,
    })
}

async fn claim_at_home(manager: &LockManager, lock: &Lock) -> Result<Progress> {
    let home = manager.mediator.server.home.borrow().node;
    if home != manager.me()
        && let Err(refusal) = manager.peers.call(home, LockMessage::Ping).await
    {
        return Ok(Progress::Away(home, refusal));
    }
    changes::claim(manager, lock).await.map(|()| Progress::Made)
}

/// What to ask the owner of `lock` for `want`.
pub fn question(lock: &Lock, want: &Want) -> Ask {
    let state = lock.state.lock();
    let epoch = state.ownership().map_or(Epoch::default(), |it| it.epoch);
    Ask {
        key: lock.key.clone(),
        mode: want.mode,
        waits: want.waits,
        is_holder: want.is_holder,
        known: (epoch, lock.notes.lock().version.clone()),
        recalled: state.recalled(),
    }
}

async fn ask(
    manager: &LockManager,
    lock: &Lock,
    want: &Want,
    owner: NodeId,
) -> Result<Progress, LockError> {
    let records = &manager.records;
    // An owner with a full disk could not store the record, nor hand the file on.
    if want.mode == LockMode::Exclusive {
        manager.mediator.room.require_some().await.map_err(AccessError::from)?;
    }
    let sent = uptime();
    let reply = manager.peers.call(owner, LockMessage::Ask(question(lock, want))).await;
    if reply.is_ok() {
        lock.notes.lock().absence = None;
    }
    Ok(match reply {
        Ok(LockReply::Granted(version)) => {
            records.read(lock, &version).await?;
            if want.mode == LockMode::Shared {
                lock.state.lock().extend_lease(sent);
            }
            Progress::Made
        }
        Ok(LockReply::Moved(version)) => {
            let known = lock.notes.lock().version.clone();
            records.read(lock, &version).await?;
            if lock.notes.lock().version == known { Progress::Awaited } else { Progress::Made }
        }
        Ok(LockReply::Gone(written)) => {
            records.read(lock, &written).await?;
            lock.state.lock().forget_last_owner();
            let mut notes = lock.notes.lock();
            notes.inherited.join(&written);
            notes.last_mount = None;
            Progress::Awaited
        }
        Ok(LockReply::Busy) => Progress::Busy,
        Ok(LockReply::Deadlock) => return Err(LockError::Deadlock),
        Ok(LockReply::Pending) => Progress::Pending(owner),
        Ok(_) => Progress::Away(owner, Refusal::mismatched_reply()),
        Err(refusal) => {
            let known = lock.notes.lock().version.clone();
            records.read(lock, &Vector::default()).await.ok();
            let has_changed = lock.notes.lock().version != known;
            if has_changed { Progress::Made } else { Progress::Away(owner, refusal) }
        }
    })
}

/// Deals with the `node` that `request` needs and that does not answer. Returns the error, and whether to give up now, unless
/// the request can go on.
async fn meet_absence(
    manager: &LockManager,
    lock: &Lock,
    request: LockRequest<'_>,
    node: NodeId,
    refusal: Refusal,
) -> Option<(AccessError, bool)> {
    let is_long_away = manager.peers.is_long_away(node);
    let is_optimistic = manager.policy() == LockPolicy::Optimistic;
    if request.mode == LockMode::Exclusive {
        if is_optimistic && is_long_away {
            let owner = lock.state.lock().ownership().map_or(node, |it| it.owner);
            lock.state.lock().forget_last_owner();
            return changes::break_from(manager, lock, owner)
                .await
                .err()
                .map(|error| (error, false));
        }
        lock.note_absence(node, request.process);
    }
    let is_final = match request.mode {
        LockMode::Shared => is_long_away,
        LockMode::Exclusive => request.is_interrupted.is_none() && !is_optimistic,
    };
    let error = AccessError::OwnerAway {
        volume: manager.mediator.name.clone(),
        path: lock.notes.lock().path.clone().unwrap_or_default(),
        owner: manager.mediator.server.peers.name_of(node),
        refusal,
    };
    Some((error, is_final))
}
