//! What users do with views themselves: export, import and forget them.

pub(super) mod carried;
pub(super) mod loss_recovery;
pub(super) mod sharing;
pub(super) mod transient;

use std::collections::BTreeSet;

use pawl_storage::model::{EntityName, Path};

use super::{Access, AccessError, Volume, views::sharing::Errand};

impl Volume {
    /// A token for all that `entity` has read and written so far.
    pub async fn export(&self, entity: &EntityName) -> Result<String, AccessError> {
        self.publish(Some(entity)).await.map_err(AccessError::Unpublished)?;
        self.coordinate(&Access { entity: entity.clone(), ..Access::default() }, Errand::CatchUp)
            .await?;
        // Synced, or a power cut could leave the importer waiting for writes that are nowhere.
        let exported = self.client.commit(|client| client.export(entity)).await?;
        Ok(self.server.seal().close(self.server.volume, &exported))
    }

    /// Has `entity` go back on nothing that is in `token`, through its mounts or otherwise.
    pub async fn import(&self, entity: &EntityName, token: &str) -> Result<(), AccessError> {
        let exported = self.server.seal().open(self.server.volume, token)?;
        self.require_room_for(entity)?;
        self.client.commit(|client| client.import(entity, exported)).await?;
        self.mounts.refresh(Some(entity)).await;
        self.notifiers.replicas_changed.send();
        self.coordinate(&Access { entity: entity.clone(), ..Access::default() }, Errand::Report)
            .await
    }

    /// Drops what `entity` has seen at and below `path`, and says how many entries that was. For the root, writes
    /// in the outbox also stop waiting for updates that no replica has.
    pub async fn forget(&self, entity: &EntityName, path: &Path) -> Result<usize, AccessError> {
        if self.is_shared(entity) {
            return Err(AccessError::Shared(entity.clone()));
        }
        let forgotten = self
            .client
            .commit(|client| client.forget(entity, path, &self.router.sections()))
            .await?;
        let is_stuck = || {
            path.names().is_empty()
                && self.client.read(|client| client.outbox().updates_of(entity).next().is_some())
        };
        while is_stuck() && self.recover_from_loss(&BTreeSet::new(), &BTreeSet::new()).await? {}
        self.mounts.refresh(Some(entity)).await;
        Ok(forgotten)
    }

    pub(crate) fn require_room_for(&self, entity: &EntityName) -> Result<(), AccessError> {
        self.client
            .read(|client| client.has_room_for(entity))
            .then_some(())
            .ok_or(AccessError::TooManyEntities)
    }
}
