//! What a seed is about. Every run has programs and faults, and its theme adds one thing to those.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The machine whose data a calamity hits. Machine 0 keeps a full replica meanwhile.
pub const VICTIM: usize = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Theme {
    Plain,
    /// Nodes are stopped, killed and cut off from power several times a second.
    Crashes,
    /// Links are cut and repaired several times a second.
    Flapping,
    /// The volume has sections, and replicas that are partial or have no bodies.
    Sections,
    Calamity(Calamity),
    Workload(Workload),
    Episode(Episode),
}

/// See `calamities`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Calamity {
    Rot,
    Restore,
    Damage,
    Clone,
    Destruction,
}

/// See `workloads`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    Tokens,
    SharedEntity,
    Exports,
    Bounded,
    SameVersion,
    Strong,
    Transactions,
    Posix,
    Locks,
    /// Locks, some of which an operator breaks.
    Breaks,
    Appends,
}

/// See `episodes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Episode {
    Relay,
    Amnesia,
    Secret,
    Undo,
    Conflicts,
    Graft,
    Departure,
    Removal,
    Stranding,
    WriteSkew,
    Narrowing,
    Republishing,
    Deliveries,
    Bereavement,
    Afterthought,
    Handover,
    Locking,
}

/// Seeds take these in turn.
pub const THEMES: [Theme; 42] = [
    Theme::Plain,
    Theme::Plain,
    Theme::Crashes,
    Theme::Crashes,
    Theme::Flapping,
    Theme::Sections,
    Theme::Sections,
    Theme::Calamity(Calamity::Rot),
    Theme::Calamity(Calamity::Restore),
    Theme::Calamity(Calamity::Damage),
    Theme::Calamity(Calamity::Clone),
    Theme::Calamity(Calamity::Destruction),
    Theme::Workload(Workload::Tokens),
    Theme::Workload(Workload::SharedEntity),
    Theme::Workload(Workload::Exports),
    Theme::Workload(Workload::Bounded),
    Theme::Workload(Workload::SameVersion),
    Theme::Workload(Workload::Strong),
    Theme::Workload(Workload::Transactions),
    Theme::Workload(Workload::Transactions),
    Theme::Workload(Workload::Posix),
    Theme::Workload(Workload::Locks),
    Theme::Workload(Workload::Locks),
    Theme::Workload(Workload::Breaks),
    Theme::Workload(Workload::Appends),
    Theme::Episode(Episode::Relay),
    Theme::Episode(Episode::Amnesia),
    Theme::Episode(Episode::Secret),
    Theme::Episode(Episode::Undo),
    Theme::Episode(Episode::Conflicts),
    Theme::Episode(Episode::Graft),
    Theme::Episode(Episode::Departure),
    Theme::Episode(Episode::Removal),
    Theme::Episode(Episode::Stranding),
    Theme::Episode(Episode::WriteSkew),
    Theme::Episode(Episode::Narrowing),
    Theme::Episode(Episode::Republishing),
    Theme::Episode(Episode::Deliveries),
    Theme::Episode(Episode::Bereavement),
    Theme::Episode(Episode::Afterthought),
    Theme::Episode(Episode::Handover),
    Theme::Episode(Episode::Locking),
];

impl Theme {
    pub fn of(seed: u64) -> Self {
        THEMES[(seed % THEMES.len() as u64) as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub theme: Theme,
    pub nodes: usize,
    /// This many machines begin with a full replica, from machine 0 on.
    pub replicas: usize,
    /// Whether `/eu` and `/us` are sections.
    pub has_sections: bool,
    /// Whether the programs ask for all session guarantees.
    pub has_sessions: bool,
    pub has_history: bool,
    /// Whether the last node is restricted.
    pub has_restricted: bool,
}

impl Plan {
    pub fn of(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(!seed);
        let theme = Theme::of(seed);
        let (nodes, replicas) = match theme {
            Theme::Episode(_) => (4, 3),
            Theme::Plain | Theme::Crashes => (rng.random_range(3..=5), rng.random_range(1..=3)),
            _ => (rng.random_range(3..=5), rng.random_range(2..=3)),
        };
        let has_sections = match theme {
            Theme::Plain | Theme::Calamity(_) => false,
            Theme::Sections | Theme::Episode(Episode::Narrowing) => true,
            _ => rng.random_bool(0.3),
        };
        let has_history = match theme {
            Theme::Episode(Episode::Undo | Episode::Conflicts) => true,
            Theme::Episode(Episode::Stranding) => false,
            _ => rng.random(),
        };
        let has_restricted = (nodes > replicas && rng.random_bool(0.3))
            || theme == Theme::Episode(Episode::Narrowing);
        let has_sessions = rng.random_bool(0.25);
        Self { theme, nodes, replicas, has_sections, has_sessions, has_history, has_restricted }
    }

    pub fn has_lockers(&self) -> bool {
        matches!(
            self.theme,
            Theme::Workload(Workload::Locks | Workload::Breaks)
                | Theme::Calamity(Calamity::Restore | Calamity::Damage)
        )
    }

    pub fn calamity(&self) -> Option<Calamity> {
        if let Theme::Calamity(calamity) = self.theme { Some(calamity) } else { None }
    }
}
