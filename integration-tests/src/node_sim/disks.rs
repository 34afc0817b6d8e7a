//! A machine's disks. A process that dies is left with disks that nobody reads again, so its tasks can do no harm.

use std::sync::Arc;

use pawl_actors::runtime::Backends;
use rand::Rng;

use crate::sim::{ChunkDisk, MetadataDisk};

#[derive(Default)]
pub struct Disks {
    pub replicas: Arc<MetadataDisk>,
    pub views: Arc<MetadataDisk>,
    /// A run has one volume.
    pub chunks: Arc<ChunkDisk>,
    cache: Arc<ChunkDisk>,
}

impl Disks {
    pub fn backends(&self) -> Backends {
        let (chunks, cache) = (self.chunks.clone(), self.cache.clone());
        Backends {
            replicas: self.replicas.clone(),
            views: self.views.clone(),
            chunks: Arc::new(move |_| Ok(chunks.clone())),
            caches: Arc::new(move |_| Ok(cache.clone())),
            quarantine: None,
        }
    }

    /// What the next process finds, if this one ends now.
    pub fn after_exit(&self) -> Self {
        Self {
            replicas: self.replicas.copy().into(),
            views: self.views.copy().into(),
            chunks: self.chunks.copy().into(),
            cache: self.cache.copy().into(),
        }
    }

    /// What it finds if the power fails now. Each store loses some of what is not synced, and chunks may be torn.
    pub fn after_power_cut(&self, rng: &mut impl Rng) -> Self {
        Self {
            replicas: self.replicas.after_power_cut(rng).into(),
            views: self.views.after_power_cut(rng).into(),
            chunks: self.chunks.after_power_cut(rng).into(),
            cache: self.cache.after_power_cut(rng).into(),
        }
    }
}
