//! Promise 4. Whatever a replica shows, it also holds the causes of, and can read in full. Across sections it may
//! instead know that it is imprecise, and without bodies it is enough that some node has them.

use std::collections::BTreeSet;

use pawl_storage::{
    Error,
    backend::ChunkBackend,
    body::{Chunk, Traversal},
    model::{ChunkHash, ObjectId, Update},
    replica::{Ledger, State},
};

use super::{Checker, tree};
use crate::sim::{history::holds, node::Node};

pub fn check_causes(node: &Node, ledger: &Ledger) {
    let (history, precision) = (node.world.history.borrow(), ledger.precision());
    if !precision.imprecise.is_empty() {
        node.world.reach("replica imprecise");
    }
    for write in
        history.writes.iter().filter(|write| write.dot.is_some_and(|dot| holds(ledger, dot)))
    {
        if let Some(cause) = write.causes.iter().find(|&&cause| {
            history.lacks(ledger, cause)
                && history.section(cause).is_some_and(|it| it == write.section || precision.has(it))
        }) {
            let detail = format!("{} shows {:?} without {cause:?}", node.machine().name, write.dot);
            node.world.violate(Checker::CausalCuts, detail);
        }
    }
}

/// Whether `id` has been changed elsewhere, on a replica without bodies that has gone back or was not known to be there. Nobody
/// keeps old bodies for such a one: "Bodies on demand" in docs/partial.md.
fn is_outdated(node: &Node, state: &State, id: ObjectId) -> bool {
    let (world, history) = (&node.world, node.world.history.borrow());
    let is_unawaited = node.index >= world.founders || !node.machine().setbacks.borrow().is_empty();
    let is_lacked = |it: &Update| it.changes.contains_key(&id) && !holds(&state.ledger, it.dot());
    state.ledger.bodiless && is_unawaited && history.updates.values().any(is_lacked)
}

/// Returns the chunks that the tree refers to.
pub fn check_bodies(node: &Node, state: &State) -> BTreeSet<ChunkHash> {
    let objects = tree::entries(state).into_iter().flat_map(|(_, entry)| entry.occupants);
    let bodies =
        objects.flat_map(|it| Vec::from_iter(it.object.bodies().map(|body| (it.id, body))));
    let mut used = BTreeSet::new();
    for (id, body) in bodies {
        if is_outdated(node, state, id) {
            continue;
        }
        let mut traversal = Traversal::new(body);
        while let Some(span) = traversal.pop() {
            used.insert(span.extent.hash);
            let mut disks = node
                .world
                .machines
                .iter()
                .filter(|_| state.ledger.bodiless)
                .map(|it| &it.chunk_disk);
            let elsewhere = |error| {
                disks
                    .find_map(|disk| {
                        Chunk::verify(span.extent.hash, disk.get(span.extent.hash).unwrap()?).ok()
                    })
                    .ok_or(error)
            };
            match node.chunks.get(span.extent.hash).or_else(elsewhere) {
                Ok(chunk) if span.extent.height > 0 => traversal.descend(span, &chunk).unwrap(),
                Ok(_) => {}
                Err(Error::DamagedChunk(_)) if node.rots() => {}
                Err(Error::MissingChunk(hash) | Error::DamagedChunk(hash))
                    if node.world.history.borrow().lost.contains(&hash) => {}
                Err(error) => node.world.violate(
                    Checker::CausalCuts,
                    format!("{}, with {:?}: {error}", node.machine().name, node.portion()),
                ),
            }
        }
    }
    used
}
