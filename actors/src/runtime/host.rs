//! One node: its network, its catalog, and the volumes that the catalog names.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pawl_storage::{
    backend::{ChunkBackend, Durability, GroupCommit, MemoryChunks, MetadataBackend},
    body::Chunks,
    model::{NodeId, Vector, VolumeId, VolumeName},
};
use ractor::ActorProcessingErr;
use tokio::{sync::watch, time::timeout};
use tracing::error;

use super::{
    Metrics, MountStatus, Volume, blocking,
    catalog::{Catalog, Fact, Location, Member},
    courier::Courier,
    fs::{Revoker, Writeback},
    keeper::Keeper,
    pauses::Pauses,
    postman::Postman,
    prober::Prober,
    reconciler::Replication,
    server::Server,
    supervisor::{Job, Supervised},
    sweeper::Sweeper,
    view_gc::ViewGc,
};
use crate::{
    protocol::{
        acknowledgement::Members,
        client::{Client, Limits},
        message::{Invite, Refusal, Request, Response},
        seed::Seed,
        switching::Selector,
    },
    transport::{Application, Contact, Handler, Invites, Network},
};

/// How often the catalog is acted on again even if it has not changed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);

/// Opens the chunk backend of a volume.
type OpenChunks = dyn Fn(VolumeId) -> pawl_storage::Result<Arc<dyn ChunkBackend>> + Send + Sync;

/// Where a node keeps things.
#[derive(Clone)]
pub struct Backends {
    /// Its replicas.
    pub replicas: Arc<dyn MetadataBackend>,
    /// Its views and outboxes. They are apart, so that they outlive the loss of a replica.
    pub views: Arc<dyn MetadataBackend>,
    /// Each volume's chunks.
    pub chunks: Arc<OpenChunks>,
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
    /// How much a client may keep.
    pub limits: Limits,
}

/// What a [`Host`] is made of.
pub struct Setup {
    /// Its endpoint, bound but not yet listening.
    pub network: Arc<Network>,
    /// Where other nodes reach it.
    pub address: String,
    /// Its storage.
    pub backends: Backends,
    /// The invites it has issued.
    pub invites: Invites,
    /// Its settings.
    pub settings: Settings,
    /// Where its metrics go.
    pub metrics: Metrics,
}

/// A running node.
pub struct Host {
    pub(super) setup: Setup,
    pub(super) pauses: Arc<Pauses>,
    pub(super) system: Arc<Server>,
    /// The catalog that the node has last acted on.
    pub(super) catalog: watch::Sender<Arc<Catalog>>,
    /// Puts this node's changes of the catalog in order.
    pub(super) administration: tokio::sync::Mutex<()>,
    pub(super) actors: Mutex<Actors>,
    pub(super) mounts: Mutex<Vec<MountStatus>>,
    commits: Arc<GroupCommit>,
}

#[derive(Default)]
pub(super) struct Actors {
    pub system: Option<Replication>,
    pub jobs: Vec<Supervised>,
    /// Each volume, or why it cannot be opened.
    pub volumes: BTreeMap<VolumeId, Result<Hosted, String>>,
}

pub(super) struct Hosted {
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
        let system = Server::new(VolumeId::SYSTEM, chunks, setup.network.clone(), None);
        let (catalog, administration, actors, mounts) = Default::default();
        let host = Arc::new(Self {
            setup,
            pauses,
            system,
            catalog,
            administration,
            actors,
            mounts,
            commits,
        });

        let (network, backends) = (&host.setup.network, host.setup.backends.clone());
        let identity = network.identity();
        let replication = Replication::start(
            "the catalog".to_owned(),
            identity.name.clone(),
            host.system.clone(),
            backends.replicas.clone(),
            host.system_members(&Catalog::default()),
        );
        let weak = Arc::downgrade(&host);
        network.listen(weak.clone());
        let registrar = move || Registrar { host: weak.clone(), read: None };
        let jobs = vec![
            Supervised::job("the registrar".to_owned(), registrar),
            Supervised::job("the reclaimer".to_owned(), move || Reclaimer(backends.clone())),
        ];
        let mut actors = host.actors.lock();
        (actors.system, actors.jobs) = (Some(replication), jobs);
        drop(actors);
        Ok(host)
    }

    /// Stops every actor, says goodbye to the peers, and saves what is not yet saved.
    pub async fn stop(&self) -> pawl_storage::Result<()> {
        drop(std::mem::take(&mut *self.actors.lock()));
        self.setup.network.close().await;
        let commits = self.commits.clone();
        blocking(move || {
            commits.wait(commits.submit(Default::default(), Durability::Synced).synced())
        })
        .await
    }

    /// Whether the node knows its cluster, and has opened its volumes.
    pub fn is_ready(&self) -> bool {
        self.catalog.borrow().ready
    }

    pub(super) fn me(&self) -> NodeId {
        self.system.me
    }

    pub(super) fn hosted(&self, id: VolumeId) -> Option<Result<Arc<Volume>, String>> {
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
    fn system_members(&self, catalog: &Catalog) -> Members {
        let identity = self.setup.network.identity();
        let callers = self.setup.network.links().into_keys();
        let known = catalog.nodes.keys().copied().chain(callers).chain([identity.founder.id]);
        let others = known.filter(|&id| id != identity.id).collect();
        Members { me: identity.id, others, founder: identity.is_founder() }
    }

    /// Connects to the nodes that `catalog` names, and runs its volumes.
    async fn follow(self: &Arc<Self>, catalog: Arc<Catalog>) {
        let (network, me) = (&self.setup.network, self.me());
        let founder = &network.identity().founder;
        if !catalog.nodes.contains_key(&founder.id) && founder.id != me {
            network.reach(founder);
        }
        for (&id, member) in catalog.nodes.iter().filter(|(id, _)| **id != me) {
            network.reach(&Contact { id, address: member.address.clone() });
        }
        if let Some(system) = &mut self.actors.lock().system {
            system.set_members(self.system_members(&catalog));
        }
        for (name, location) in &catalog.volumes {
            let id = VolumeId::of(name);
            let known = self.hosted(id);
            let opened = match &known {
                Some(Ok(_)) => None,
                _ => {
                    let (host, name) = (self.clone(), name.clone());
                    Some(blocking(move || host.open(name)).await.map_err(|e| e.to_string()))
                }
            };
            if let (None, Some(Err(error))) = (&known, &opened) {
                error!(volume = %name, "cannot open the volume: {error}");
            }
            let volumes = &mut self.actors.lock().volumes;
            if let Some(opened) = opened {
                volumes.insert(id, opened.map(|volume| self.attend(volume)));
            }
            if let Some(Ok(hosted)) = volumes.get_mut(&id) {
                hosted.volume.set_replicas(catalog.replicas(location));
                self.replicate(hosted, location);
            }
        }
        self.catalog.send_replace(catalog);
    }

    fn open(&self, name: VolumeName) -> pawl_storage::Result<Arc<Volume>> {
        let Setup { network, backends, settings, metrics, .. } = &self.setup;
        let (id, node) = (VolumeId::of(&name), network.identity().name.clone());
        let (snapshot, seed) = (backends.views.snapshot(), Seed::new(rand::random()));
        let client = Client::load(id, (self.me(), node.clone()), snapshot, settings.limits, seed)?;
        let chunks = Chunks::new((backends.chunks)(id)?);
        let server = Server::new(id, chunks, network.clone(), Some(self.pauses.clone()));
        server.posted.send_replace(client.outbox().posts());
        let selector = Selector::new(self.me(), settings.switching_factor);
        let client = (client, self.commits.clone());
        Ok(Arc::new(Volume::new((name, node), server, client, selector, metrics)))
    }

    /// Starts the actors that every node has for a volume.
    fn attend(&self, volume: Arc<Volume>) -> Hosted {
        fn job<J: Job>(
            what: &str,
            volume: &Arc<Volume>,
            create: impl Fn(Arc<Volume>) -> J + Send + Sync + 'static,
        ) -> Supervised {
            let volume = volume.clone();
            Supervised::job(format!("the {what} of {}", volume.name), move || {
                create(volume.clone())
            })
        }
        let Settings { probe_interval, sweep_interval: interval, .. } = self.setup.settings;
        let backend = self.setup.backends.replicas.clone();
        let jobs = vec![
            job("prober", &volume, move |volume| Prober::new(volume, probe_interval)),
            job("view GC", &volume, ViewGc),
            job("courier", &volume, Courier),
            job("postman", &volume, Postman::new),
            job("keeper", &volume, Keeper),
            job("writeback", &volume, Writeback::new),
            job("revoker", &volume, Revoker),
            job("sweeper", &volume, move |volume| Sweeper {
                volume,
                backend: backend.clone(),
                interval,
            }),
        ];
        Hosted { volume, replication: None, jobs }
    }

    fn replicate(&self, hosted: &mut Hosted, location: &Location) {
        let (me, volume) = (self.me(), &hosted.volume);
        let mut others = BTreeSet::from_iter(location.replicas.iter().copied());
        if !others.remove(&me) {
            return;
        }
        let members = Members { me, others, founder: location.founders.contains(&me) };
        match &mut hosted.replication {
            Some(replication) => replication.set_members(members),
            None => {
                let (label, node) = (volume.name.to_string(), volume.node.clone());
                let (server, backend) =
                    (volume.server.clone(), self.setup.backends.replicas.clone());
                hosted.replication =
                    Some(Replication::start(label, node, server, backend, members));
            }
        }
    }
}

impl Handler for Host {
    fn serve(
        &self,
        from: NodeId,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>> {
        Box::pin(async move {
            match (volume, request) {
                (_, Request::Invite(Invite(lifetime)))
                    if self.setup.network.identity().is_founder() =>
                {
                    let invite = self.invite(lifetime).await;
                    invite.map(Response::Invite).map_err(|error| Refusal::Failed(error.to_string()))
                }
                (VolumeId::SYSTEM, request) => self.system.serve(from, request).await,
                (volume, request) => {
                    let volume = self.hosted(volume).ok_or(Refusal::NoReplica)?;
                    volume.map_err(Refusal::Failed)?.server.serve(from, request).await
                }
            }
        })
    }

    fn admit(&self, application: Application) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async move { self.enrol(application).await.map_err(|error| error.to_string()) })
    }
}

/// Reads the catalog whenever it changes, and has the host follow it.
struct Registrar {
    host: Weak<Host>,
    /// The last catalog read, and what the system volume held then.
    read: Option<(Vector, Arc<Catalog>)>,
}

impl Job for Registrar {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let host = self.host.upgrade().ok_or("the node has stopped")?;
        let changed = host.system.until(|_, ledger| {
            self.read.as_ref().is_none_or(|(frontier, catalog)| {
                *frontier != ledger.frontier() || catalog.ready != ledger.ready
            })
        });
        if let Ok(running) = timeout(REVIEW_INTERVAL, changed).await {
            let state = running.reader.state();
            let frontier = state.ledger.frontier();
            self.read = Some((frontier, Arc::new(blocking(move || Catalog::read(&state)).await?)));
        }
        let Some((_, catalog)) = &self.read else { return Ok(Duration::ZERO) };
        let name = host.setup.network.identity().name.clone();
        let me = Member { name, address: host.setup.address.clone() };
        if catalog.ready && catalog.nodes.get(&host.me()) != Some(&me) {
            host.record(Fact::Node(host.me(), me)).await?;
        } else {
            host.follow(catalog.clone()).await;
        }
        host.system.expire_transfers();
        Ok(Duration::ZERO)
    }
}

/// Has the metadata backends give back the space of what was deleted.
struct Reclaimer(Backends);

impl Job for Reclaimer {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let Backends { replicas, views, .. } = self.0.clone();
        blocking(move || replicas.reclaim().and_then(|()| views.reclaim())).await?;
        Ok(Duration::from_secs(10))
    }
}
