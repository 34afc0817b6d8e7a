//! What users do with views themselves: export, import and forget them.

use std::collections::BTreeSet;

use pawl_protocol::planted::Bug;
use pawl_storage::model::{EntityName, Path};

use super::Volume;
use crate::{
    access::Access,
    error::access::{AccessError, Result},
    sharing::Exchange,
};

impl Volume {
    /// A token for all that `entity` has read and written so far.
    pub async fn export(&self, entity: &EntityName) -> Result<String> {
        self.caches.publish(Some(entity)).await.map_err(AccessError::Unpublished)?;
        let access = Access { entity: entity.clone(), ..Access::default() };
        self.mediator.sharing.coordinate(&access, Exchange::CatchUp).await?;
        // Synced, or a power cut could leave the importer waiting for writes that are nowhere.
        let exported = self.client.commit(|client| client.export(entity)).await?;
        Ok(self.server.peers.seal().close(self.server.volume, &exported))
    }

    /// Adds `token` to the view of `entity`. No later access of the entity, even through a mount, sees anything older.
    pub async fn import(&self, entity: &EntityName, token: &str) -> Result {
        let exported = self.server.peers.seal().open(self.server.volume, token)?;
        self.client.require_room_for(entity)?;
        if !Bug::IgnoreImports.is_planted() {
            self.client.commit(|client| client.import(entity, exported)).await?;
        }
        self.caches.refresh(Some(entity)).await;
        self.mediator.notifiers.replicas_changed.send();
        let access = Access { entity: entity.clone(), ..Access::default() };
        self.mediator.sharing.coordinate(&access, Exchange::Report).await
    }

    /// Drops what `entity` has seen at and below `path`, and returns the number of entries dropped. For the root, writes
    /// in the outbox also stop waiting for updates that no replica has.
    pub async fn forget(&self, entity: &EntityName, path: &Path) -> Result<usize> {
        if self.mediator.sharing.is_shared(entity) {
            return Err(AccessError::Shared(entity.clone()));
        }
        let forgotten =
            self.client.commit(|it| it.forget(entity, path, &self.router.sections())).await?;
        let is_stuck = || {
            path.names().is_empty()
                && self.client.read(|client| client.outbox().updates_of(entity).next().is_some())
        };
        while is_stuck()
            && self.losses.recover_from_loss(&BTreeSet::new(), &BTreeSet::new()).await?
        {}
        self.caches.refresh(Some(entity)).await;
        Ok(forgotten)
    }
}
