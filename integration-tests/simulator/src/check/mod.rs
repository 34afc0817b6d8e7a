//! The promises, in a user's terms. Nothing here looks inside a node, or shares code with one.

pub mod appends;
pub mod edits;
pub mod lists;
pub mod locks;
pub mod saves;

/// One entity on one machine, with its mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct User {
    pub machine: usize,
    pub number: usize,
}

/// What the calls of a write have promised so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Assurance {
    /// Nothing. It may or may not take effect.
    Attempted,
    /// It outlives the node's process, and may be undone by a power cut.
    Published,
    /// It outlives a power cut.
    Synced,
}

impl Assurance {
    /// What is left of it after a power cut.
    pub fn after_power_cut(self) -> Self {
        if self == Self::Synced { self } else { Self::Attempted }
    }

    /// What it has become after an `fsync` on the same mount.
    pub fn after_sync(self) -> Self {
        if self == Self::Published { Self::Synced } else { self }
    }
}
