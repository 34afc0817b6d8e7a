//! Going on without the updates that were on a removed node alone.
//!
//! Nothing is replicated about it. Each node takes a *census* of the dots that it waits for, and *writes off* those that no
//! replica and no outbox has: its views stop asking for them, and its own writes that depend on them are minted again without
//! them. If such an update turns up after all, it is merged like any concurrent one, so a wrong census cannot part two replicas.

use std::{collections::BTreeMap, sync::Arc};

use pawl_storage::{
    model::{Dot, Interest, SectionId, Vector, WriterId},
    replica::Ledger,
};
use serde::{Deserialize, Serialize};

use super::{outbox::Outbox, roster::Roster};

/// Asks a node how much of a vector it has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Census {
    /// The replicas that the caller knows of. A node that knows of others does not answer: it may yet hear from those.
    pub roster: Roster,
    /// The vector.
    pub of: Vector,
}

/// The reply to a [`Census`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Count {
    held: Vector,
    /// What is in its outbox.
    waiting: Vector,
    /// All that its replica holds, and that one's Lamport number.
    frontier: Vector,
    lamport: u64,
    /// Whether that is a full replica which has caught up.
    is_whole: bool,
}

impl Count {
    /// Whether the node is a full replica that has caught up, and holds `vector`, which it was asked of.
    pub fn can_stand_in(&self, vector: &Vector) -> bool {
        self.is_whole && self.held.contains(vector)
    }
}

impl Census {
    /// A node's reply. It takes `ledger` last, so that it misses nothing that passes from the outbox to the replica.
    pub fn serve(
        &self,
        outbox: &Outbox,
        ledger: impl FnOnce() -> Option<Arc<Ledger>>,
    ) -> Option<Count> {
        let (waiting, has_replica) = (self.of.meet(&outbox.vector()), outbox.has_local_replica());
        let ledger = if has_replica { ledger()? } else { Arc::default() };
        let held = ledger.part_in(ledger.recent(), &self.of);
        (self.roster == *outbox.roster()).then(|| Count {
            held,
            waiting,
            frontier: ledger.frontier(),
            lamport: ledger.lamport(),
            is_whole: ledger.ready == Interest::All && !ledger.bodiless,
        })
    }
}

/// What a census has shown to be lost, and what has been minted again for that.
#[derive(Clone, Debug, Default)]
pub struct Loss {
    pub(super) asked: Vector,
    pub(super) held: Vector,
    /// It stands in for what has led to the lost updates and is not lost itself.
    pub(super) frontier: Vector,
    pub(super) lamport: u64,
    /// Whether nothing is only in an outbox, where it could yet be minted again.
    pub(super) is_final: bool,
    /// Whether no replica is left for others to catch up with.
    pub is_sourceless: bool,
    cuts: BTreeMap<(SectionId, WriterId), Cut>,
}

/// One writer's updates above `kept` and up to `last` are no more.
#[derive(Clone, Copy, Debug)]
struct Cut {
    kept: u64,
    last: u64,
    /// From this counter on, they have been minted again by this writer.
    heir: Option<(u64, WriterId)>,
}

impl Loss {
    /// What is lost of `asked`, by the `counts` of every replica and of any other nodes.
    pub fn of(asked: Vector, counts: &[Count]) -> Self {
        let sum = |part: fn(&Count) -> &Vector| counts.iter().map(part).sum::<Vector>();
        let held = sum(|count| &count.held);
        let left = held.joined(&sum(|count| &count.waiting));
        let cut = |(section, dot): (SectionId, Dot)| {
            (
                (section, dot.writer),
                Cut { kept: left.get(section, dot.writer), last: dot.counter, heir: None },
            )
        };
        Self {
            cuts: asked.beyond(&left).iter().map(cut).collect(),
            is_final: held.contains(&left),
            is_sourceless: !counts.is_empty() && counts.iter().all(|count| !count.is_whole),
            frontier: sum(|count| &count.frontier),
            lamport: counts.iter().map(|count| count.lamport).max().unwrap_or(0),
            asked,
            held,
        }
    }

    /// Whether nothing is lost.
    pub fn is_empty(&self) -> bool {
        self.cuts.is_empty()
    }

    /// Whether it takes anything from `vector`.
    pub fn touches(&self, vector: &Vector) -> bool {
        self.written_off(vector) != self.renamed(vector)
    }

    /// Notes that the updates from `first` on are minted again by `heir`, and that only those up to `kept` stay.
    pub(super) fn replace(
        &mut self,
        (section, first): (SectionId, Dot),
        kept: u64,
        heir: WriterId,
    ) {
        self.cuts.insert(
            (section, first.writer),
            Cut { kept, last: first.counter, heir: Some((first.counter, heir)) },
        );
    }

    /// What `dot` is called now, unless it is lost.
    pub fn successor(&self, section: SectionId, dot: Dot) -> Option<Dot> {
        match self.cuts.get(&(section, dot.writer)) {
            Some(&Cut { heir: Some((first, writer)), .. }) if dot.counter >= first => {
                Some(Dot { writer, counter: dot.counter - first + 1 })
            }
            Some(cut) if dot.counter > cut.kept && dot.counter <= cut.last => None,
            _ => Some(dot),
        }
    }

    /// `vector` as it is called now, without what is lost.
    pub fn written_off(&self, vector: &Vector) -> Vector {
        let each = |(section, dot): (SectionId, Dot)| {
            let kept = self
                .cuts
                .get(&(section, dot.writer))
                .map_or(dot.counter, |cut| cut.kept.min(dot.counter));
            self.successor(section, dot)
                .into_iter()
                .chain([Dot { counter: kept, ..dot }])
                .map(move |dot| (section, dot))
        };
        vector.iter().flat_map(each).collect()
    }

    /// `vector` as it is called now, with what is lost.
    pub(super) fn renamed(&self, vector: &Vector) -> Vector {
        let lost = vector.iter().filter(|&(section, dot)| self.successor(section, dot).is_none());
        self.written_off(vector).joined(&lost.collect())
    }
}
