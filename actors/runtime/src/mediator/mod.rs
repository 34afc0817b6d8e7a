//! The view mediator (thesis fig. 4.1). Every access, from every interface, passes through here.
//!
//! A read goes to the best replica, is judged against the entity's view, and is recorded durably before it is returned. If the
//! replica is too old, the next one is tried; if none will do, the read is refused. A write begins with such a read.
//!
//! | Module | Job |
//! |---|---|
//! | `attempts` | trying the replicas until one is new enough, and refusing the access if none is |
//! | `writing` | planning a write, and taking its update to the local replica or the outbox |
//! | `cached` | answering a mount from the entity's directory cache |
//! | `finding` | finding the object of a file handle |
//! | `strong` | accesses that go to the home |
//! | `journal`, `pending`, `snapshot` | pending transactions, and showing their results to ordinary accesses |

mod attempts;
pub(crate) mod cached;
mod finding;
pub(crate) mod journal;
mod pending;
mod snapshot;
mod strong;
pub(crate) mod writing;

use std::sync::Arc;

use pawl_protocol::{
    consistency::Consistency,
    plan,
    planted::Bug,
    reading::{Reading, Wanted},
};
use pawl_storage::{
    model::{Entry, Item, Name, NodeId, NodeName, Path, Vector, VolumeName},
    replica::{Answer, Query, Route},
};

use self::{attempts::ReadRequest, journal::JournalStore, pending::Pending};
use crate::{
    access::Access,
    ancestors::Ancestors,
    caches::Caches,
    client::ClientStore,
    error::access::{AccessError, Result},
    freshness::FreshnessPoller,
    outbox::delivery::Delivery,
    room::DiskRoom,
    router::Router,
    server::Server,
    sharing::{Exchange, SharedEntities},
    tasks::{locks::Locks, notifier::Notifiers},
};

/// Whether a reading goes into the entity's directory cache.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Caching {
    Off,
    /// The reading is cached, and shown to the entity now.
    On,
    /// The reading is a prefetch. The view records only the parts that a later cache hit shows.
    Speculative,
}

pub(crate) struct Mediator {
    pub name: VolumeName,
    pub node: NodeName,
    pub server: Arc<Server>,
    pub router: Arc<Router>,
    pub client: Arc<ClientStore>,
    pub delivery: Arc<Delivery>,
    pub freshness: Arc<FreshnessPoller>,
    pub sharing: Arc<SharedEntities>,
    pub ancestors: Arc<Ancestors>,
    pub caches: Arc<Caches>,
    pub room: Arc<DiskRoom>,
    pub notifiers: Arc<Notifiers>,
    pub journal: JournalStore,
    /// Counts the accesses for which no replica was new enough.
    pub refusals: metrics::Counter,
    /// Puts this node's writes of one path in order, so that they do not conflict with each other.
    /// Writes to the local replica have locks of their own (the key's `bool`), and so never wait for the network.
    pub paths: Locks<(Route, bool)>,
}

impl Mediator {
    /// Reads `wanted` for a command or an HTTP request, and returns the replica that answered with its reading.
    ///
    /// An entity's mounts are part of it. So their writes are published first, and afterwards they show nothing older than this read.
    pub async fn read(&self, access: &Access, mut wanted: Wanted) -> Result<(NodeId, Reading)> {
        let published = self.caches.publish(Some(&access.entity)).await;
        let (replica, reading) = self.consult(access, &mut wanted, None, Caching::Off).await?;
        if published.is_err()
            && let Some(cache) = self.caches.get()
        {
            let is_stuck =
                |it: &&Answer| it.shown().any(|it| cache.is_stuck(&access.entity, it.id));
            if let Some(answer) = reading.answers.iter().find(is_stuck) {
                return Err(AccessError::Busy(answer.path.clone()));
            }
        }
        self.caches.refresh(Some(&access.entity)).await;
        Ok((replica, reading))
    }

    /// Like [`read`](Self::read), for a single query.
    pub async fn look_up(&self, access: &Access, query: Query) -> Result<(NodeId, Answer)> {
        let (replica, mut reading) = self.read(access, Wanted::Paths(vec![query])).await?;
        Ok((replica, reading.answers.swap_remove(0)))
    }

    /// Returns the entry and the item that `answer` has found, or the error for a path that leads nowhere.
    pub fn existing<'a>(&self, answer: &'a Answer) -> Result<(Option<&'a Entry>, Item)> {
        plan::existing(answer).map_err(|error| self.router.explain(answer.root.id.section, error))
    }

    /// What is at `path`.
    pub async fn stat(&self, access: &Access, path: Path) -> Result<Item> {
        let (_, answer) = self.look_up(access, Query::at(path)).await?;
        Ok(self.existing(&answer)?.1)
    }

    /// Reads from the access's transaction, or else from a replica, with what is pending on this node laid over that.
    /// A `gc_hold` says that a write will be planned from the reading. Such a read ignores pending transactions.
    pub async fn consult(
        &self,
        access: &Access,
        wanted: &mut Wanted,
        gc_hold: Option<&Name>,
        caching: Caching,
    ) -> Result<(NodeId, Reading)> {
        if let Some(transaction) = &access.transaction {
            return transaction.read(wanted).await;
        }
        match gc_hold.map_or_else(|| self.pending_for(access), |_| Pending::Nothing) {
            Pending::Nothing => self.consult_replicas(access, wanted, gc_hold, caching).await,
            pending => Box::pin(self.read_with_pending(access, pending, wanted)).await,
        }
    }

    /// Reads from the best replica that is consistent for this access.
    pub async fn consult_replicas(
        &self,
        access: &Access,
        wanted: &mut Wanted,
        gc_hold: Option<&Name>,
        caching: Caching,
    ) -> Result<(NodeId, Reading)> {
        self.require_terms(access)?;
        let is_recorded = access.consistency != Consistency::Eventual || gc_hold.is_some();
        if is_recorded {
            self.sharing.coordinate(access, Exchange::CatchUp).await?;
        }
        let found = loop {
            self.router.direct(wanted)?;
            let found = self.read_section(access, wanted, gc_hold, caching).await?;
            // The catalog may not have told this node of the section yet.
            if !self.router.sections().follow(wanted, &found.1.answers) {
                break found;
            }
        };
        if is_recorded {
            self.sharing.coordinate(access, Exchange::Report).await?;
        }
        Ok(found)
    }

    /// Fails if no access can be made on these terms.
    pub fn require_terms(&self, access: &Access) -> Result<()> {
        let has_session = access.session.is_some();
        if access.consistency == Consistency::SameVersion
            && (has_session || self.sharing.is_shared(&access.entity))
        {
            return Err(AccessError::Unfixable);
        }
        if has_session { Ok(()) } else { self.client.require_room_for(&access.entity) }
    }

    /// Reads `wanted`, whose routes begin in one section, from the ancestor cache, the home or any replica that is new enough.
    async fn read_section(
        &self,
        access: &Access,
        wanted: &Wanted,
        gc_hold: Option<&Name>,
        caching: Caching,
    ) -> Result<(NodeId, Reading)> {
        if let Some(reading) = self.ancestors.look_up(access, wanted) {
            return Ok((self.server.me, reading));
        }
        let mut request =
            ReadRequest { access, wanted, gc_hold, caching, fresh: Vector::default(), home: None };
        match access.consistency {
            Consistency::Strong => return Box::pin(self.read_at_home(request)).await,
            Consistency::Bounded(bound) if !Bug::SkipFreshnessPolls.is_planted() => {
                let poll = self.freshness.acknowledged_before(access, wanted.section(), bound);
                request.fresh = Box::pin(poll).await?;
            }
            _ => {}
        }
        match self.try_replicas(&request).await {
            Err(AccessError::Unavailable(..))
                if let Some(reading) = self.ancestors.look_up_instead(access, wanted) =>
            {
                Ok((self.server.me, reading))
            }
            outcome => outcome,
        }
    }
}
