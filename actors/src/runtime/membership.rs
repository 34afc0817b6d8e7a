//! What operators change: members, volumes and pauses.

use std::{sync::Arc, time::Duration};

use pawl_storage::model::{
    Author, Draft, EntityName, NodeId, NodeName, Vector, VolumeId, VolumeName,
};
use tokio::time::timeout;

use super::{
    AdminError, Host, Volume, blocking,
    catalog::{Amendment, Catalog, Fact, Member},
    wall_clock,
};
use crate::{
    protocol::{
        acknowledgement::has_acknowledged,
        message::{Invite, Refusal},
        plan::Context,
        reading::{Read, Wanted},
        replica::Command,
    },
    transport::Application,
};

/// How long a change waits for the reachable nodes to learn of it, and how long a name that is
/// not in the catalog gets to arrive there.
const SPREAD: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);

type Done<T = ()> = Result<T, AdminError>;

impl Host {
    /// The volume called `name`.
    pub async fn volume(&self, name: &VolumeName) -> Done<Arc<Volume>> {
        self.catalog_with(|catalog| catalog.volumes.contains_key(name)).await?;
        let hosted = self.hosted(VolumeId::of(name));
        let hosted = hosted.ok_or_else(|| AdminError::UnknownVolume(name.clone()))?;
        hosted.map_err(|problem| AdminError::Broken(name.clone(), problem))
    }

    /// Creates a volume with a replica on each of `nodes`, the first of which is its home.
    pub async fn create_volume(&self, name: VolumeName, nodes: &[NodeName]) -> Done {
        let replicas = self.distinct_nodes(nodes).await?;
        let _turn = self.administration.lock().await;
        if self.catalog.borrow().volumes.contains_key(&name) {
            return Err(AdminError::VolumeExists(name));
        }
        let fact = Fact::Volume(name.clone(), replicas);
        self.announce(fact.record(), |catalog| catalog.volumes.contains_key(&name)).await
    }

    /// Stops or restarts reconciliation of every volume with `peer`, in both directions.
    pub async fn pause(&self, peer: &NodeName, pause: bool) -> Done {
        let (pauses, id) = (self.pauses.clone(), self.node(peer).await?);
        if id == self.me() {
            return Err(AdminError::OwnName(peer.clone()));
        }
        Ok(blocking(move || pauses.set(id, pause)).await?)
    }

    /// A token with which one node can join within `lifetime`.
    pub async fn invite(&self, lifetime: Duration) -> Done<String> {
        let identity = self.setup.network.identity().clone();
        if !identity.is_founder() {
            let call = timeout(TIMEOUT, self.system.call(identity.founder.id, Invite(lifetime)));
            return call.await.unwrap_or(Err(Refusal::Late)).map_err(AdminError::Founder);
        }
        let (invites, address) = (self.setup.invites.clone(), self.setup.address.clone());
        Ok(blocking(move || invites.issue(&identity, address, lifetime)).await?.to_string())
    }

    pub(super) async fn enrol(&self, application: Application) -> Done {
        let Application { secret, name, address, key } = application;
        let (id, invites) = (key.node_id(), self.setup.invites.clone());
        let _turn = self.administration.lock().await;
        let invites = blocking(move || invites.check(&secret, id).map(|()| invites)).await?;
        if self.catalog_with(|_| true).await?.node_named(&name).is_some_and(|other| other != id) {
            return Err(AdminError::NodeExists(name));
        }
        blocking(move || invites.spend(&secret, id)).await?;
        let member = Member { name, address };
        let fact = Fact::Node(id, member.clone());
        self.announce(fact.record(), |catalog| catalog.nodes.get(&id) == Some(&member)).await
    }

    /// The ids of `names`, of which there must be some, and none twice.
    pub(super) async fn distinct_nodes(&self, names: &[NodeName]) -> Done<Vec<NodeId>> {
        let mut nodes = Vec::new();
        for name in names {
            nodes.push(self.node(name).await?);
        }
        let repeats = (1..nodes.len()).any(|i| nodes[..i].contains(&nodes[i]));
        if nodes.is_empty() || repeats { Err(AdminError::BadNodes) } else { Ok(nodes) }
    }

    pub(super) async fn node(&self, name: &NodeName) -> Done<NodeId> {
        let catalog = self.catalog_with(|catalog| catalog.node_named(name).is_some()).await?;
        catalog.node_named(name).ok_or_else(|| AdminError::UnknownNode(name.clone()))
    }

    /// The catalog, after giving it a moment to meet `condition`.
    pub(super) async fn catalog_with(
        &self,
        condition: impl Fn(&Catalog) -> bool,
    ) -> Done<Arc<Catalog>> {
        let mut changes = self.catalog.subscribe();
        if timeout(TIMEOUT, changes.wait_for(|catalog| catalog.ready)).await.is_err() {
            return Err(AdminError::NotReady);
        }
        timeout(SPREAD, changes.wait_for(|catalog| condition(catalog))).await.ok();
        Ok(self.catalog.borrow().clone())
    }

    /// Makes `change`, waits until this node has acted on it, and gives the connected nodes a
    /// moment to get it, so that a script can go on at any of them.
    pub(super) async fn announce(
        &self,
        change: Amendment,
        acted: impl Fn(&Catalog) -> bool,
    ) -> Done {
        let written = self.amend(change).await?;
        let mut changes = self.catalog.subscribe();
        let followed = timeout(TIMEOUT, changes.wait_for(|catalog| acted(catalog))).await.is_ok();
        let links = self.setup.network.links();
        let connected = || links.iter().filter(|(_, link)| link.connected).map(|(&id, _)| id);
        let spread = self
            .system
            .until(|_, ledger| connected().all(|id| has_acknowledged(ledger, id, &written)));
        timeout(SPREAD, spread).await.ok();
        if followed { Ok(()) } else { Err(AdminError::Catalog(Refusal::Late)) }
    }

    pub(super) async fn amend(&self, change: Amendment) -> Done<Vector> {
        let invalid = |error: &dyn ToString| Refusal::Failed(error.to_string());
        let record = async {
            let operation = change.map_err(|error| invalid(&error))?;
            let wanted = Wanted::Paths(operation.queries());
            let read = Read { wanted, asked: Vector::default(), horizon: None };
            let reading = self.system.call(self.me(), read).await?;

            let (node, entity) =
                (self.setup.network.identity().name.clone(), EntityName::machine());
            let author = Author { node, entity: entity.clone() };
            let context = Context { author: &author, now: wall_clock(), seed: rand::random() };
            let changes = operation.plan(&reading.answers, &context).map_err(|e| invalid(&e))?;
            // A fact depends on all known before it: a volume, on the nodes that it names.
            let running = self.system.running()?;
            let ledger = running.reader.ledger();
            let draft = Draft {
                changes,
                depends: ledger.frontier(),
                lamport: ledger.lamport(),
                ..Draft::default()
            };
            let outcome = running.submit(Command::Write(entity, draft), None).await?;
            outcome.minted.map(|update| update.vector()).ok_or(Refusal::NotReady)
        };
        record.await.map_err(AdminError::Catalog)
    }
}
