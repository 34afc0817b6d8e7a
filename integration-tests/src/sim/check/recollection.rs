//! What an entity recalls is what a replica with the same updates would answer, but for a revival that it has not seen yet.
//!
//! That is the limit under "Mounts" in docs/architecture.md: a cached page has no tombstones. Only the revived name, and what
//! lies below it, is left out of the comparison.

use std::collections::BTreeMap;

use pawl_actors::protocol::{
    reading::{Read, Wanted},
    recollection::Recalled,
};
use pawl_storage::{
    model::{Author, Dot, Entry, Item, Name, Occupant, Path, Vector},
    replica::{Answer, Ledger},
};

use super::{Checker, convergence::replay};
use crate::sim::world::World;

/// Builds that replica, and returns its ledger.
pub fn check(world: &World, author: &Author, wanted: &Wanted, recalled: &Recalled) -> Ledger {
    let (history, mut past) = (world.history.borrow(), BTreeMap::new());
    let mut pending = Vec::from_iter(recalled.reflects.iter().map(|(_, dot)| dot));
    while let Some(dot) = pending.pop() {
        let update = &history.minted[&dot];
        if past.insert(update.origin.rank(), update).is_none() {
            pending.extend(update.depends.iter().map(|(_, dot)| dot));
            pending.extend(update.continues.then(|| Dot { counter: dot.counter + 1, ..dot }));
            pending.extend((dot.counter > 1).then(|| Dot { counter: dot.counter - 1, ..dot }));
        }
    }
    let Some(state) = replay(past.into_values().collect()) else {
        panic!("its updates have no causal order");
    };
    let read = Read { wanted: wanted.clone(), asked: Vector::default(), horizon: None };
    for (ours, theirs) in recalled.reading.answers.iter().zip(read.serve(&state).unwrap().answers) {
        let is_excused = |entry: &Entry| {
            let is_missed = |found: &&Occupant| ours.occupants().all(|it| it.id != found.id);
            entry.occupants.iter().filter(is_missed).any(|it| history.is_unseen_revival(author, it))
        };
        let excused =
            Vec::from_iter(theirs.entries().filter(|it| is_excused(it)).map(|it| &it.name));
        if !excused.is_empty() {
            world.reach("revival missed by a recollection");
        }
        let (ours, theirs) = match theirs.steps.iter().position(is_excused) {
            Some(depth) => (gist(&cut(ours, depth), &[]), gist(&cut(&theirs, depth), &[])),
            None => (gist(ours, &excused), gist(&theirs, &excused)),
        };
        if ours != theirs {
            world.violate(
                Checker::Recollection,
                format!("{wanted:?} was recalled as {ours:?}, not {theirs:?}"),
            );
        }
    }
    state.ledger
}

/// All but versions, which depend on what is stable, and the counts of subdirectories, which have none.
fn gist(answer: &Answer, excused: &[&Name]) -> (Path, Option<bool>, Vec<Item>) {
    let items = answer.entries().filter(|it| !excused.contains(&&it.name)).flat_map(Entry::items);
    let items = items.chain([answer.root.directory_item(Name::least())]);
    let items = items
        .map(|item| Item { links: if item.id.is_directory() { 0 } else { item.links }, ..item });
    (
        answer.path.clone(),
        answer.page.as_ref().map(|page| page.empty && excused.is_empty()),
        items.collect(),
    )
}

/// The first `depth` steps of `answer`.
fn cut(answer: &Answer, depth: usize) -> Answer {
    let steps = answer.steps.iter().take(depth).cloned().collect();
    Answer { steps, page: None, ..answer.clone() }
}
