//! The facts that make up the catalog. Each is a small file in the root of the system volume.

use std::collections::BTreeSet;

use pawl_storage::{
    Result, codec,
    model::{
        Attributes, Content, EntityName, Entry, Kind, NodeId, NodeName, ObjectId, Path, PathError,
        VolumeName,
    },
    replica::State,
};
use serde::{Deserialize, Serialize};

use super::Bearer;
use crate::{
    home::Home,
    locks::LockPolicy,
    membership::ReplicaScope,
    plan::{Operation, Removable},
    sections::Section,
};

/// One file of the system volume.
///
/// A release skips the facts that it cannot read. So a variant never changes: a new variant goes last,
/// under a new file name, and must be safe to ignore.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fact {
    /// A member of the cluster.
    Node(NodeId, Member),
    /// A volume, with the replicas it was created on. The first is its home.
    Volume(VolumeName, Vec<NodeId>),
    /// A replica that was added later.
    Replica(VolumeName, NodeId, ReplicaScope),
    /// A token for HTTP.
    Bearer(Bearer),
    /// An entity that these nodes share in a volume. The first is its coordinator.
    Shared(VolumeName, EntityName, Vec<NodeId>),
    /// A graft point. Its own volume says where it is; this is for finding cycles.
    Graft(Graft),
    /// The new scope of a replica that has changed it. Only the replica's own node records this.
    Reshaped(VolumeName, NodeId, ReplicaScope),
    /// A section.
    Section(VolumeName, Section),
    /// A home that has taken over.
    Home(VolumeName, Home),
    /// A node that is no longer a member, for good.
    Removed(NodeId),
    /// A volume that a restricted node may use.
    Grant(VolumeName, NodeId),
    /// A replica has served the volume. A full replica also names the replicas that were lost before it did.
    Served(VolumeName, NodeId, BTreeSet<NodeId>),
    /// What becomes of a lock whose owner is away.
    Locks(VolumeName, LockPolicy),
}

/// One volume inside another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Graft {
    /// The volume that has the point.
    pub outer: VolumeName,
    /// The volume that appears at the point.
    pub inner: VolumeName,
    /// The point.
    pub point: ObjectId,
}

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its name.
    pub name: NodeName,
    /// Where it is dialled. This is empty if it can only dial out.
    pub address: String,
    /// The URL of its HTTP server, if that is known.
    pub http: Option<String>,
    /// Whether it may use only the volumes that it is granted.
    pub is_restricted: bool,
}

impl Fact {
    /// Reads every fact in `state`, with the winner of each conflict first. So a node's newest address counts,
    /// and a volume that two sides of a partition both created is on the replicas of both.
    pub fn all(state: &State) -> Result<Vec<Self>> {
        let mut facts = Vec::new();
        for entry in state.entries(&[ObjectId::ROOT]) {
            for item in Entry::items(&entry?) {
                // An entity has one coordinator. A loser must not take over when the winner is retracted.
                if let Some(Content::Inline(bytes)) = item.content
                    && let Some(fact) = Self::read(&bytes)
                    && (!matches!(fact, Self::Shared(..)) || fact.path() == Ok(item.name.into()))
                {
                    facts.push(fact);
                }
            }
        }
        Ok(facts)
    }

    /// Decodes a fact. Returns `None` for a fact of a later release.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        codec::decode(bytes).ok()
    }

    /// The volume that it is about.
    pub fn volume(&self) -> Option<&VolumeName> {
        match self {
            Self::Node(..) | Self::Removed(_) => None,
            Self::Volume(name, _)
            | Self::Replica(name, ..)
            | Self::Reshaped(name, ..)
            | Self::Section(name, _)
            | Self::Home(name, _)
            | Self::Shared(name, ..)
            | Self::Grant(name, _)
            | Self::Served(name, ..)
            | Self::Locks(name, _)
            | Self::Bearer(Bearer { volume: name, .. })
            | Self::Graft(Graft { outer: name, .. }) => Some(name),
        }
    }

    fn path(&self) -> Result<Path, PathError> {
        Path::parse(match self {
            Self::Node(id, _) => format!("node {id}"),
            Self::Volume(name, _) => format!("volume {name}"),
            Self::Replica(name, id, _) => format!("volume {name} {id}"),
            // This file name is stored, so it keeps an older word for a scope.
            Self::Reshaped(name, id, _) => format!("portion {name} {id}"),
            Self::Section(name, section) => format!("section {name} {:x}", section.id.0),
            Self::Home(name, _) => format!("home {name}"),
            Self::Bearer(bearer) => format!("bearer {}", bearer.id()),
            Self::Shared(name, entity, _) => format!("shared {name} {entity}"),
            Self::Graft(graft) => format!("graft {}", graft.point),
            Self::Removed(id) => format!("removed {id}"),
            Self::Grant(name, id) => format!("grant {name} {id}"),
            Self::Served(name, id, _) => format!("served {name} {id}"),
            Self::Locks(name, _) => format!("locks {name}"),
        })
    }

    /// The change that adds this fact.
    pub fn record(self) -> CatalogChange {
        CatalogChange::Record(self)
    }

    /// The change that removes this fact.
    pub fn retract(self) -> CatalogChange {
        CatalogChange::Retract(self)
    }
}

/// A change of the catalog.
#[derive(Debug)]
pub enum CatalogChange {
    /// Adds a fact, replacing any fact with the same file name.
    Record(Fact),
    /// Removes a fact.
    Retract(Fact),
}

impl CatalogChange {
    /// The file operation that makes this change in the system volume.
    pub fn operation(&self) -> Result<Operation, PathError> {
        Ok(match self {
            Self::Record(fact) => Operation::Put(
                fact.path()?,
                Kind::File,
                Content::Inline(codec::encode(fact)),
                Attributes::default(),
            ),
            Self::Retract(fact) => Operation::Remove(fact.path()?.into(), Removable::File),
        })
    }
}
