//! A machine's disks. A process that dies is left with disks that nobody reads again, so its tasks can do no harm.

use std::sync::Arc;

use pawl_runtime::Backends;
use pawl_storage::model::{VolumeId, VolumeName};
use rand::Rng;

use crate::disk::{ChunkDisk, MetadataDisk};

/// The volume that users work in.
pub fn volume_name() -> VolumeName {
    "data".parse().unwrap()
}

#[derive(Default)]
pub struct Disks {
    pub replicas: Arc<MetadataDisk>,
    pub views: Arc<MetadataDisk>,
    pub chunks: Arc<ChunkDisk>,
    /// The chunks of the one other volume that a run may have.
    other_chunks: Arc<ChunkDisk>,
    cache: Arc<ChunkDisk>,
}

impl Disks {
    pub fn backends(&self) -> Backends {
        let [chunks, others, cache] =
            [&self.chunks, &self.other_chunks, &self.cache].map(Arc::clone);
        let data = VolumeId::of(&volume_name());
        Backends {
            replicas: self.replicas.clone(),
            views: self.views.clone(),
            chunks: Arc::new(move |id| {
                Ok(if id == data { chunks.clone() } else { others.clone() })
            }),
            caches: Arc::new(move |_| Ok(cache.clone())),
            quarantine: None,
        }
    }

    /// Leaves room for this many bytes of chunks, or for any number. Without any, there is none for metadata either.
    pub fn set_room(&self, room: Option<u64>) {
        self.chunks.set_room(room);
        self.replicas.set_full(room == Some(0));
        self.views.set_full(room == Some(0));
    }

    /// What the next process finds, if this one ends now.
    pub fn copy(&self) -> Self {
        Self {
            replicas: self.replicas.copy().into(),
            views: self.views.copy().into(),
            chunks: self.chunks.copy().into(),
            other_chunks: self.other_chunks.copy().into(),
            cache: self.cache.copy().into(),
        }
    }

    /// What it finds if the power fails now. Each store loses some of what is not synced, and chunks may be torn.
    pub fn after_power_cut(&self, rng: &mut impl Rng) -> Self {
        Self {
            replicas: self.replicas.after_power_cut(rng).into(),
            views: self.views.after_power_cut(rng).into(),
            chunks: self.chunks.after_power_cut(rng).into(),
            other_chunks: self.other_chunks.after_power_cut(rng).into(),
            cache: self.cache.after_power_cut(rng).into(),
        }
    }
}
