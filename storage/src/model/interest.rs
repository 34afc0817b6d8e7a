//! Sets of sections.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::SectionId;

/// Some of a volume's sections: PRACTI's interest sets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Interest {
    /// All sections, including those that are yet to be declared.
    All,
    /// Just these.
    Only(BTreeSet<SectionId>),
}

impl Default for Interest {
    fn default() -> Self {
        Self::NONE
    }
}

impl Interest {
    /// No section.
    pub const NONE: Self = Self::Only(BTreeSet::new());

    /// Whether `section` is among them.
    pub fn has(&self, section: SectionId) -> bool {
        match self {
            Self::All => true,
            Self::Only(sections) => sections.contains(&section),
        }
    }

    /// Whether every section of `other` is in the set.
    pub fn covers(&self, other: &Self) -> bool {
        self.meet(other) == *other
    }

    /// The intersection.
    #[must_use]
    pub fn meet(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::All, only) | (only, Self::All) => only.clone(),
            (Self::Only(ours), Self::Only(theirs)) => Self::Only(ours & theirs),
        }
    }

    /// The union.
    #[must_use]
    pub fn joined(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Only(ours), Self::Only(theirs)) => Self::Only(ours | theirs),
            _ => Self::All,
        }
    }
}

impl FromIterator<SectionId> for Interest {
    fn from_iter<I: IntoIterator<Item = SectionId>>(sections: I) -> Self {
        Self::Only(sections.into_iter().collect())
    }
}

/// The sections in which a replica is *precise*: it has the section, and every update there that its other updates follow.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Precision {
    /// The sections that it has caught up with.
    pub ready: Interest,
    /// The ready sections in which it knows of updates that it lacks.
    pub imprecise: BTreeSet<SectionId>,
}

impl Precision {
    /// Precise everywhere.
    pub const FULL: Self = Self { ready: Interest::All, imprecise: BTreeSet::new() };

    /// Whether it is precise in `section`.
    pub fn has(&self, section: SectionId) -> bool {
        self.ready.has(section) && !self.imprecise.contains(&section)
    }
}
