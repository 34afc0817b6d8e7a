//! Entities that several nodes share: the mediator's calls to their coordinator, and the coordinator's answers.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use pawl_protocol::{
    message::{Refusal, Share, Shared},
    planted::Bug,
};
use pawl_storage::model::{EntityName, NodeId, NodeName};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    access::Access,
    client::ClientStore,
    error::access::{AccessError, Obstacles},
    server::{Served, Server},
    timing::{LEAST_WAIT, RETRY, deadline},
};

/// Why the coordinator is called.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exchange {
    /// An access begins.
    CatchUp,
    /// An access is about to return. There is no call if it has seen nothing new.
    Report,
}

/// The nodes of each entity, the coordinator first.
pub(crate) type Sharers = BTreeMap<EntityName, Vec<(NodeId, NodeName)>>;

/// The entities of one volume that this node shares with others.
pub(crate) struct SharedEntities {
    server: Arc<Server>,
    client: Arc<ClientStore>,
    shared: Mutex<Sharers>,
}

impl SharedEntities {
    pub fn new(server: Arc<Server>, client: Arc<ClientStore>) -> Self {
        Self { server, client, shared: Mutex::default() }
    }

    pub fn all(&self) -> Sharers {
        self.shared.lock().clone()
    }

    /// Adopts the catalog's list of shared entities, and returns whether that is a change.
    pub fn set(&self, shared: Sharers) -> bool {
        std::mem::replace(&mut *self.shared.lock(), shared.clone()) != shared
    }

    /// Whether `entity` is on other nodes too, and so may have seen anything since its last access here.
    pub fn is_shared(&self, entity: &EntityName) -> bool {
        self.shared.lock().contains_key(entity)
    }

    /// Exchanges the changes of the view with the coordinator of the entity of `access`, if that is another node.
    pub async fn coordinate(&self, access: &Access, exchange: Exchange) -> Result<(), AccessError> {
        let entity = &access.entity;
        let coordinator = self.shared.lock().get(entity).and_then(|nodes| nodes.first().cloned());
        let Some((coordinator, name)) = coordinator else { return Ok(()) };
        let is_skipped = exchange == Exchange::CatchUp && Bug::SkipCoordinator.is_planted();
        if access.session.is_some() || coordinator == self.server.me || is_skipped {
            return Ok(());
        }
        let limit = deadline(access.wait);
        let mut backoff = RETRY;
        loop {
            // Synced, or a power cut could leave the others waiting for a write that is nowhere.
            let (share, told) = self.client.commit(|client| client.share_request(entity)).await?;
            if exchange == Exchange::Report && share.changes.is_none() {
                return Ok(());
            }
            let call =
                timeout_at(limit.max(deadline(LEAST_WAIT)), self.server.call(coordinator, share));
            match call.await.unwrap_or(Err(Refusal::Late)) {
                Ok(shared) => {
                    self.client.change_buffered(|client| client.merge_shared(entity, told, shared));
                    return Ok(());
                }
                Err(refusal) if Instant::now() >= limit => {
                    let obstacles = Obstacles(vec![(name, refusal.into())]);
                    return Err(AccessError::Uncoordinated(entity.clone(), obstacles));
                }
                Err(_) => sleep(backoff.delay()).await,
            }
        }
    }

    /// As the coordinator, merges another node's changes of a view, and returns the changes that the node lacks.
    pub async fn serve_share(&self, share: Share) -> Served<Shared> {
        let room = self.client.require_room_for(&share.entity);
        room.map_err(|error| Refusal::Failed(error.to_string()))?;
        Ok(self.client.commit(|client| client.coordinate(share)).await?)
    }
}
