//! Entities that several nodes share: declaring them, and the mediator's calls to their coordinator.

use std::collections::BTreeMap;

use pawl_storage::{
    backend::Durability,
    model::{EntityName, NodeId, NodeName, VolumeName},
};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    protocol::{
        catalog::Fact,
        message::{Refusal, Share, Shared},
    },
    runtime::{
        Access, AccessError, AdminError, Host, LEAST_WAIT, RETRY, Volume, access::Obstacles,
        deadline, is_transient,
    },
};

/// Why the coordinator is called.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Errand {
    /// An access begins.
    CatchUp,
    /// An access is about to return. There is no call if it has seen nothing new.
    Report,
}

impl Host {
    /// Makes `entity` one entity on all of `nodes`, the first of which is its coordinator.
    pub async fn share(
        &self,
        volume: VolumeName,
        entity: EntityName,
        nodes: &[NodeName],
    ) -> Result<(), AdminError> {
        self.volume(&volume).await?;
        let (nodes, key) = (self.distinct_nodes(nodes).await?, (volume, entity));
        if is_transient(&key.1) {
            return Err(AdminError::Transient(key.1));
        }
        let _turn = self.administration.lock().await;
        for &node in &nodes {
            self.see_granted(&key.0, node).await?;
        }
        if self.catalog.borrow().shared.get(&key).is_some_and(|old| *old != nodes) {
            return Err(AdminError::AlreadyShared(key.1));
        }
        let fact = Fact::Shared(key.0.clone(), key.1.clone(), nodes);
        self.announce(fact.record(), |catalog| catalog.shared.contains_key(&key)).await
    }

    /// Has each node go on with its own copy of the view.
    pub async fn unshare(&self, volume: VolumeName, entity: EntityName) -> Result<(), AdminError> {
        self.volume(&volume).await?;
        let key = (volume, entity);
        if !self
            .catalog_with(|catalog| catalog.shared.contains_key(&key))
            .await?
            .shared
            .contains_key(&key)
        {
            return Err(AdminError::NotShared(key.1));
        }
        let fact = Fact::Shared(key.0.clone(), key.1.clone(), Vec::new());
        self.announce(fact.retract(), |catalog| !catalog.shared.contains_key(&key)).await
    }
}

impl Volume {
    /// Whether `entity` is on other nodes too, and so may have seen anything since its last access here.
    pub(crate) fn is_shared(&self, entity: &EntityName) -> bool {
        self.shared.lock().contains_key(entity)
    }

    pub(crate) async fn set_shared(&self, shared: BTreeMap<EntityName, Vec<(NodeId, NodeName)>>) {
        if std::mem::replace(&mut *self.shared.lock(), shared.clone()) != shared {
            self.mounts.refresh(None).await;
        }
    }

    /// Exchanges news with the coordinator of the entity of `access`, if that is another node.
    pub(crate) async fn coordinate(
        &self,
        access: &Access,
        errand: Errand,
    ) -> Result<(), AccessError> {
        let entity = &access.entity;
        let coordinator = self.shared.lock().get(entity).and_then(|nodes| nodes.first().cloned());
        let Some((coordinator, name)) =
            coordinator.filter(|(id, _)| access.session.is_none() && *id != self.server.me)
        else {
            return Ok(());
        };
        let (limit, mut backoff) = (deadline(access.wait), RETRY);
        loop {
            // Synced, or a power cut could leave the others waiting for a write that is nowhere.
            let (share, told) = self.client.commit(|client| client.tell(entity)).await?;
            if errand == Errand::Report && share.news.is_none() {
                return Ok(());
            }
            let call =
                timeout_at(limit.max(deadline(LEAST_WAIT)), self.server.call(coordinator, share));
            match call.await.unwrap_or(Err(Refusal::Late)) {
                Ok(shared) => {
                    _ = self
                        .client
                        .change(Durability::Buffered, |client| client.hear(entity, told, shared));
                    return Ok(());
                }
                Err(refusal) if Instant::now() >= limit => {
                    return Err(AccessError::Uncoordinated(
                        entity.clone(),
                        Obstacles(vec![(name, refusal.into())]),
                    ));
                }
                Err(_) => sleep(backoff.delay()).await,
            }
        }
    }

    /// The coordinator's part.
    pub(crate) async fn serve_share(&self, share: Share) -> Result<Shared, Refusal> {
        self.require_room_for(&share.entity).map_err(|error| Refusal::Failed(error.to_string()))?;
        Ok(self.client.commit(|client| client.coordinate(share)).await?)
    }
}
