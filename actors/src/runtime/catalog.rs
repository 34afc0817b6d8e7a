//! Members, addresses and volume locations (thesis §3.3).
//!
//! They are small files in the root of the system volume, of which every node has a replica. Each
//! fact is a file of its own, so concurrent changes merge as files do.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result, codec,
    model::{
        Attributes, Content, Entry, Kind, NodeId, NodeName, ObjectId, Path, PathError, VolumeName,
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
}

impl Fact {
    fn path(&self) -> Result<Path, PathError> {
        Path::parse(match self {
            Self::Node(id, _) => format!("node {id}"),
            Self::Volume(name, _) => format!("volume {name}"),
            Self::Replica(name, id) => format!("volume {name} {id}"),
            Self::Bearer(bearer) => format!("bearer {}", bearer.id()),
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
                    catalog.add(codec::decode(&bytes)?);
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

    /// The volume's replicas with their names, the home first.
    pub fn replicas(&self, location: &Location) -> Vec<(NodeId, NodeName)> {
        let named = |id: &NodeId| Some((*id, self.nodes.get(id)?.name.clone()));
        location.replicas.iter().filter_map(named).collect()
    }
}
