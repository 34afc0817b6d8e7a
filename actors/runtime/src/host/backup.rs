//! Copying all that a node stores, as it was at one moment, while it runs.

use pawl_storage::{
    Result,
    backend::{Batch, Durability},
    model::VolumeId,
};
use serde::{Deserialize, Serialize};

use super::Host;
use crate::{error::admin::AdminError, setup::Backends, tasks::threads::blocking};

/// The contents of a backup. A restore checks against this that the backup is complete.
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

impl Host {
    /// Copies the node's data to `target`, and calls `progress` with the bytes of each step.
    pub async fn back_up(
        &self,
        target: Backends,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Inventory, AdminError> {
        let catalog = self.catalog.catalog_with(|_| true).await?;
        let me = self.catalog.me();
        let mut volumes = Vec::new();
        let mut has_gaps = false;
        for name in catalog.volumes.keys() {
            let volume = self.volumes.named(name).await?;
            // Only the metadata knows of the chunks that were in a pack which is gone.
            let checked = volume.scrub_whole(me, volume.node.clone(), progress).await;
            has_gaps |= !checked.damaged.is_empty()
                || (checked.error.is_some() && volume.router.members().contains(&me));
            volume.caches.publish_with_mappings().await.ok();
            volume.client.saved(self.commits.submit(Batch::new(), Durability::Buffered)).await?;
            // A sweep that is under way removes only what nothing refers to by now.
            volumes.push((volume.server.clone(), volume.server.chunks.pause_sweeps()));
        }
        let ids = Vec::from_iter(volumes.iter().map(|(server, _)| server.volume));
        let mut inventory =
            Inventory { volumes: ids.clone(), metadata: [0; 2], chunks: 0, has_gaps };
        let source = self.setup.backends.clone();
        let copy = target.clone();
        inventory.metadata = blocking(move || source.copy_metadata(&copy, &ids, true)).await?;
        progress(inventory.metadata.iter().sum());
        for (server, _) in &volumes {
            let open = target.chunks.clone();
            let id = server.volume;
            let backend = blocking(move || open(id)).await?;
            let copy = |first_byte| {
                let chunks = server.chunks.clone();
                let backend = backend.clone();
                blocking(move || chunks.copy_to(&*backend, first_byte))
            };
            for first_byte in 0..=u8::MAX {
                let (mut bytes, mut damaged) = copy(first_byte).await?;
                for &hash in &damaged {
                    server.repair(hash).await;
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
