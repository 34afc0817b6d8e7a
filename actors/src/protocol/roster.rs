//! Which replica holds what of a volume.

use std::collections::BTreeMap;

use pawl_storage::model::{Interest, NodeId, SectionId};
use serde::{Deserialize, Serialize};

/// What one replica holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Portion {
    /// The sections whose updates it holds.
    pub interest: Interest,
    /// If it fetches bodies on demand, the bytes of them that it may keep. Otherwise it keeps them all.
    pub cache: Option<u64>,
}

impl Portion {
    /// Everything.
    pub const FULL: Self = Self { interest: Interest::All, cache: None };
    /// Nothing.
    pub const NONE: Self = Self { interest: Interest::NONE, cache: None };

    /// Whether it is a *keeper* of `section`: it holds that with all its bodies, and so counts as a copy.
    pub fn keeps(&self, section: SectionId) -> bool {
        self.cache.is_none() && self.interest.has(section)
    }
}

/// Some replicas, each with its portion.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster(pub BTreeMap<NodeId, Portion>);

impl Roster {
    /// `nodes`, each with everything.
    pub fn full(nodes: impl IntoIterator<Item = NodeId>) -> Self {
        Self(nodes.into_iter().map(|node| (node, Portion::FULL)).collect())
    }

    /// What `node` holds, which is nothing if it is not among them.
    pub fn of(&self, node: NodeId) -> &Portion {
        static NONE: Portion = Portion::NONE;
        self.0.get(&node).unwrap_or(&NONE)
    }

    /// Those that hold the updates of `section`.
    pub fn holders(&self, section: SectionId) -> impl Iterator<Item = NodeId> + '_ {
        self.0.iter().filter(move |(_, it)| it.interest.has(section)).map(|(&node, _)| node)
    }

    /// Those that hold its bodies too.
    pub fn keepers(&self, section: SectionId) -> impl Iterator<Item = NodeId> + '_ {
        self.0.iter().filter(move |(_, it)| it.keeps(section)).map(|(&node, _)| node)
    }

    /// Whether `replica` takes writes to `section` from the outbox of `writer`. One without bodies takes only its own
    /// node's, since it could not tell what a changed body shares with the old one.
    pub fn takes(&self, replica: NodeId, writer: NodeId, section: SectionId) -> bool {
        let portion = self.of(replica);
        portion.keeps(section) || (replica == writer && portion.interest.has(section))
    }
}
