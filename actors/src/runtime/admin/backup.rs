//! Copying all that a node stores, as it was at one moment, while it runs.

use std::sync::Arc;

use pawl_storage::{
    Result,
    backend::{Batch, Durability, MetadataBackend},
    body::Chunks,
    model::VolumeId,
    table::{Space, Tables},
};
use serde::{Deserialize, Serialize};

use crate::runtime::{AdminError, Backends, Host, blocking};

/// What a backup has, by which a restore knows that it is whole.
#[derive(Serialize, Deserialize)]
pub struct Inventory {
    /// Its volumes.
    pub volumes: Vec<VolumeId>,
    /// The bytes of their replicas' metadata, and of their views and outboxes.
    pub metadata: [u64; 2],
    /// The bytes of their chunks.
    pub chunks: u64,
    /// Whether it lacks chunks that are damaged beyond repair.
    pub has_gaps: bool,
}

impl Backends {
    /// Copies the replicas of `volumes` to `target`, and their views and outboxes if it is `with_views`. Gives the bytes of each. It blocks.
    pub fn copy_metadata(
        &self,
        target: &Self,
        volumes: &[VolumeId],
        with_views: bool,
    ) -> Result<[u64; 2]> {
        // In this order, a write that passes from an outbox to a replica is in one of them, and no view is ahead of its replica.
        let (views, replicas) = (self.views.snapshot(), self.replicas.snapshot());
        let mut bytes = [0; 2];
        for &volume in volumes.iter().chain([&VolumeId::SYSTEM]) {
            let copy = |space, snapshot, target: &Arc<dyn MetadataBackend>| {
                Tables::new(volume, space, snapshot).copy_to(&**target)
            };
            bytes[0] += copy(Space::Replica, replicas.clone(), &target.replicas)?
                + copy(Space::Checkpoint, replicas.clone(), &target.replicas)?;
            bytes[1] +=
                if with_views { copy(Space::Client, views.clone(), &target.views)? } else { 0 };
        }
        Ok(bytes)
    }
}

impl Host {
    /// Copies the node's data to `target`, and tells `progress` of the bytes.
    pub async fn back_up(
        &self,
        target: Backends,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Inventory, AdminError> {
        let (mut volumes, mut has_gaps, catalog) =
            (Vec::new(), false, self.catalog_with(|_| true).await?);
        for name in catalog.volumes.keys() {
            let volume = self.volume(name).await?;
            // Only the metadata knows of the chunks that were in a pack which is gone.
            let checked = volume.scrub_whole(self.me(), volume.node.clone(), progress).await;
            has_gaps |= !checked.damaged.is_empty()
                || (checked.error.is_some() && volume.router.members().contains(&self.me()));
            volume.publish(None).await.ok();
            volume.client.saved(self.commits.submit(Batch::new(), Durability::Buffered)).await?;
            // A sweep that is under way removes only what nothing refers to by now.
            volumes.push((volume.server.clone(), volume.server.chunks.reprieve()));
        }
        let (source, copy, ids) = (
            self.setup.backends.clone(),
            target.clone(),
            Vec::from_iter(volumes.iter().map(|(it, _)| it.volume)),
        );
        let mut inventory =
            Inventory { volumes: ids.clone(), metadata: [0; 2], chunks: 0, has_gaps };
        inventory.metadata = blocking(move || source.copy_metadata(&copy, &ids, true)).await?;
        progress(inventory.metadata.iter().sum());
        for (server, _) in &volumes {
            let (open, id) = (target.chunks.clone(), server.volume);
            let backend = blocking(move || open(id)).await?;
            let copy = |first_byte| {
                let (chunks, backend): (Chunks, _) = (server.chunks.clone(), backend.clone());
                blocking(move || chunks.copy_to(&*backend, first_byte))
            };
            for first_byte in 0..=u8::MAX {
                let (mut bytes, mut damaged) = copy(first_byte).await?;
                for &hash in &damaged {
                    server.mend(hash).await;
                }
                if !damaged.is_empty() {
                    (bytes, damaged) = copy(first_byte).await?;
                }
                inventory.chunks += bytes;
                inventory.has_gaps |= !damaged.is_empty();
                progress(bytes);
            }
            blocking(move || backend.sync()).await?;
        }
        Ok(inventory)
    }
}
