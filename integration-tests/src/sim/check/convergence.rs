//! Promise 3. A replica's tree is the one that its updates give in any order, here a random one
//! on a fresh replica that has never collected or taken a checkpoint.

use std::{collections::BTreeSet, sync::Arc};

use pawl_storage::{
    backend::MemoryMetadata,
    model::{Precision, Update},
    replica::{Applied, State, Store},
};
use rand::seq::SliceRandom;

use super::{Checker, tree};
use crate::sim::{
    history::holds,
    node::{Node, VOLUME},
    world::World,
};

pub fn check(node: &Node, state: &State) {
    let (world, name) = (&node.world, &node.machine().name);
    let history = world.history.borrow();
    let mut pending =
        Vec::from_iter(history.updates.values().filter(|u| holds(&state.ledger, u.dot())));
    // Runs of a writer's updates stay together, or few would find their turn in each pass.
    let mut runs = Vec::from_iter(pending.chunk_by(|a, b| a.dot().writer == b.dot().writer));
    runs.shuffle(&mut *world.rng());
    pending = runs.concat();

    let Some(fresh) = replay(pending) else {
        return world
            .violate(Checker::CausalCuts, format!("{name}'s updates have no causal order"));
    };
    let (ours, theirs) = (tree::read(state), tree::read(&fresh));
    if let Some(path) =
        ours.keys().chain(theirs.keys()).find(|&path| ours.get(path) != theirs.get(path))
    {
        let (ours, theirs) = (ours.get(path), theirs.get(path));
        return world.violate(
            Checker::Convergence,
            format!("{name} has {path:?} as {ours:?}, not {theirs:?}"),
        );
    }
    // A section whose point has not arrived yet has no path.
    let sections = BTreeSet::from_iter(ours.keys().map(|(section, _)| *section));
    let listed = sections.into_iter().flat_map(|section| {
        state.conflicts(section).unwrap().into_iter().map(move |path| (section, path))
    });
    if !tree::conflicts(&ours).into_iter().eq(listed) {
        world
            .violate(Checker::Convergence, format!("{name}'s list of conflicts is not its tree's"));
    }
}

/// A fresh replica that has been given `pending`, unless they have no causal order.
pub(super) fn replay(mut pending: Vec<&Update>) -> Option<State> {
    let store = Store::open(VOLUME, Arc::new(MemoryMetadata::default())).unwrap();
    let mut fresh = store.reader().state();
    while !pending.is_empty() {
        let waiting = pending.len();
        pending.retain(|update| {
            !fresh.ledger.holds(&update.depends)
                || fresh.apply(update, &Precision::default()).unwrap() != Applied::Now
        });
        if pending.len() == waiting {
            return None;
        }
    }
    Some(fresh)
}

/// At rest, `pawl check` would find that all replicas agree.
pub fn check_digests(world: &World) {
    let states = Vec::from_iter(
        (0..world.replicas.get()).filter_map(|index| world.node(index)?.state().ok()),
    );
    for section in world.sections() {
        let summary = |state: &State| {
            (state.digest(section).unwrap(), state.ledger.fingerprints().get(&section).copied())
        };
        let summaries = BTreeSet::from_iter(
            states.iter().filter(|state| state.ledger.ready.has(section)).map(summary),
        );
        if summaries.len() > 1 {
            world.violate(Checker::Convergence, format!("the digests of {section:?} differ"));
        }
    }
}

/// At rest, a replica holds every update.
pub fn check_complete(node: &Node, state: &State) {
    let history = node.world.history.borrow();
    let acknowledged =
        history.writes.iter().filter(|write| write.acknowledged).filter_map(|write| write.dot);
    if let Some(dot) = acknowledged.chain(history.updates.keys().copied()).find(|&dot| {
        history.lacks(&state.ledger, dot)
            && history.section(dot).is_some_and(|it| node.portion().interest.has(it))
    }) {
        node.world
            .violate(Checker::Convergence, format!("{} never got {dot:?}", node.machine().name));
    }
}
