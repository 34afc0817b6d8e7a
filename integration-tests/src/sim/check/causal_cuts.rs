//! Promise 4. Whatever a replica shows, it also holds the causes of, and can read in full.

use std::collections::BTreeSet;

use pawl_storage::{
    body::Traversal,
    model::ChunkHash,
    replica::{Ledger, State},
};

use super::{Checker, tree};
use crate::sim::{history::holds, node::Node};

pub fn check_causes(node: &Node, ledger: &Ledger) {
    let history = node.world.history.borrow();
    for write in
        history.writes.iter().filter(|write| write.dot.is_some_and(|dot| holds(ledger, dot)))
    {
        if let Some(cause) = write.causes.iter().find(|&&cause| !holds(ledger, cause)) {
            let detail = format!("{} shows {:?} without {cause:?}", node.machine().name, write.dot);
            node.world.violate(Checker::CausalCuts, detail);
        }
    }
}

/// Returns the chunks that the tree refers to.
pub fn check_bodies(node: &Node, state: &State) -> BTreeSet<ChunkHash> {
    let objects = tree::entries(state).into_iter().flat_map(|(_, entry)| entry.occupants);
    let bodies = objects.flat_map(|found| Vec::from_iter(found.object.bodies()));
    let mut used = BTreeSet::new();
    for mut traversal in bodies.map(Traversal::new) {
        while let Some(span) = traversal.pop() {
            used.insert(span.extent.hash);
            match node.chunks.get(span.extent.hash) {
                Ok(chunk) if span.extent.height > 0 => traversal.descend(span, &chunk).unwrap(),
                Ok(_) => {}
                Err(error) => node
                    .world
                    .violate(Checker::CausalCuts, format!("{}: {error}", node.machine().name)),
            }
        }
    }
    used
}
