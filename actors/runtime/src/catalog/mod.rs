//! A node's copy of the catalog: reading it, changing it, and waiting for it to change.

pub(crate) mod watcher;

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    acknowledgement::{Members, has_acknowledged},
    catalog::{Catalog, CatalogChange, Fact},
    home::Home,
    message::{Call, CatalogExcerpt, FetchExcerpt, ProxiedWrite, Refusal},
    plan::Context,
    reading::{Read, Wanted},
    replica::Command,
};
use pawl_storage::{
    backend::MemoryChunks,
    body::Chunks,
    codec,
    model::{Author, Draft, EntityName, NodeId, NodeName, SectionId, Vector, VolumeId, VolumeName},
};
use tokio::{sync::watch, time::timeout};

use crate::{
    env::{self, wall_clock},
    error::{
        access::AccessError,
        admin::{AdminError, Result},
    },
    network::Transport,
    server::{Served, Server},
    tasks::threads::blocking,
    timing::within,
};

/// How long a change waits for the reachable nodes to learn of it, and how long a name that is
/// not in the catalog gets to arrive there.
const SPREAD: Duration = Duration::from_secs(1);
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);

/// How long a request for an excerpt waits for a change. Then even an older catalog is returned, since the newer may be lost.
pub(crate) const EXCERPT_WAIT: Duration = Duration::from_secs(60);

pub struct CatalogStore {
    pub network: Arc<dyn Transport>,
    /// The server of the system volume, whose files are the catalog's facts.
    pub system: Arc<Server>,
    /// The newest catalog that the watcher has read. The controller may not have applied it yet.
    pub heard: watch::Sender<Option<Arc<Catalog>>>,
    /// The catalog that the controller has last applied.
    pub applied: watch::Sender<Arc<Catalog>>,
    /// Serializes this node's changes of the catalog.
    pub administration: tokio::sync::Mutex<()>,
}

impl CatalogStore {
    pub fn new(network: Arc<dyn Transport>) -> Self {
        // The catalog's files are all inline.
        let chunks = Chunks::new(Arc::new(MemoryChunks::default()));
        let home = Home::first(network.identity().sponsor.id);
        Self {
            system: Server::new(VolumeId::SYSTEM, chunks, network.clone(), None, home),
            network,
            heard: watch::Sender::default(),
            applied: watch::Sender::default(),
            administration: tokio::sync::Mutex::default(),
        }
    }

    pub fn me(&self) -> NodeId {
        self.system.me
    }

    pub fn is_full(&self) -> bool {
        self.network.identity().is_full()
    }

    /// Fails if this node has been removed from the cluster.
    pub fn require_membership(&self) -> Result {
        if self.network.is_expelled() { Err(AccessError::Expelled.into()) } else { Ok(()) }
    }

    /// The catalog that the controller has last applied.
    pub fn current(&self) -> Arc<Catalog> {
        self.applied.borrow().clone()
    }

    /// The system volume's replicas. Full members that have called count too: a founder without its data knows no others.
    pub fn system_members(&self, catalog: &Catalog) -> Members {
        let network = &self.network;
        let identity = network.identity();
        let callers = network.links().into_iter().filter(|(_, link)| link.is_full).map(|it| it.0);
        let known = catalog.nodes.keys().copied().chain(callers).chain([identity.sponsor.id]);
        let is_member = |id| !catalog.is_restricted(id) && !network.is_barred(id);
        let others = known.filter(|&id| id != identity.id && is_member(id));
        Members::full(identity.id, others, identity.is_founder())
    }

    /// Grants `volume` to `node`, unless the node may already use it.
    pub async fn ensure_granted(&self, volume: &VolumeName, node: NodeId) -> Result {
        let grant = (volume.clone(), node);
        let is_granted = |it: &Catalog| !it.is_restricted(node) || it.grants.contains(&grant);
        if is_granted(&self.applied.borrow()) {
            return Ok(());
        }
        self.announce(Fact::Grant(volume.clone(), node).record(), is_granted).await
    }

    /// Returns the ids of the nodes `names`. Fails if the list is empty or has a node twice.
    pub async fn distinct_nodes(&self, names: &[NodeName]) -> Result<Vec<NodeId>> {
        let mut nodes = Vec::new();
        for name in names {
            nodes.push(self.node(name).await?);
        }
        let repeats = (1..nodes.len()).any(|i| nodes[..i].contains(&nodes[i]));
        if nodes.is_empty() || repeats { Err(AdminError::BadNodes) } else { Ok(nodes) }
    }

    pub async fn node(&self, name: &NodeName) -> Result<NodeId> {
        let catalog = self.catalog_with(|catalog| catalog.node_named(name).is_some()).await?;
        catalog.node_named(name).ok_or_else(|| AdminError::UnknownNode(name.clone()))
    }

    /// Answers a restricted node's request for the facts that concern it.
    pub async fn serve_excerpt(
        &self,
        node: NodeId,
        FetchExcerpt(known): FetchExcerpt,
    ) -> Served<CatalogExcerpt> {
        let changed = self.system.replica.until(|_, knowledge| {
            knowledge.holds(&known) && !known.contains(&knowledge.frontier())
        });
        timeout(EXCERPT_WAIT, changed).await.ok();
        let state = self.system.replica.running()?.reader.state();
        if !state.knowledge.ready.has(SectionId::ROOT) {
            return Err(Refusal::NotReady);
        }
        let frontier = state.knowledge.frontier();
        let facts = blocking(move || Fact::all(&state)).await?;
        Ok((frontier, Catalog::excerpt(facts, node).iter().map(codec::encode).collect()))
    }

    fn connected_full_members(&self) -> Vec<NodeId> {
        let links = self.network.links().into_iter();
        links.filter(|(_, link)| link.connected && link.is_full).map(|(id, _)| id).collect()
    }

    /// Asks the connected full members in turn, until one answers or declines. Otherwise returns the last refusal.
    pub async fn ask_full_member<C: Call + Clone>(
        &self,
        call: C,
        time_limit: Duration,
    ) -> Served<C::Reply> {
        let mut last = Refusal::Unreachable("none is connected".to_owned());
        for id in self.connected_full_members() {
            match within(time_limit, self.system.call(id, call.clone())).await {
                Err(refusal) if !matches!(refusal, Refusal::Declined(_)) => last = refusal,
                answered => return answered,
            }
        }
        Err(last)
    }

    /// Waits briefly for the catalog to meet `condition`, and returns the catalog whether or not it does.
    pub async fn catalog_with(&self, condition: impl Fn(&Catalog) -> bool) -> Result<Arc<Catalog>> {
        let mut changes = self.applied.subscribe();
        if timeout(TIMEOUT, changes.wait_for(|catalog| catalog.ready)).await.is_err() {
            return Err(AdminError::NotReady);
        }
        timeout(SPREAD, changes.wait_for(|catalog| condition(catalog))).await.ok();
        Ok(self.applied.borrow().clone())
    }

    /// Whether the catalog meets `condition`, now or after a brief wait.
    pub async fn soon_meets(&self, condition: impl Fn(&Catalog) -> bool + Copy) -> Result<bool> {
        self.catalog_with(condition).await.map(|catalog| condition(&catalog))
    }

    /// Makes `change`, waits until this node's catalog meets `is_applied`, and gives the connected nodes a
    /// moment to get it, so that a script can go on at any of them.
    pub async fn announce(
        &self,
        change: CatalogChange,
        is_applied: impl Fn(&Catalog) -> bool,
    ) -> Result {
        let written = self.amend(change).await?;
        let mut changes = self.applied.subscribe();
        let in_time = timeout(TIMEOUT, changes.wait_for(|it| is_applied(it))).await.is_ok();
        let connected = self.connected_full_members();
        let spread = self.system.replica.until(|_, knowledge| {
            connected.iter().all(|&id| has_acknowledged(knowledge, id, &written))
        });
        timeout(if self.is_full() { SPREAD } else { Duration::ZERO }, spread).await.ok();
        if in_time { Ok(()) } else { Err(AdminError::Catalog(Refusal::Late)) }
    }

    /// Writes `change`, and returns the vector of its update. A restricted node proxies the write, and gets an empty vector.
    pub async fn amend(&self, change: CatalogChange) -> Result<Vector> {
        self.require_membership()?;
        if !self.is_full() {
            let CatalogChange::Record(fact) = change else { return Err(AdminError::Restricted) };
            let write = ProxiedWrite(codec::encode(&fact));
            self.ask_full_member(write, TIMEOUT).await.map_err(AdminError::ProxiedWrite)?;
            return Ok(Vector::default());
        }
        let invalid = |error: &dyn ToString| Refusal::Failed(error.to_string());
        let record = async {
            let operation = change.operation().map_err(|error| invalid(&error))?;
            let wanted = Wanted::Paths(operation.queries());
            let read = Read { wanted, asked: Vector::default(), gc_hold: None };
            let reading = self.system.call(self.me(), read).await?;

            let node = self.network.identity().name.clone();
            let entity = EntityName::machine();
            let author = Author { node, entity: entity.clone() };
            let context =
                Context { author: &author, now: wall_clock(), seed: env::random(), owner: None };
            let changes = operation.plan(&reading.answers, &context).map_err(|e| invalid(&e))?;
            // A fact depends on all known before it: a volume, on the nodes that it names.
            let running = self.system.replica.running()?;
            let knowledge = running.reader.knowledge();
            let depends = knowledge.frontier();
            let lamport = knowledge.lamport();
            let draft = Draft { changes, depends, lamport, ..Draft::default() };
            let outcome = running.submit(Command::Write(entity, draft), None).await?;
            outcome.minted.map(|update| update.vector()).ok_or(Refusal::NotReady)
        };
        record.await.map_err(AdminError::Catalog)
    }
}
