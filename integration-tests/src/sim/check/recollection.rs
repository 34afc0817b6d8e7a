//! What an entity recalls is what a replica with the same updates would answer.

use std::{collections::BTreeMap, sync::Arc};

use pawl_actors::protocol::{
    reading::{Read, Wanted},
    recollection::Recalled,
};
use pawl_storage::{
    backend::MemoryMetadata,
    model::{Dot, Item, Name, Path, Precision, Vector},
    replica::{Answer, Applied, Ledger, Store},
};

use super::Checker;
use crate::sim::{node::VOLUME, world::World};

/// Builds that replica, and returns its ledger.
pub fn check(world: &World, wanted: &Wanted, recalled: &Recalled) -> Ledger {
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
    let mut state =
        Store::open(VOLUME, Arc::new(MemoryMetadata::default())).unwrap().reader().state();
    past.values().for_each(|update| {
        assert_eq!(
            state.apply(update, &Precision::default()).unwrap(),
            Applied::Now,
            "{:?} after {:?}",
            update.dot(),
            update.depends
        )
    });
    let read = Read { wanted: wanted.clone(), asked: Vector::default(), horizon: None };
    for (ours, theirs) in recalled.reading.answers.iter().zip(read.serve(&state).unwrap().answers) {
        let (ours, theirs) = (gist(ours), gist(&theirs));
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
fn gist(answer: &Answer) -> (Path, Option<bool>, Vec<Item>) {
    let items = answer.entries().flat_map(|entry| entry.items());
    let items = items.chain([answer.root.directory_item(Name::least())]);
    let items = items
        .map(|item| Item { links: if item.id.is_directory() { 0 } else { item.links }, ..item });
    (answer.path.clone(), answer.page.as_ref().map(|page| page.empty), items.collect())
}
