//! Loss recovery: going on without the updates that only a removed node had.
//!
//! Nothing about a loss is replicated. Each node sends a *holder poll* about the dots that it waits for, and
//! *writes off* those that no replica and no outbox has: its views stop asking for them, and its own writes
//! that depend on them are minted again without them. If such an update turns up after all, it is merged
//! like any concurrent update, so a wrong poll cannot make two replicas diverge.

use std::collections::BTreeMap;

use pawl_storage::model::{Dot, SectionId, Vector, WriterId};
use serde::{Deserialize, Serialize};

use super::membership::Membership;

/// Asks a node how much of a vector it has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HolderPoll {
    /// The replicas that the caller knows of. A node that knows of others does not answer, since it may yet
    /// get updates from them.
    pub membership: Membership,
    /// The vector.
    pub of: Vector,
}

/// The reply to a [`HolderPoll`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HolderReport {
    /// The part of the vector that the node's replica holds.
    pub(super) held: Vector,
    /// The part of the vector that is in the node's outbox.
    pub(super) waiting: Vector,
    /// All that the replica holds, and its Lamport number.
    pub(super) frontier: Vector,
    pub(super) lamport: u64,
    /// Whether the replica is a full replica that has caught up.
    pub(super) is_whole: bool,
}

impl HolderReport {
    /// Whether the node is a full replica that has caught up and holds `vector`, which the poll must have included.
    pub fn can_replace(&self, vector: &Vector) -> bool {
        self.is_whole && self.held.contains(vector)
    }
}

/// What a holder poll has shown to be lost, and what has been minted again as a result.
#[derive(Clone, Debug, Default)]
pub struct Loss {
    pub(super) asked: Vector,
    pub(super) held: Vector,
    /// All that the replicas hold. It replaces a lost dot as a summary of that dot's surviving causes.
    pub(super) frontier: Vector,
    pub(super) lamport: u64,
    /// Whether nothing is only in an outbox, where it could yet be minted again.
    pub(super) is_final: bool,
    /// Whether no replica is left for others to catch up with.
    pub is_sourceless: bool,
    cuts: BTreeMap<(SectionId, WriterId), Cut>,
}

/// One writer's updates above `kept` and up to `last` are gone.
#[derive(Clone, Copy, Debug)]
struct Cut {
    kept: u64,
    last: u64,
    /// The first counter that was minted again, and the new writer.
    successor: Option<(u64, WriterId)>,
}

impl Loss {
    /// Works out what is lost of `asked`, from the `reports` of every replica and of any other nodes.
    pub fn of(asked: Vector, reports: &[HolderReport]) -> Self {
        let sum = |part: fn(&HolderReport) -> &Vector| reports.iter().map(part).sum::<Vector>();
        let held = sum(|report| &report.held);
        let left = held.joined(&sum(|report| &report.waiting));
        let cut = |(section, dot): (SectionId, Dot)| {
            let kept = left.get(section, dot.writer);
            ((section, dot.writer), Cut { kept, last: dot.counter, successor: None })
        };
        Self {
            cuts: asked.beyond(&left).iter().map(cut).collect(),
            is_final: held.contains(&left),
            is_sourceless: !reports.is_empty() && reports.iter().all(|report| !report.is_whole),
            frontier: sum(|report| &report.frontier),
            lamport: reports.iter().map(|report| report.lamport).max().unwrap_or(0),
            asked,
            held,
        }
    }

    /// Whether nothing is lost.
    pub fn is_empty(&self) -> bool {
        self.cuts.is_empty()
    }

    /// Whether any dot of `vector` is lost.
    pub fn touches(&self, vector: &Vector) -> bool {
        self.written_off(vector) != self.renamed(vector)
    }

    /// Notes that the updates from `first` on are minted again `by` a new writer, and only those up to `kept` stay.
    pub(super) fn replace(&mut self, section: SectionId, first: Dot, kept: u64, by: WriterId) {
        let cut = Cut { kept, last: first.counter, successor: Some((first.counter, by)) };
        self.cuts.insert((section, first.writer), cut);
    }

    /// Returns the dot that replaces `dot`, which may be `dot` itself, or `None` if it is lost.
    pub fn successor(&self, section: SectionId, dot: Dot) -> Option<Dot> {
        match self.cuts.get(&(section, dot.writer)) {
            Some(&Cut { successor: Some((first, writer)), .. }) if dot.counter >= first => {
                Some(Dot { writer, counter: dot.counter - first + 1 })
            }
            Some(cut) if dot.counter > cut.kept && dot.counter <= cut.last => None,
            _ => Some(dot),
        }
    }

    /// Returns `vector` with the new dots of updates that were minted again, and without the lost dots.
    pub fn written_off(&self, vector: &Vector) -> Vector {
        let each = |(section, dot): (SectionId, Dot)| {
            let cut = self.cuts.get(&(section, dot.writer));
            let counter = cut.map_or(dot.counter, |cut| cut.kept.min(dot.counter));
            let dots = self.successor(section, dot).into_iter().chain([Dot { counter, ..dot }]);
            dots.map(move |dot| (section, dot))
        };
        vector.iter().flat_map(each).collect()
    }

    /// Like [`written_off`](Self::written_off), but keeps the lost dots.
    pub(super) fn renamed(&self, vector: &Vector) -> Vector {
        let lost = vector.iter().filter(|&(section, dot)| self.successor(section, dot).is_none());
        self.written_off(vector).joined(&lost.collect())
    }
}
