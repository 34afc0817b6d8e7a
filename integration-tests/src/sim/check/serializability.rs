//! Run one at a time in the order of their commits, the transactions read just what they did, and leave what the replicas have.
//! Each commits once or never, as a whole, and its node is told the truth.

use std::collections::{BTreeMap, BTreeSet};

use pawl_actors::protocol::transaction::Stamp;
use pawl_storage::{
    codec,
    model::{Content, Dot},
    replica::Ledger,
};

use super::Checker;
use crate::sim::{
    history::holds,
    node::Node,
    transactions::{REGISTERS, value_in},
    world::World,
};

/// One transaction, by the numbers of its files.
#[derive(Debug, Default)]
pub struct Ran {
    pub read: BTreeMap<usize, Option<Content>>,
    pub written: BTreeMap<usize, Option<Content>>,
    /// Whether its node has been told that it has committed, or that it has not.
    pub told: Option<bool>,
}

pub fn check_atomic(node: &Node, ledger: &Ledger) {
    for (dot, _) in node.world.history.borrow().minted.iter().filter(|(_, update)| update.continues)
    {
        if holds(ledger, *dot) && !holds(ledger, Dot { counter: dot.counter + 1, ..*dot }) {
            node.world.violate(
                Checker::Serializability,
                format!("{} shows a commit in part", node.machine().name),
            );
        }
    }
}

pub fn check(world: &World) {
    let (history, fail) =
        (world.history.borrow(), |what: String| world.violate(Checker::Serializability, what));
    let commits = history.updates.values().filter_map(|update| {
        let stamp = update
            .changes
            .get(&update.section.commits())?
            .extended
            .values()
            .next()?
            .value
            .as_ref()?;
        Some((update.origin.rank(), codec::decode::<Stamp>(stamp).unwrap().id?))
    });
    let (mut files, mut committed) = (vec![None; REGISTERS], BTreeSet::new());
    for id in BTreeMap::from_iter(commits).into_values() {
        let ran = &history.transactions[&id];
        if !committed.insert(id) || ran.read.iter().any(|(&number, value)| files[number] != *value)
        {
            fail(format!("{id} has committed as {ran:?}, on {files:?}"));
        }
        ran.written.iter().for_each(|(&number, value)| files[number] = value.clone());
        world.reach("transaction committed");
    }
    for (id, ran) in history
        .transactions
        .iter()
        .filter(|(id, ran)| ran.told.is_some_and(|told| told != committed.contains(id)))
    {
        fail(format!("the node of {id} was told {:?}", ran.told));
    }
    if let Some(state) = world.node(0).and_then(|node| node.state().ok())
        && (0..REGISTERS).any(|number| value_in(world, &state, number) != files[number])
    {
        fail(format!("the files are not {files:?}"));
    }
}
