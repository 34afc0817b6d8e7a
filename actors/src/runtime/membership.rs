//! What operators change: members, volumes and pauses.

use std::{sync::Arc, time::Duration};

use pawl_storage::{
    codec,
    model::{Author, Draft, EntityName, NodeId, NodeName, Vector, VolumeId, VolumeName},
};
use tokio::time::timeout;

use super::{
    AccessError, AdminError, Host, Volume, blocking,
    catalog::Catalog,
    fact::{Amendment, Fact},
    wall_clock,
};
use crate::protocol::{
    acknowledgement::has_acknowledged,
    message::{Call, Petition, Refusal},
    plan::Context,
    reading::{Read, Wanted},
    replica::Command,
};

/// How long a change waits for the reachable nodes to learn of it, and how long a name that is
/// not in the catalog gets to arrive there.
const SPREAD: Duration = Duration::from_secs(1);
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

/// Each takes a stream of every connection, of which there are twice as many.
const MAX_VOLUMES: usize = 1024;

type Done<T = ()> = Result<T, AdminError>;

impl Host {
    /// The volume called `name`.
    pub async fn volume(&self, name: &VolumeName) -> Done<Arc<Volume>> {
        let catalog = self.catalog_with(|catalog| catalog.volumes.contains_key(name)).await?;
        let hosted = self
            .hosted(VolumeId::of(name))
            .filter(|_| catalog.volumes.contains_key(name))
            .ok_or_else(|| match self.is_full() {
                true => AdminError::UnknownVolume(name.clone()),
                false => {
                    AdminError::NotGranted(self.setup.network.identity().name.clone(), name.clone())
                }
            })?;
        hosted.map_err(|problem| AdminError::Broken(name.clone(), problem))
    }

    /// Creates a volume with a replica on each of `nodes`, the first of which is its home.
    pub async fn create_volume(&self, name: VolumeName, nodes: &[NodeName]) -> Done {
        let replicas = self.distinct_nodes(nodes).await?;
        let _turn = self.administration.lock().await;
        if self.catalog.borrow().volumes.contains_key(&name) {
            return Err(AdminError::VolumeExists(name));
        } else if self.catalog.borrow().volumes.len() >= MAX_VOLUMES {
            return Err(AdminError::TooMany(MAX_VOLUMES, "volumes"));
        }
        for &node in &replicas {
            self.see_granted(&name, node).await?;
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

    /// Lets the restricted `node` use `volume`, or ends that.
    pub async fn grant(&self, volume: VolumeName, node: &NodeName, grant: bool) -> Done {
        let (id, roster) = (self.node(node).await?, self.volume(&volume).await?.roster());
        if !self.catalog.borrow().is_restricted(id) {
            return Err(AdminError::FullMember(node.clone()));
        } else if grant {
            return self.see_granted(&volume, id).await;
        } else if roster.0.contains_key(&id) {
            return Err(AdminError::HasReplica(node.clone(), volume));
        }
        let key = (volume.clone(), id);
        if !self.catalog_with(|catalog| catalog.grants.contains(&key)).await?.grants.contains(&key)
        {
            return Err(AdminError::NotGranted(node.clone(), volume));
        }
        self.announce(Fact::Grant(volume, id).retract(), |catalog| !catalog.grants.contains(&key))
            .await
    }

    /// Sees that `node` may use `volume`.
    pub(super) async fn see_granted(&self, volume: &VolumeName, node: NodeId) -> Done {
        let is_granted = |catalog: &Catalog| {
            !catalog.is_restricted(node) || catalog.grants.contains(&(volume.clone(), node))
        };
        if is_granted(&self.catalog.borrow()) {
            return Ok(());
        }
        self.announce(Fact::Grant(volume.clone(), node).record(), is_granted).await
    }

    /// Asks each full member that is connected, until one has answered or said no.
    pub(super) async fn ask_full_member<C: Call + Clone>(
        &self,
        call: C,
        patience: Duration,
    ) -> Result<C::Reply, Refusal> {
        let mut last = Refusal::Unreachable("none is connected".to_owned());
        for (id, _) in self
            .setup
            .network
            .links()
            .into_iter()
            .filter(|(_, link)| link.connected && link.is_full)
        {
            match timeout(patience, self.system.call(id, call.clone()))
                .await
                .unwrap_or(Err(Refusal::Late))
            {
                Err(refusal) if !matches!(refusal, Refusal::Declined(_)) => last = refusal,
                answered => return answered,
            }
        }
        Err(last)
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
        let connected =
            || links.iter().filter(|(_, link)| link.connected && link.is_full).map(|(&id, _)| id);
        let spread = self
            .system
            .until(|_, ledger| connected().all(|id| has_acknowledged(ledger, id, &written)));
        timeout(if self.is_full() { SPREAD } else { Duration::ZERO }, spread).await.ok();
        if followed { Ok(()) } else { Err(AdminError::Catalog(Refusal::Late)) }
    }

    pub(super) async fn amend(&self, change: Amendment) -> Done<Vector> {
        match change {
            _ if self.setup.network.is_expelled() => return Err(AccessError::Expelled.into()),
            _ if self.is_full() => {}
            Amendment::Record(fact) => {
                let petition = self.ask_full_member(Petition(codec::encode(&fact)), TIMEOUT);
                return petition.await.map(|()| Vector::default()).map_err(AdminError::Petition);
            }
            Amendment::Retract(_) => return Err(AdminError::Restricted),
        }
        let invalid = |error: &dyn ToString| Refusal::Failed(error.to_string());
        let record = async {
            let operation = change.operation().map_err(|error| invalid(&error))?;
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
