//! Locks across nodes. [`pawl_protocol::locks`] has the protocol, and decides each step.
//!
//! | Module | Job |
//! |---|---|
//! | `upkeep`, `commands` | renewing leases and giving files back; listing and breaking locks |
//! | `targets` | which keys a lock on a file needs |
//! | `acquire`, `serve` | this node's requests, and those of other nodes |
//! | `changes` | handing on ownership and leases |
//! | `startup` | catching up before a node trusts what it owns |
//! | `records`, `peers` | reading and writing records; reaching other nodes |
//! | `lock`, `hold` | one key on this node; the keys that one request has |

mod acquire;
mod changes;
mod commands;
mod hold;
mod lock;
mod peers;
mod records;
mod serve;
pub(crate) mod startup;
mod targets;
pub(crate) mod upkeep;

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pawl_protocol::{
    catalog::Catalog,
    locks::{LockMessage, LockPolicy, LockReply, LockUser, Step},
};
use pawl_storage::model::{LockKey, LockMode, NodeId, NodeName, ObjectId, Vector};
use tokio::{
    sync::{RwLock, watch},
    time::{Instant, sleep},
};

pub use self::{commands::LockListing, hold::Hold, targets::LockTarget};
use self::{hold::Claim, lock::Lock, peers::LockPeers, records::Records, startup::Startup};
use crate::{
    access::Access, env::uptime, error::access::AccessError, mediator::Mediator,
    tasks::notifier::Notifier, timing::deadline,
};

/// The most keys that a node keeps in memory for one volume.
const MAX_KEYS: usize = 1 << 16;

/// One request for a lock.
#[derive(Clone, Copy)]
pub struct LockRequest<'a> {
    /// Whom it is for.
    pub user: LockUser,
    /// The process that makes it, or 0.
    pub process: u32,
    /// What it asks for.
    pub mode: LockMode,
    /// Whether it upgrades a shared lock.
    pub is_holder: bool,
    /// If it waits for holders: says when to stop.
    pub is_interrupted: Option<&'a (dyn Fn() -> bool + Sync)>,
}

impl LockRequest<'_> {
    /// The request as it applies to one of its keys.
    fn of_key(self, lock: &Lock) -> Self {
        // The files that have had one name on one mount have nothing to do with each other.
        let inode = if lock.key.name.is_some() { 0 } else { self.user.inode };
        // An upgrade can need a key that its shared lock did not.
        let is_holder = self.is_holder && lock.state.lock().mode().is_some();
        Self { user: LockUser { inode, ..self.user }, is_holder, ..self }
    }
}

/// Why a lock was not taken.
#[derive(Debug)]
pub enum LockError {
    /// Another lock is in the way.
    Busy,
    /// Another lock is in the way, whose holder waits for the caller's.
    Deadlock,
    /// The caller has stopped waiting.
    Interrupted,
    /// A node or a replica that it needs cannot be used.
    Access(AccessError),
}

impl From<AccessError> for LockError {
    fn from(error: AccessError) -> Self {
        Self::Access(error)
    }
}

/// The locks of one volume on this node.
pub struct LockManager {
    mediator: Arc<Mediator>,
    catalog: watch::Receiver<Arc<Catalog>>,
    /// It is locked for writing until the mounts have restored the locks of the node's last process.
    resuming: Arc<RwLock<()>>,
    locks: Mutex<BTreeMap<LockKey, Arc<Lock>>>,
    records: Records,
    peers: LockPeers,
    startup: Startup,
    /// Notified when `locks` gets an entry.
    upkeep: Notifier,
}

impl LockManager {
    pub(crate) fn new(
        mediator: Arc<Mediator>,
        catalog: watch::Receiver<Arc<Catalog>>,
        resuming: Arc<RwLock<()>>,
        startup: Startup,
    ) -> Self {
        Self {
            records: Records::new(mediator.clone(), catalog.clone()),
            peers: LockPeers::new(mediator.server.clone(), mediator.router.clone()),
            mediator,
            catalog,
            resuming,
            locks: Mutex::default(),
            startup,
            upkeep: Notifier::default(),
        }
    }

    fn me(&self) -> NodeId {
        self.mediator.server.me
    }

    fn name_of(&self, node: NodeId) -> Option<NodeName> {
        self.catalog.borrow().nodes.get(&node).map(|it| it.name.clone())
    }

    fn is_resuming(&self) -> bool {
        self.resuming.try_read().is_err()
    }

    /// Whether `node` has been removed, or has lost its grant of the volume.
    fn has_left(&self, node: NodeId) -> bool {
        self.catalog.borrow().barred_from(&self.mediator.name).contains(&node)
    }

    /// What becomes of a lock whose owner is away.
    pub fn policy(&self) -> LockPolicy {
        let catalog = self.catalog.borrow();
        catalog.volumes.get(&self.mediator.name).map(|it| it.lock_policy()).unwrap_or_default()
    }

    /// The lock of `key`, which stays in memory while it is in use and for a while afterwards.
    fn lock_of(&self, key: &LockKey) -> Result<Arc<Lock>, AccessError> {
        let mut locks = self.locks.lock();
        if let Some(lock) = locks.get(key) {
            return Ok(lock.clone());
        } else if locks.len() >= MAX_KEYS {
            locks.retain(|_, lock| !Lock::is_forgettable(lock));
        }
        if locks.len() >= MAX_KEYS {
            return Err(AccessError::TooManyLocks(MAX_KEYS));
        }
        self.upkeep.notify();
        let lock = Arc::new(Lock::new(key.clone(), self.me()));
        locks.insert(key.clone(), lock.clone());
        Ok(lock)
    }

    fn all(&self) -> Vec<Arc<Lock>> {
        self.locks.lock().values().cloned().collect()
    }

    /// Locks `target`, and has the entity or session of `access` see all that earlier holders have written.
    ///
    /// If a node that is needed is away, a shared lock is granted all the same, as one that has lapsed.
    pub async fn acquire(
        self: &Arc<Self>,
        access: &Access,
        target: &LockTarget,
        request: LockRequest<'_>,
    ) -> Result<Hold, LockError> {
        let limit = deadline(request.is_interrupted.map_or(acquire::RETRY_TIME, |_| access.wait));
        loop {
            let error = match targets::acquire(self, access, target, request).await {
                Err(LockError::Access(error)) if error.is_temporary() => error,
                outcome => return outcome,
            };
            let is_away =
                matches!(error, AccessError::OwnerAway { .. } | AccessError::RestoredOwner(_));
            if request.mode == LockMode::Shared && (is_away || Instant::now() >= limit) {
                return Ok(Hold::lapsed(request.user));
            } else if (is_away && request.is_interrupted.is_none()) || Instant::now() >= limit {
                return Err(error.into());
            } else if request.is_interrupted.is_some_and(|is_interrupted| is_interrupted()) {
                return Err(LockError::Interrupted);
            }
            sleep(4 * acquire::POLL).await;
        }
    }

    /// Locks the `keys` of an earlier hold again, if that takes no read and no wait, and brings no news.
    pub fn try_again(&self, keys: &[LockKey], request: LockRequest<'_>) -> Option<Hold> {
        let mut hold = Hold::new(request);
        for key in keys {
            let lock = self.locks.lock().get(key)?.clone();
            let claim = Claim::new(lock.clone(), request.of_key(&lock));
            let step = claim.lock.state.lock().step(&claim.want, None, uptime());
            hold.add((step == Step::Done).then_some(claim)?);
        }
        hold.tie_names();
        (!hold.has_news()).then_some(hold)
    }

    /// Takes again a lock on `object` that was held when the node's last process ended. If it has been broken or has lapsed
    /// meanwhile, the hold shows that soon.
    pub fn restore(&self, object: ObjectId, request: LockRequest<'_>) -> Result<Hold, AccessError> {
        let claim = Claim::new(self.lock_of(&object.into())?, request);
        claim.lock.state.lock().restore(&claim.want);
        let mut hold = Hold::new(request);
        hold.add(claim);
        Ok(hold)
    }

    /// Has the entity or session of `access` see all that the earlier holders of `hold` have written. Returns whether they may
    /// have written anything that its caches lack.
    async fn catch_up(&self, access: &Access, hold: &Hold) -> Result<bool, AccessError> {
        let news = hold.news();
        let mut vector = news.inherited;
        if news.follows_other_mount {
            let written = self.records.publish(hold.object()).await?;
            self.records.await_all(&written, access.wait).await?;
            vector.join(&written);
        }
        self.records.require(access, &vector).await?;
        Ok(news.follows_other_mount || !vector.is_empty())
    }

    /// Has the entity of `access` see nothing older than `vector`, in any file.
    pub async fn require(&self, access: &Access, vector: &Vector) -> Result<(), AccessError> {
        self.records.await_all(vector, access.wait).await?;
        self.records.require(access, vector).await
    }

    /// Returns a lock on another node that conflicts with an `fcntl` lock on `range` of `object`. Nodes that are away have none.
    pub async fn test(
        &self,
        object: ObjectId,
        mode: LockMode,
        range: RangeInclusive<u64>,
    ) -> Option<(LockMode, RangeInclusive<u64>)> {
        let lock = self.lock_of(&object.into()).ok()?;
        self.records.read(&lock, &Vector::default()).await.ok()?;
        let record = lock.state.lock().ownership()?.clone();
        let readers = record.readers.into_keys().filter(|_| mode == LockMode::Exclusive);
        let nodes = readers.chain([record.owner]).filter(|&node| node != self.me());
        let ask = |node| self.peers.call(node, LockMessage::Test(object, mode, range.clone()));
        join_all(nodes.map(ask)).await.into_iter().find_map(|reply| match reply {
            Ok(LockReply::Conflict(mode, range)) => Some((mode, range)),
            _ => None,
        })
    }
}
