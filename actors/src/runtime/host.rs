//! One node: its network, its catalog, and the volumes that the catalog names.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::{Arc, Weak, atomic::AtomicI64},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pawl_storage::{
    backend::{ChunkBackend, Durability, GroupCommit, MemoryChunks, MetadataBackend, Trouble},
    body::Chunks,
    model::{NodeId, NodeName, VolumeId},
    replica::Retention,
};
use tokio::sync::watch;

use super::{
    Failures, Metrics, MountStatus, Volume,
    actors::prober::ProberGroup,
    admin::{
        catalog_controller::CatalogController, catalog_watcher::CatalogWatcher, renewer::Renewer,
    },
    blocking,
    bodies::{scrubber::ScrubPace, sweeper::Reclaimer},
    outbox::release::release_before_stop,
    replica::{Replication, pauses::Pauses},
    server::Server,
    status::monitor::Monitor,
    tasks::{
        notifier::Notifier,
        supervisor::{Job, Supervised},
    },
};
use crate::{
    protocol::{
        acknowledgement::Members,
        catalog::Catalog,
        client::{Client, Limits},
        home::Home,
        replica::Bounds,
    },
    transport::{Identity, Invites, Transport},
};

/// Opens the chunk backend of a volume.
pub(crate) type OpenChunks =
    dyn Fn(VolumeId) -> pawl_storage::Result<Arc<dyn ChunkBackend>> + Send + Sync;

pub(crate) type SaveIdentity = dyn Fn(&Identity) -> pawl_storage::Result<()> + Send + Sync;

/// Where a node keeps things.
#[derive(Clone)]
pub struct Backends {
    /// Its replicas.
    pub replicas: Arc<dyn MetadataBackend>,
    /// Its views and outboxes. They are apart, so that they outlive the loss of a replica.
    pub views: Arc<dyn MetadataBackend>,
    /// Each volume's chunks.
    pub chunks: Arc<OpenChunks>,
    /// Each volume's cache of chunks that other nodes keep.
    pub caches: Arc<OpenChunks>,
    /// Where damaged metadata is set aside. No chunk is removed while that exists.
    pub quarantine: Option<PathBuf>,
}

/// What an operator can tune.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How often each replica is probed.
    pub probe_interval: Duration,
    /// How many times slower than the fastest a replica must be, to be left.
    pub switching_factor: f64,
    /// The least time between two sweeps for unreferenced chunks.
    pub sweep_interval: Duration,
    /// How long a body is kept for an entity that has fixed its version, from its last access.
    pub retention: Duration,
    /// How replicas are read back.
    pub scrub: ScrubPace,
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

/// What a [`Host`] is made of.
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
    /// Its place among the others.
    pub topology: Topology,
    /// Where its metrics go.
    pub metrics: Metrics,
}

/// A running node.
pub struct Host {
    /// The requests that it has failed to serve. Each interface records its own.
    pub failures: Arc<Failures>,
    pub(crate) setup: Setup,
    pub(crate) pauses: Arc<Pauses>,
    pub(crate) system: Arc<Server>,
    /// The second in which its certificate expires.
    pub(crate) expiry: AtomicI64,
    /// The catalog that the node has last heard of.
    pub(crate) heard: watch::Sender<Option<Arc<Catalog>>>,
    /// The catalog that the node has last acted on.
    pub(crate) catalog: watch::Sender<Arc<Catalog>>,
    /// Puts this node's changes of the catalog in order.
    pub(crate) administration: tokio::sync::Mutex<()>,
    pub(crate) actors: Mutex<Actors>,
    pub(crate) mounts: Mutex<Vec<MountStatus>>,
    pub(crate) commits: Arc<GroupCommit>,
    pub(crate) probers: Arc<ProberGroup>,
    /// Rung when a transaction may be waiting to be resolved.
    pub(crate) invalidated: Notifier,
}

#[derive(Default)]
pub(crate) struct Actors {
    pub system: Option<Replication>,
    pub jobs: Vec<Supervised>,
    /// Each volume, or why it cannot be opened.
    pub volumes: BTreeMap<VolumeId, Result<Hosted, String>>,
}

pub(crate) struct Hosted {
    pub volume: Arc<Volume>,
    pub replication: Option<Replication>,
    pub jobs: Vec<Supervised>,
}

impl Host {
    /// Starts the node. It runs until [`stop`](Self::stop).
    pub async fn start(setup: Setup) -> pawl_storage::Result<Arc<Self>> {
        let views = setup.backends.views.clone();
        let commits = Arc::new(GroupCommit::new(views.clone()));
        let pauses = Arc::new(blocking(|| Pauses::load(views)).await?);
        // The catalog's files are all inline.
        let chunks = Chunks::new(Arc::new(MemoryChunks::default()));
        let system = Server::new(
            VolumeId::SYSTEM,
            chunks,
            setup.network.clone(),
            None,
            Home::first(setup.network.identity().sponsor.id),
        );
        let (catalog, administration, actors, mounts, probers) = Default::default();
        let host = Arc::new(Self {
            expiry: setup.network.identity().expires().into(),
            heard: Default::default(),
            failures: Arc::default(),
            setup,
            pauses,
            system,
            catalog,
            administration,
            actors,
            mounts,
            commits,
            probers,
            invalidated: Notifier::default(),
        });

        let (network, backends) = (&host.setup.network, host.setup.backends.clone());
        let identity = network.identity();
        let replication = host.is_full().then(|| {
            Replication::start(
                "the catalog".to_owned(),
                identity.name.clone(),
                host.system.clone(),
                (
                    backends.replicas.clone(),
                    Bounds { history: Retention::default(), ..host.setup.settings.bounds },
                ),
                host.system_members(&Catalog::default()),
            )
        });
        let weak = Arc::downgrade(&host);
        network.clone().listen(weak.clone());
        let heard = host.heard.subscribe();
        let jobs = vec![
            host.supervise("the catalog watcher", CatalogWatcher::new),
            Supervised::job("the catalog controller".to_owned(), move || {
                CatalogController::new(weak.clone(), heard.clone())
            }),
            host.supervise("the renewer", Renewer::new),
            host.supervise("the monitor", Monitor::new),
            Supervised::job("the reclaimer".to_owned(), move || Reclaimer(backends.clone())),
        ];
        let mut actors = host.actors.lock();
        (actors.system, actors.jobs) = (replication, jobs);
        drop(actors);
        Ok(host)
    }

    fn supervise<J: Job>(self: &Arc<Self>, name: &str, create: fn(Weak<Self>) -> J) -> Supervised {
        let host = Arc::downgrade(self);
        Supervised::job(name.to_owned(), move || create(host.clone()))
    }

    /// Stores what was written through its mounts, stops every actor, says goodbye to the peers, and saves what is not yet saved.
    pub async fn stop(&self) -> pawl_storage::Result<()> {
        let volumes = self.volumes();
        let closed = join_all(volumes.iter().map(|volume| volume.mounts.close())).await;
        join_all(volumes.iter().map(|volume| release_before_stop(&volume.delivery))).await;
        let actors = std::mem::take(&mut *self.actors.lock());
        for Hosted { volume, .. } in actors.volumes.values().flatten() {
            _ = volume.client.change(Durability::Buffered, Client::drop_ceilings);
        }
        drop(actors);
        self.setup.network.close().await;
        let commits = self.commits.clone();
        blocking(move || {
            commits.wait(commits.submit(Default::default(), Durability::Synced).synced())
        })
        .await?;
        closed.into_iter().collect()
    }

    /// The worst that is wrong with its storage, and whether that is with its replicas' metadata.
    pub fn trouble(&self) -> Option<(Trouble, bool)> {
        let Backends { replicas, views, .. } = &self.setup.backends;
        let others = self
            .volumes()
            .into_iter()
            .map(|volume| volume.server.chunks.trouble())
            .chain([views.trouble()]);
        others
            .flatten()
            .map(|trouble| (trouble, false))
            .chain(replicas.trouble().map(|trouble| (trouble, true)))
            // Damage to the views stays, and must hide nothing.
            .max_by_key(|it| (!matches!(it, (Trouble::Damaged(_), false)), it.clone()))
    }

    pub(crate) fn is_full(&self) -> bool {
        self.setup.network.identity().is_full()
    }

    pub(crate) fn me(&self) -> NodeId {
        self.system.me
    }

    /// The volumes that are open.
    pub fn volumes(&self) -> Vec<Arc<Volume>> {
        self.actors.lock().volumes.values().flatten().map(|hosted| hosted.volume.clone()).collect()
    }

    pub(crate) fn hosted(&self, id: VolumeId) -> Option<Result<Arc<Volume>, String>> {
        let actors = self.actors.lock();
        Some(
            actors
                .volumes
                .get(&id)?
                .as_ref()
                .map(|found| found.volume.clone())
                .map_err(Clone::clone),
        )
    }

    /// Peers that have called count too: a founder that has lost its data knows of no others.
    pub(crate) fn system_members(&self, catalog: &Catalog) -> Members {
        let (network, identity) = (&self.setup.network, self.setup.network.identity());
        let callers =
            network.links().into_iter().filter(|(_, link)| link.is_full).map(|(id, _)| id);
        let known = catalog.nodes.keys().copied().chain(callers).chain([identity.sponsor.id]);
        let others = known.filter(|&id| {
            id != identity.id && !catalog.is_restricted(id) && !network.is_barred(id)
        });
        Members::full(identity.id, others, identity.is_founder())
    }
}
