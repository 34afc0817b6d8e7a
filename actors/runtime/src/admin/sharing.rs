//! Declaring entities that several nodes share.

use pawl_protocol::catalog::Fact;
use pawl_storage::model::{EntityName, NodeName, VolumeName};

use super::Admin;
use crate::{
    error::admin::{AdminError, Result},
    transient::is_transient,
};

impl Admin {
    /// Makes `entity` one entity on all of `nodes`, the first of which is its coordinator.
    pub async fn share(
        &self,
        volume: VolumeName,
        entity: EntityName,
        nodes: &[NodeName],
    ) -> Result {
        self.volumes.named(&volume).await?;
        let nodes = self.catalog.distinct_nodes(nodes).await?;
        if is_transient(&entity) {
            return Err(AdminError::Transient(entity));
        }
        let _turn = self.catalog.administration.lock().await;
        for &node in &nodes {
            self.catalog.ensure_granted(&volume, node).await?;
        }
        let key = (volume.clone(), entity.clone());
        if self.catalog.current().shared.get(&key).is_some_and(|old| *old != nodes) {
            return Err(AdminError::AlreadyShared(entity));
        }
        let fact = Fact::Shared(volume, entity, nodes);
        self.catalog.announce(fact.record(), |catalog| catalog.shared.contains_key(&key)).await
    }

    /// Ends the sharing of `entity`. Each node goes on with its own copy of the view.
    pub async fn unshare(&self, volume: VolumeName, entity: EntityName) -> Result {
        self.volumes.named(&volume).await?;
        let key = (volume.clone(), entity.clone());
        if !self.catalog.soon_meets(|catalog| catalog.shared.contains_key(&key)).await? {
            return Err(AdminError::NotShared(entity));
        }
        let fact = Fact::Shared(volume, entity, Vec::new());
        self.catalog.announce(fact.retract(), |catalog| !catalog.shared.contains_key(&key)).await
    }
}
