//! What a node is made of, and what an operator can tune.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use pawl_protocol::{client::Limits, replica::Bounds};
use pawl_storage::{
    Result,
    backend::{ChunkBackend, MetadataBackend},
    model::{NodeName, VolumeId},
    table::{Space, Tables},
};

use crate::{
    network::{Transport, identity::Identity, invite::Invites},
    report::metrics::Metrics,
};

/// Opens the chunk backend of a volume.
pub(crate) type OpenChunks = dyn Fn(VolumeId) -> Result<Arc<dyn ChunkBackend>> + Send + Sync;

pub(crate) type SaveIdentity = dyn Fn(&Identity) -> Result<()> + Send + Sync;

/// Where a node keeps things.
#[derive(Clone)]
pub struct Backends {
    /// Its replicas.
    pub replicas: Arc<dyn MetadataBackend>,
    /// Its views and outboxes. They have their own store, so that they outlive the loss of a replica.
    pub views: Arc<dyn MetadataBackend>,
    /// Each volume's chunks.
    pub chunks: Arc<OpenChunks>,
    /// Each volume's cache of chunks that other nodes keep.
    pub caches: Arc<OpenChunks>,
    /// Where damaged metadata is set aside. No chunk is removed while that exists.
    pub quarantine: Option<PathBuf>,
}

impl Backends {
    /// Copies the replicas of `volumes` to `target`, and also their views and outboxes if `with_views` is set. Returns the
    /// bytes copied from each of the two stores. Blocks.
    pub fn copy_metadata(
        &self,
        target: &Self,
        volumes: &[VolumeId],
        with_views: bool,
    ) -> Result<[u64; 2]> {
        // In this order, a write that passes from an outbox to a replica is in one of them, and no view is ahead of its replica.
        let views = self.views.snapshot();
        let replicas = self.replicas.snapshot();
        let mut bytes = [0; 2];
        for &volume in volumes.iter().chain([&VolumeId::SYSTEM]) {
            let copy = |space, snapshot, target: &Arc<dyn MetadataBackend>| {
                Tables::new(volume, space, snapshot).copy_to(&**target)
            };
            bytes[0] += copy(Space::Replica, replicas.clone(), &target.replicas)?
                + copy(Space::Checkpoint, replicas.clone(), &target.replicas)?;
            if with_views {
                bytes[1] += copy(Space::Client, views.clone(), &target.views)?;
            }
        }
        Ok(bytes)
    }
}

/// How often and how fast replicas are scrubbed.
#[derive(Clone, Copy, Debug)]
pub struct ScrubSettings {
    /// The time between the end of one scrub and the start of the next.
    pub interval: Duration,
    /// Bytes a second, for each volume.
    pub rate: u64,
}

/// What an operator can tune.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How often each replica is probed.
    pub probe_interval: Duration,
    /// How many times slower than the fastest the selected replica must be, for the node to switch.
    pub switching_factor: f64,
    /// The least time between two sweeps for unreferenced chunks.
    pub sweep_interval: Duration,
    /// How long a body is kept for an entity that has fixed its version, from its last access.
    pub retention: Duration,
    /// How often and how fast replicas are scrubbed.
    pub scrub: ScrubSettings,
    /// How much a replica may keep.
    pub bounds: Bounds,
    /// How much a client may keep.
    pub limits: Limits,
}

/// Whom a node replicates with, and how fast.
#[derive(Clone, Debug, Default)]
pub struct Topology {
    /// The only peers that it reconciles volumes with, if not all.
    pub neighbours: Option<BTreeSet<NodeName>>,
    /// The most bytes a second of updates and bodies, to and from some peers.
    pub bandwidth: BTreeMap<NodeName, u64>,
    /// Where to dial some peers, whatever they have advertised.
    pub addresses: BTreeMap<NodeName, String>,
}

/// What a [`Host`](crate::Host) is made of.
pub struct Setup {
    /// Its endpoint, bound but not yet listening.
    pub network: Arc<dyn Transport>,
    /// Where other nodes reach it. It is empty if they cannot, and it dials them.
    pub address: String,
    /// The URL of its HTTP server, for monitoring to find.
    pub http: Option<String>,
    /// The second in which the certificate of that server expires, if it has one.
    pub https_expires: Option<i64>,
    /// Its storage.
    pub backends: Backends,
    /// The invites it has issued.
    pub invites: Invites,
    /// Stores its identity, when that has a new certificate.
    pub save_identity: Arc<SaveIdentity>,
    /// Its settings.
    pub settings: Settings,
    /// Whom it replicates with, and how fast.
    pub topology: Topology,
    /// Where its metrics go.
    pub metrics: Metrics,
    /// It is locked for writing until the mounts have taken up their open files and locks again. Meanwhile no chunk is swept, and no
    /// lock is granted.
    pub resuming: Arc<tokio::sync::RwLock<()>>,
}
