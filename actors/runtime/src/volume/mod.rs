//! A volume, as the users of one node reach it. It owns the parts below, none of which refers back to it, and its own
//! methods are the commands.

pub(crate) mod check;
mod conditional;
pub(crate) mod conflicts;
mod files;
pub(crate) mod history;
pub(crate) mod single_copies;
mod sync;
mod views;

use std::{path::PathBuf, sync::Arc};

use pawl_protocol::{
    catalog::Catalog,
    client::Client,
    home::Home,
    membership::{Membership, ReplicaScope},
    message::{Request, Response},
    seed::Seed,
    switching::Selector,
};
use pawl_storage::{
    Result,
    backend::{Durability, GroupCommit},
    body::Chunks,
    model::{Interest, NodeId, NodeName, VolumeId, VolumeName},
    table::{Space, Tables},
};
use tokio::sync::watch;

use self::{conflicts::ConflictCounter, single_copies::SingleCopyClock};
use crate::{
    ancestors::Ancestors,
    bodies::{pins::Pins, read_leases::ReadLeases},
    caches::{Caches, FileCache},
    client::ClientStore,
    entitlement::Entitlement,
    env,
    freshness::FreshnessPoller,
    locking::{LockManager, startup::Startup},
    loss_recovery::Losses,
    mediator::{Mediator, journal::JournalStore},
    outbox::delivery::Delivery,
    prober::ProbeReport,
    role::LocalRole,
    room::DiskRoom,
    router::Router,
    server::{Served, Server, pauses::Pauses},
    sessions::Sessions,
    setup::Setup,
    sharing::SharedEntities,
    tasks::{
        locks::Locks,
        notifier::{Notifier, Notifiers},
    },
    transactions::Transactions,
};

/// A volume on one node.
pub struct Volume {
    /// Whether this node may still serve it.
    pub entitlement: Arc<Entitlement>,
    /// Its sessions that travel in tokens.
    pub sessions: Sessions,
    /// Its pins.
    pub pins: Arc<Pins>,
    /// Its locks.
    pub locks: Arc<LockManager>,
    /// Its transactions.
    pub transactions: Arc<Transactions>,
    /// The room for its writes.
    pub room: Arc<DiskRoom>,
    pub(crate) name: VolumeName,
    pub(crate) node: NodeName,
    pub(crate) mediator: Arc<Mediator>,
    pub(crate) server: Arc<Server>,
    pub(crate) router: Arc<Router>,
    pub(crate) client: Arc<ClientStore>,
    pub(crate) caches: Arc<Caches>,
    pub(crate) read_leases: Arc<ReadLeases>,
    pub(crate) losses: Arc<Losses>,
    pub(crate) role: Arc<LocalRole>,
    pub(crate) probe_report: watch::Sender<ProbeReport>,
    pub(crate) single_copies: SingleCopyClock,
    pub(crate) conflict_counter: ConflictCounter,
    /// Where damaged metadata is set aside.
    quarantine: Option<PathBuf>,
}

/// What the volumes of one node share.
#[derive(Clone)]
pub(crate) struct NodeParts {
    pub setup: Arc<Setup>,
    pub pauses: Arc<Pauses>,
    /// The queue of commits to the store of views and outboxes.
    pub commits: Arc<GroupCommit>,
    pub catalog: watch::Receiver<Arc<Catalog>>,
    /// Notified when a transaction may be waiting to be resolved.
    pub invalidated: Arc<Notifier>,
}

impl Volume {
    /// Its name.
    pub fn name(&self) -> &VolumeName {
        &self.name
    }

    /// The cache that its mounts share, until the node has stopped.
    pub fn file_cache(&self) -> Option<Arc<dyn FileCache>> {
        self.caches.get()
    }

    /// Loads this node's views and outbox of the volume, and puts its parts together. It blocks.
    pub(crate) fn load(shared: &NodeParts, name: VolumeName, home: Home) -> Result<Self> {
        let Setup { network, backends, settings, metrics, .. } = &*shared.setup;
        let id = VolumeId::of(&name);
        let me = network.identity().id;
        let node = network.identity().name.clone();
        let chunks = Chunks::new((backends.chunks)(id)?);
        let stored = (backends.views.snapshot(), &chunks);
        let seed = Seed::new(env::random());
        let client = Client::load(id, (me, node.clone()), stored, settings.limits, seed)?;
        let server =
            Server::new(id, chunks.clone(), network.clone(), Some(shared.pauses.clone()), home);
        server.replica.expect_write_behind(&client.outbox().write_behind());

        let notifiers = Arc::<Notifiers>::default();
        let selector = Selector::new(me, settings.switching_factor);
        let router =
            Arc::new(Router::new(name.clone(), server.clone(), selector, network, metrics));
        let client = Arc::new(ClientStore::new(client, shared.commits.clone(), notifiers.clone()));
        let delivery = Arc::new(Delivery::new(server.clone(), router.clone(), client.clone()));
        let sharing = Arc::new(SharedEntities::new(server.clone(), client.clone()));
        let mediator = Arc::new(Mediator {
            name: name.clone(),
            node: node.clone(),
            server: server.clone(),
            router: router.clone(),
            client: client.clone(),
            freshness: Arc::new(FreshnessPoller::new(server.clone(), router.clone())),
            ancestors: Arc::new(Ancestors {
                server: server.clone(),
                router: router.clone(),
                client: client.clone(),
                sharing: sharing.clone(),
            }),
            sharing,
            caches: Arc::new(Caches::new(delivery.clone())),
            delivery,
            room: Arc::new(DiskRoom::new(backends.views.clone(), chunks.clone())),
            notifiers: notifiers.clone(),
            journal: JournalStore::new(node.clone(), client.clone(), chunks),
            refusals: metrics.of_volume(&name).refusals,
            paths: Locks::default(),
        });
        let role = Arc::<LocalRole>::default();
        let startup = Startup::load(&Tables::new(id, Space::Client, backends.views.snapshot()))?;
        let resuming = shared.setup.resuming.clone();
        let locks = LockManager::new(mediator.clone(), shared.catalog.clone(), resuming, startup);
        let read_leases =
            ReadLeases::new(server.clone(), router.clone(), client.clone(), notifiers);
        Ok(Self {
            entitlement: Arc::new(Entitlement::new(name.clone(), network.clone())),
            sessions: Sessions::new(mediator.clone()),
            locks: Arc::new(locks),
            pins: Arc::new(Pins::new(mediator.clone(), role.clone())),
            transactions: Arc::new(Transactions::new(mediator.clone(), shared.invalidated.clone())),
            room: mediator.room.clone(),
            caches: mediator.caches.clone(),
            read_leases: Arc::new(read_leases),
            losses: Arc::new(Losses::new(mediator.clone(), shared.catalog.clone())),
            name,
            node,
            mediator,
            server,
            router,
            client,
            role,
            probe_report: watch::Sender::default(),
            single_copies: SingleCopyClock::default(),
            conflict_counter: ConflictCounter::default(),
            quarantine: backends.quarantine.clone(),
        })
    }

    /// Applies the catalog's list of the volume's replicas, and of what each holds.
    pub(crate) fn set_replicas(&self, replicas: Vec<(NodeId, NodeName)>, membership: Membership) {
        let is_reshaped = *self.router.membership() != membership;
        if is_reshaped {
            let update = |client: &mut Client| client.set_membership(membership.clone());
            _ = self.client.change(Durability::Buffered, update);
        }
        let nodes_changed = self.router.set_replicas(replicas, membership);
        if is_reshaped {
            self.mediator.freshness.reset();
            self.mediator.notifiers.pin_prefetcher.notify();
            self.mediator.notifiers.redelivery.notify();
        }
        if is_reshaped || nodes_changed {
            self.mediator.notifiers.replicas_changed.send();
        }
    }

    /// Answers the node `from`, which may be this one.
    pub(crate) async fn serve(&self, from: NodeId, request: Request) -> Served<Response> {
        let Mediator { sharing, freshness, .. } = &*self.mediator;
        match request {
            Request::Share(share) => sharing.serve_share(share).await.map(Response::Share),
            Request::LockCall(call) => {
                Box::pin(self.locks.serve(from, call)).await.map(Response::LockCall)
            }
            Request::Retain(retain) => self.read_leases.retain(retain).await.map(Response::Retain),
            Request::HolderPoll(poll) => self.losses.report(&poll).map(Response::HolderPoll),
            Request::FreshnessPoll(it) => freshness.serve(it).await.map(Response::FreshnessPoll),
            Request::Scrub(scrub) => {
                let mut step = self.server.scrub(scrub).await?;
                if step.next.is_none() {
                    step.loss = self.sole_loss();
                }
                Ok(Response::Scrub(step))
            }
            request => self.server.serve(from, request).await,
        }
    }

    /// Describes what was lost with this node's metadata. Returns `None` if nothing was, or another full replica exists.
    pub(crate) fn sole_loss(&self) -> Option<String> {
        let name = &self.name;
        let running = self.server.replica.running().ok()?;
        let members = &running.notice.members;
        let knowledge = running.reader.knowledge();
        let has_other_full = members.others.0.values().any(|it| *it == ReplicaScope::FULL);
        if members.scope != ReplicaScope::FULL || has_other_full {
            None
        } else if knowledge.is_salvaged && knowledge.ready != Interest::All {
            Some(format!("the only full replica of {name} could not be read; restore a backup"))
        } else {
            self.quarantine.as_ref().filter(|path| path.exists()).map(|path| format!(
                "{name} has no other full replica, so its last writes may be only in the metadata that was set aside, or in a backup; delete {path:?} to go on without them"
            ))
        }
    }
}
