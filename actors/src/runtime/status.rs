//! What a node knows of itself and its cluster. These are also the shapes of the JSON listings.

use std::collections::BTreeSet;

use pawl_storage::{
    model::{EntityName, NodeName, VolumeId, VolumeName},
    replica::State,
};
use serde::{Deserialize, Serialize};

use super::{Host, Volume, blocking, catalog::Catalog, supervisor::Supervised};
use crate::protocol::{acknowledgement::has_acknowledged, horizon, switching::Switch, view::View};

/// One node's view of everything.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Its name.
    pub name: NodeName,
    /// Whether it knows its cluster, and serves.
    pub ready: bool,
    /// What is wrong with it.
    pub problems: Vec<String>,
    /// Every node, itself included, by name.
    pub nodes: Vec<PeerStatus>,
    /// Every volume, by name.
    pub volumes: Vec<VolumeStatus>,
    /// Its mounts, by path.
    pub mounts: Vec<MountStatus>,
}

/// A place where a volume is mounted, or should be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MountStatus {
    /// The mount point.
    pub path: String,
    /// The volume.
    pub volume: VolumeName,
    /// The entity.
    pub entity: EntityName,
    /// Why it is not mounted.
    pub error: Option<String>,
}

/// A member of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    /// Its name.
    pub name: NodeName,
    /// Its id.
    pub id: String,
    /// Where it is dialled.
    pub address: String,
    /// Whether it is the node that reports.
    pub local: bool,
    /// Whether it can be reached.
    pub connected: bool,
    /// Whether this node has paused reconciliation with it.
    pub paused: bool,
    /// Why it cannot be reached.
    pub error: Option<String>,
    /// UDP payload received from it since this node started.
    pub received_bytes: u64,
    /// Requests sent to it since then.
    pub requests: u64,
}

/// A volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeStatus {
    /// Its name.
    pub name: VolumeName,
    /// Its replicas, the home first.
    pub replicas: Vec<ReplicaStatus>,
    /// Why this node last moved from one to another.
    pub last_switch: Option<SwitchStatus>,
    /// This node's own replica, if it has one that is open.
    pub local: Option<StoreStatus>,
    /// The volumes that are grafted into it.
    pub grafts: Vec<VolumeName>,
    /// The views on this node.
    pub views: Vec<ViewStatus>,
    /// The number of updates in this node's outbox.
    pub outbox: usize,
}

/// A move from one replica to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SwitchStatus {
    /// The replica that was left.
    pub from: NodeName,
    /// Why.
    pub reason: Switch,
    /// When.
    pub seconds_ago: f64,
}

/// A replica, as one node sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// The node that has it.
    pub node: NodeName,
    /// Whether it serves.
    pub up: bool,
    /// Whether accesses go to it.
    pub selected: bool,
    /// The smoothed time of a small read.
    pub availability_seconds: Option<f64>,
    /// How long it has been missing something that this node has.
    pub lag_seconds: f64,
}

/// The contents of a node's own replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreStatus {
    /// Whether it has caught up.
    pub ready: bool,
    /// The number of paths in conflict.
    pub conflicts: usize,
    /// Deleted objects and names that are not collected yet.
    pub tombstones: u64,
    /// Updates that are not stable yet.
    pub log: u64,
    /// The members that have not acknowledged everything, and the clients with a horizon.
    pub collection_waits_for: Vec<NodeName>,
}

/// One entity's view of a volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ViewStatus {
    /// The volume.
    pub volume: VolumeName,
    /// The entity.
    pub entity: EntityName,
    /// The number of entries.
    pub entries: usize,
    /// Whether some have been folded together for lack of room.
    pub overflowed: bool,
    /// The number of dots in the floor.
    pub floor: usize,
    /// The replicas that the entries were seen at.
    pub seen_at: Vec<NodeName>,
    /// The number of names at which it has fixed a version.
    pub fixed: usize,
    /// The nodes that share the entity, the coordinator first.
    pub shared_by: Vec<NodeName>,
}

impl Host {
    /// Says what the node's status should list as its mounts.
    pub fn report_mounts(&self, mounts: Vec<MountStatus>) {
        *self.mounts.lock() = mounts;
    }

    /// The state of the node.
    pub async fn status(&self) -> NodeStatus {
        let catalog = self.catalog.borrow().clone();
        let mut problems = self.problems();
        let mut volumes = Vec::new();
        for name in catalog.volumes.keys() {
            match self.hosted(VolumeId::of(name)) {
                Some(Ok(volume)) => {
                    let (mut status, catalog) = (volume.status(), catalog.clone());
                    status.grafts =
                        catalog.grafts_in(name).map(|graft| graft.inner.clone()).collect();
                    if let stuck @ 1.. = volume.mounts.stuck_files() {
                        problems.push(format!("the last writes to {stuck} files of {name} are not stored yet; the log says why"));
                    }
                    match blocking(move || volume.store_status(&catalog)).await {
                        Ok(local) => status.local = local,
                        Err(error) => problems.push(format!("cannot read {name}: {error}")),
                    }
                    volumes.push(status);
                }
                Some(Err(error)) => problems.push(format!("cannot open {name}: {error}")),
                None => {}
            }
        }
        let name = self.setup.network.identity().name.clone();
        let mounts = self.mounts.lock().clone();
        problems.extend(mounts.iter().filter_map(|mount| mount.error.clone()));
        NodeStatus {
            name,
            ready: catalog.ready,
            problems,
            nodes: self.peers(&catalog),
            volumes,
            mounts,
        }
    }

    fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        if !self.is_ready() {
            let founder = &self.setup.network.identity().founder;
            let link = self.setup.network.links().remove(&founder.id).unwrap_or_default();
            let cause = link.failure.map(|cause| format!(": {cause}")).unwrap_or_default();
            problems
                .push(format!("has not heard from its cluster at {} yet{cause}", founder.address));
        }
        let actors = self.actors.lock();
        let volumes = || actors.volumes.values().flatten();
        let replications = volumes().flat_map(|hosted| &hosted.replication).chain(&actors.system);
        problems.extend(replications.flat_map(|replication| replication.problems()));
        let jobs = volumes().flat_map(|hosted| &hosted.jobs).chain(&actors.jobs);
        problems.extend(jobs.filter_map(Supervised::problem));
        problems
    }

    fn peers(&self, catalog: &Catalog) -> Vec<PeerStatus> {
        let mut links = self.setup.network.links();
        let mut peers = Vec::from_iter(catalog.nodes.iter().map(|(&id, member)| {
            let (link, local) = (links.remove(&id).unwrap_or_default(), id == self.me());
            PeerStatus {
                name: member.name.clone(),
                id: id.to_string(),
                address: member.address.clone(),
                local,
                connected: link.connected || local,
                paused: self.pauses.contains(id),
                error: link.failure,
                received_bytes: link.received_bytes,
                requests: link.requests,
            }
        }));
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        peers
    }
}

impl Volume {
    fn status(&self) -> VolumeStatus {
        let members = self.replicas.lock().clone();
        let replicas = members.iter().map(|(id, node)| {
            let selector = self.selector.lock();
            let estimate = selector.estimate(*id);
            ReplicaStatus {
                node: node.clone(),
                up: estimate.up == Some(true),
                selected: selector.selected() == Some(*id) && !estimate.is_down(),
                availability_seconds: estimate.availability().map(|time| time.as_secs_f64()),
                lag_seconds: self.lags.lock().get(id).map_or(0.0, |lag| lag.as_secs_f64()),
            }
        });
        let replicas = replicas.collect();
        let last_switch = self.last_switch.lock().and_then(|(left, reason, at)| {
            let (_, from) = members.iter().find(|(id, _)| *id == left)?;
            Some(SwitchStatus {
                from: from.clone(),
                reason,
                seconds_ago: at.elapsed().as_secs_f64(),
            })
        });
        let (shared, unseen) = (self.shared.lock().clone(), View::default());
        self.client(|client| {
            let entities = BTreeSet::from_iter(client.views().keys().chain(shared.keys()));
            let views = entities.into_iter().map(|entity| {
                let view = client.views().get(entity).unwrap_or(&unseen);
                let seen_at = view.replicas();
                let seen_at = members.iter().filter(|(id, _)| seen_at.contains(id));
                ViewStatus {
                    volume: self.name.clone(),
                    entity: entity.clone(),
                    entries: view.len(),
                    overflowed: view.has_overflowed(),
                    floor: view.floor().len(),
                    fixed: client.fixed().count(entity),
                    shared_by: shared
                        .get(entity)
                        .into_iter()
                        .flatten()
                        .map(|(_, name)| name.clone())
                        .collect(),
                    seen_at: seen_at.map(|(_, name)| name.clone()).collect(),
                }
            });
            let (views, outbox) = (views.collect(), client.outbox().len());
            VolumeStatus {
                name: self.name.clone(),
                replicas,
                last_switch,
                local: None,
                grafts: Vec::new(),
                views,
                outbox,
            }
        })
    }

    fn store_status(&self, catalog: &Catalog) -> pawl_storage::Result<Option<StoreStatus>> {
        let Ok(running) = self.server.running() else { return Ok(None) };
        let state = running.reader.state();
        let (ledger, counts, horizons) = (&state.ledger, state.ledger.counts(), state.horizons()?);
        let holds_back = |id| {
            let is_member = running.news.members.others.contains(&id);
            (is_member && counts.log > 0 && !has_acknowledged(ledger, id, ledger.recent()))
                || horizons.iter().any(|name| horizon::belongs_to(name, id))
        };
        let waited_for = catalog.nodes.iter().filter(|(id, _)| holds_back(**id));
        let mut collection_waits_for =
            Vec::from_iter(waited_for.map(|(_, node)| node.name.clone()));
        collection_waits_for.sort();
        Ok(Some(StoreStatus {
            ready: ledger.ready,
            conflicts: self.count_conflicts(&state)?,
            tombstones: counts.graves + counts.vacancies,
            log: counts.log,
            collection_waits_for,
        }))
    }

    /// Counting walks merged directories, so it is done again only when the replica has changed.
    fn count_conflicts(&self, state: &State) -> pawl_storage::Result<usize> {
        let (counted_at, count) = &mut *self.conflict_count.lock();
        if *counted_at != state.ledger.frontier() {
            (*count, *counted_at) = (state.conflicts()?.len(), state.ledger.frontier());
        }
        Ok(*count)
    }
}
