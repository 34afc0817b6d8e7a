//! The updates that would be lost with this node's disk.

use std::collections::BTreeMap;

use pawl_storage::{
    model::{Dot, NodeId, SectionId, Vector, WriterId},
    replica::Knowledge,
};

use super::outbox::Outbox;

/// The updates in this node's replica or outbox that no other keeper is known to hold.
///
/// A section whose only keeper is this node has none, since no second copy is meant to exist.
pub struct SingleCopies {
    /// The first and last counter of each writer.
    runs: BTreeMap<(SectionId, WriterId), (u64, u64)>,
}

impl SingleCopies {
    /// Finds the single copies on node `me`, whose replica has `knowledge`. Without a replica, pass an empty one.
    pub fn find(me: NodeId, knowledge: &Knowledge, outbox: &Outbox) -> Self {
        let mut runs = BTreeMap::new();
        for (section, last) in knowledge.recent().iter() {
            runs.insert((section, last.writer), (1, last.counter));
        }
        for update in outbox.updates() {
            let Dot { writer, counter } = update.dot();
            let (first, last) = runs.entry((update.section, writer)).or_insert((counter, counter));
            (*first, *last) = (counter.min(*first), counter.max(*last));
        }
        let membership = outbox.membership();
        runs.retain(|&(section, writer), (first, last)| {
            let copies = membership
                .keepers(section)
                .filter(|&keeper| keeper != me)
                .flat_map(|keeper| [knowledge.row(section, keeper), outbox.held_by(keeper)])
                .flatten()
                .chain([&**knowledge.stable()]);
            let copied = copies.map(|held| held.get(section, writer)).max().unwrap_or(0);
            *first = copied.saturating_add(1).max(*first);
            first <= last && !membership.keepers(section).eq([me])
        });
        Self { runs }
    }

    /// How many there are.
    pub fn count(&self) -> u64 {
        self.runs.values().map(|(first, last)| last - first + 1).fold(0, u64::saturating_add)
    }

    /// A vector that has them all.
    pub fn vector(&self) -> Vector {
        let lasts = self.runs.iter();
        lasts
            .map(|(&(section, writer), &(_, counter))| (section, Dot { writer, counter }))
            .collect()
    }

    /// Whether `vector` has any of them.
    pub fn overlaps(&self, vector: &Vector) -> bool {
        self.runs
            .iter()
            .any(|(&(section, writer), (first, _))| vector.get(section, writer) >= *first)
    }
}
