//! The job that looks after the locks in memory. It renews leases, notices breaks, ends leases that have long run out, and has a
//! client give back what it no longer uses.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use pawl_protocol::{
    locks::{Asker, LockMessage, LockReply, Want},
    session::Purpose,
};
use pawl_storage::model::{LockMode, NodeId};
use tokio::time::{sleep, timeout};

use super::{LockManager, acquire, changes, lock::Lock};
use crate::{
    env::uptime,
    error::access::Result,
    tasks::{
        notifier::IDLE,
        supervisor::{Job, JobError},
    },
};

const INTERVAL: Duration = Duration::from_millis(250);

/// How long after the start a node catches up for its locks, unless one is wanted sooner.
const STARTUP_DELAY: Duration = Duration::from_secs(5);

/// How many locks are looked after at once.
const CONCURRENCY: usize = 64;

/// How long a client keeps what it does not use. While it owns a file, it cannot be switched off without holding others up.
const CLIENT_KEEPS: Duration = Duration::from_secs(2);

/// How long a lease that has run out stays in the record, in case its reader is only restarting.
const EXPIRED_KEPT: Duration = Duration::from_secs(10);

/// How long an unused lock stays in memory.
const REMEMBERED: Duration = Duration::from_secs(60);

/// How long a node that stops may spend on handing its locks on.
const STOP_GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct LockUpkeep(pub Arc<LockManager>);

impl Job for LockUpkeep {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let manager = &self.0;
        if manager.locks.lock().is_empty() {
            let rest = if manager.startup.is_finished() { IDLE } else { STARTUP_DELAY };
            timeout(rest, manager.upkeep.wait()).await.ok();
        }
        sleep(INTERVAL).await;
        // A failure is met again in the next round, and by whoever wants the lock.
        let tending = Vec::from_iter(manager.all().into_iter().map(|lock| tend(manager, lock)));
        let tending = stream::iter(tending).buffer_unordered(CONCURRENCY).count();
        _ = tokio::join!(tending, manager.startup.finish(manager));
        let is_needed =
            |lock: &Arc<Lock>| !Lock::is_forgettable(lock) || lock.idle_for() < REMEMBERED;
        manager.locks.lock().retain(|_, lock| is_needed(lock));
        Ok(Duration::ZERO)
    }
}

async fn tend(manager: &Arc<LockManager>, lock: Arc<Lock>) -> Result {
    if lock.state.lock().mode().is_some() {
        manager.records.refresh(&lock).await?;
        lock.release_untied();
    }
    let owner = lock.state.lock().renewal_due(uptime());
    if let Some(owner) = owner {
        return renew(manager, &lock, owner).await;
    }
    let without_expired = {
        let mut state = lock.state.lock();
        let mut expired = state.leases().clone();
        expired.retain(|_, end| uptime() > *end + EXPIRED_KEPT);
        let epoch = state.ownership().map(|it| it.epoch).unwrap_or_default();
        state.drop_readers(epoch, &expired)
    };
    if let Some(record) = without_expired {
        changes::write(manager, &lock, record).await?;
    }
    match heir_of_client(manager, &lock) {
        Some(heir) if lock.idle_for() >= CLIENT_KEEPS => changes::give(manager, &lock, heir).await,
        _ => Ok(()),
    }
}

async fn renew(manager: &LockManager, lock: &Lock, owner: NodeId) -> Result {
    let asker = Asker::Node(manager.me());
    let want = Want { asker, mode: LockMode::Shared, waits: false, is_holder: true };
    let mut ask = acquire::question(lock, &want);
    ask.recalled = None;
    let sent = uptime();
    match manager.peers.call(owner, LockMessage::Ask(ask)).await {
        Ok(LockReply::Granted(_)) => lock.state.lock().extend_lease(sent),
        Ok(LockReply::Moved(version)) => manager.records.read(lock, &version).await?,
        _ => {}
    }
    Ok(())
}

/// The replica that this node is to give `lock` to, if it is the owner and has no replica of that section.
fn heir_of_client(manager: &LockManager, lock: &Lock) -> Option<NodeId> {
    let (router, section) = (&manager.mediator.router, lock.key.object.section);
    if router.is_held_here(section) || lock.state.lock().ownership()?.owner != manager.me() {
        return None;
    }
    router.best_for(section, Purpose::Write).filter(|&replica| !router.is_down(replica))
}

/// Before the node stops, hands on what it owns as a client, and what other nodes have lately asked for.
pub async fn hand_on_before_stop(manager: &Arc<LockManager>) {
    let hand_on = |lock: Arc<Lock>| async move {
        let asker = lock.notes.lock().last_asker.filter(|(_, at)| uptime() < *at + REMEMBERED);
        let reachable = manager.peers.reachable_replicas();
        // A client that has asked may be gone by now, and can get it from any replica.
        let asker = asker.and_then(|(node, _)| {
            if manager.mediator.router.members().contains(&node) {
                reachable.contains(&node).then_some(node)
            } else {
                reachable.first().copied()
            }
        });
        if let Some(heir) = heir_of_client(manager, &lock).or(asker)
            && changes::give(manager, &lock, heir).await.is_ok()
        {
            let version = lock.notes.lock().version.clone();
            manager
                .records
                .await_on(manager.name_of(heir), lock.key.object.section, version)
                .await
                .ok();
        }
    };
    timeout(STOP_GRACE, stream::iter(manager.all()).for_each_concurrent(CONCURRENCY, hand_on))
        .await
        .ok();
}
