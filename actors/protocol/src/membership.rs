//! Which replica holds what of a volume.

use std::collections::BTreeMap;

use pawl_storage::model::{Interest, NodeId, SectionId};
use serde::{Deserialize, Serialize};

/// What one replica holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaScope {
    /// The sections whose updates it holds.
    pub interest: Interest,
    /// The size of its body cache in bytes, if it fetches bodies on demand. `None` if it keeps all bodies.
    pub cache: Option<u64>,
}

impl ReplicaScope {
    /// Everything.
    pub const FULL: Self = Self { interest: Interest::All, cache: None };
    /// Nothing.
    pub const NONE: Self = Self { interest: Interest::NONE, cache: None };

    /// Whether the replica is a *keeper* of `section`: it holds the section with all bodies, so it counts as a copy.
    pub fn keeps(&self, section: SectionId) -> bool {
        self.cache.is_none() && self.interest.has(section)
    }
}

/// Some replicas, each with its scope.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership(pub BTreeMap<NodeId, ReplicaScope>);

impl Membership {
    /// A membership in which each of `nodes` is a full replica.
    pub fn full(nodes: impl IntoIterator<Item = NodeId>) -> Self {
        Self(nodes.into_iter().map(|node| (node, ReplicaScope::FULL)).collect())
    }

    /// The scope of `node`, which is empty if it is not a member.
    pub fn of(&self, node: NodeId) -> &ReplicaScope {
        static NONE: ReplicaScope = ReplicaScope::NONE;
        self.0.get(&node).unwrap_or(&NONE)
    }

    /// The replicas that hold the updates of `section`.
    pub fn holders(&self, section: SectionId) -> impl Iterator<Item = NodeId> + '_ {
        self.0.iter().filter(move |(_, it)| it.interest.has(section)).map(|(&node, _)| node)
    }

    /// The replicas that hold both the updates and the bodies of `section`.
    pub fn keepers(&self, section: SectionId) -> impl Iterator<Item = NodeId> + '_ {
        self.0.iter().filter(move |(_, it)| it.keeps(section)).map(|(&node, _)| node)
    }

    /// Whether `replica` accepts writes to `section` from the outbox of `writer`. A replica without bodies
    /// accepts only its own node's, since it could not tell what a changed body shares with the old body.
    pub fn takes(&self, replica: NodeId, writer: NodeId, section: SectionId) -> bool {
        let scope = self.of(replica);
        scope.keeps(section) || (replica == writer && scope.interest.has(section))
    }
}
