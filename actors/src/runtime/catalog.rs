//! Members, addresses and volume locations (thesis §3.3).
//!
//! They are small files in the root of the system volume, of which every node has a replica. Each
//! fact is a file of its own, so concurrent changes merge as files do.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result, codec,
    model::{
        Attributes, Content, EntityName, Entry, Kind, NodeId, NodeName, ObjectId, Path, PathError,
        VolumeName,
    },
    replica::State,
};
use serde::{Deserialize, Serialize};

use super::{Bearer, BearerId};
use crate::protocol::plan::{Operation, Removable};

/// One file of the system volume.
#[derive(Debug, Serialize, Deserialize)]
pub enum Fact {
    /// A member of the cluster.
    Node(NodeId, Member),
    /// A volume, with the replicas it was created on. The first is its home.
    Volume(VolumeName, Vec<NodeId>),
    /// A replica that was added later.
    Replica(VolumeName, NodeId),
    /// A token for HTTP.
    Bearer(Bearer),
    /// An entity that these nodes share in a volume. The first is its coordinator.
    Shared(VolumeName, EntityName, Vec<NodeId>),
    /// A graft point. Its own volume says where it is; this is for finding cycles.
    Graft(Graft),
}

/// One volume inside another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Graft {
    pub outer: VolumeName,
    pub inner: VolumeName,
    pub point: ObjectId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: NodeName,
    pub address: String,
}

/// Where one volume is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// The nodes with a replica, the home first.
    pub replicas: Vec<NodeId>,
    /// Those of them that it was created on.
    pub founders: BTreeSet<NodeId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    /// Whether this node has heard from the cluster at all.
    pub ready: bool,
    pub nodes: BTreeMap<NodeId, Member>,
    pub volumes: BTreeMap<VolumeName, Location>,
    pub bearers: BTreeMap<BearerId, Bearer>,
    pub shared: BTreeMap<(VolumeName, EntityName), Vec<NodeId>>,
    pub grafts: BTreeSet<Graft>,
}

impl Fact {
    fn path(&self) -> Result<Path, PathError> {
        Path::parse(match self {
            Self::Node(id, _) => format!("node {id}"),
            Self::Volume(name, _) => format!("volume {name}"),
            Self::Replica(name, id) => format!("volume {name} {id}"),
            Self::Bearer(bearer) => format!("bearer {}", bearer.id()),
            Self::Shared(name, entity, _) => format!("shared {name} {entity}"),
            Self::Graft(graft) => format!("graft {}", graft.point),
        })
    }

    /// The operation that records it.
    pub fn record(&self) -> Amendment {
        Ok(Operation::Put(
            self.path()?,
            Kind::File,
            Content::Inline(codec::encode(self)),
            Attributes::default(),
        ))
    }

    /// The operation that takes it back.
    pub fn retract(&self) -> Amendment {
        Ok(Operation::Remove(self.path()?.into(), Removable::File))
    }
}

/// A change of the catalog.
pub type Amendment = Result<Operation, PathError>;

impl Catalog {
    pub fn read(state: &State) -> Result<Self> {
        let mut catalog = Self { ready: state.ledger.ready, ..Self::default() };
        for entry in state.entries(&[ObjectId::ROOT]) {
            // Winners come first. So a node's newest address counts, and a volume that two sides
            // of a partition both created is on the replicas of both.
            for item in Entry::items(&entry?) {
                if let Some(Content::Inline(bytes)) = item.content {
                    let fact = codec::decode::<Fact>(&bytes)?;
                    // An entity has one coordinator. A loser must not take over when the winner is retracted.
                    if !matches!(fact, Fact::Shared(..)) || fact.path() == Ok(item.name.into()) {
                        catalog.add(fact);
                    }
                }
            }
        }
        Ok(catalog)
    }

    fn add(&mut self, fact: Fact) {
        let (name, nodes, founding) = match fact {
            Fact::Node(id, member) => {
                self.nodes.entry(id).or_insert(member);
                return;
            }
            Fact::Bearer(bearer) => return drop(self.bearers.insert(bearer.id(), bearer)),
            Fact::Shared(name, entity, nodes) => {
                return drop(self.shared.insert((name, entity), nodes));
            }
            Fact::Graft(graft) => {
                self.grafts.insert(graft);
                return;
            }
            Fact::Volume(name, nodes) => (name, nodes, true),
            Fact::Replica(name, node) => (name, vec![node], false),
        };
        let location = self.volumes.entry(name).or_default();
        for node in nodes {
            location.founders.extend(founding.then_some(node));
            if !location.replicas.contains(&node) {
                location.replicas.push(node);
            }
        }
    }

    pub fn node_named(&self, name: &NodeName) -> Option<NodeId> {
        self.nodes.iter().find(|(_, member)| member.name == *name).map(|(&id, _)| id)
    }

    /// `nodes`, with their names.
    pub fn named(&self, nodes: &[NodeId]) -> Vec<(NodeId, NodeName)> {
        nodes.iter().filter_map(|id| Some((*id, self.nodes.get(id)?.name.clone()))).collect()
    }

    /// The entities of `volume` that `node` shares, each with all its nodes.
    pub fn shared_at(
        &self,
        volume: &VolumeName,
        node: NodeId,
    ) -> BTreeMap<EntityName, Vec<(NodeId, NodeName)>> {
        let here =
            self.shared.iter().filter(|((name, _), nodes)| name == volume && nodes.contains(&node));
        here.map(|((_, entity), nodes)| (entity.clone(), self.named(nodes))).collect()
    }

    /// The grafts in `volume`.
    pub fn grafts_in(&self, volume: &VolumeName) -> impl Iterator<Item = &Graft> {
        self.grafts.iter().filter(move |graft| graft.outer == *volume)
    }

    /// Whether `inner` is `outer`, or appears somewhere inside it.
    pub fn encloses(&self, outer: &VolumeName, inner: &VolumeName) -> bool {
        let (mut pending, mut reached) = (vec![outer], BTreeSet::new());
        while let Some(volume) = pending.pop() {
            if reached.insert(volume) {
                pending.extend(self.grafts_in(volume).map(|graft| &graft.inner));
            }
        }
        reached.contains(inner)
    }
}
