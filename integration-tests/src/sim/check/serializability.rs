//! Run one at a time in the order of their commits, the transactions read just what they did, and leave what the replicas have.
//! Each commits once or never, as a whole, and its node is told the truth. Where ordinary writes come between, which have no place
//! in that order, each of those commits, and stays until someone who has seen it replaces it.

use std::collections::{BTreeMap, BTreeSet};

use pawl_actors::protocol::transaction::{Stamp, TransactionId};
use pawl_storage::{
    codec,
    model::{Content, Dot},
    replica::Ledger,
};

use super::{Checker, tree};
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
    /// Those of them that it has made.
    pub created: BTreeSet<usize>,
    /// Whether its node has been told that it has committed, or that it has not.
    pub told: Option<bool>,
    /// All that it has found at the names that it writes.
    pub replaced: Vec<(usize, Content)>,
    /// The names that may have nothing left to remove, now that what it found there is cancelled.
    pub moot: BTreeSet<usize>,
    pub is_ordinary: bool,
    pub is_acknowledged: bool,
}

/// The later one must leave nothing of the earlier, and have read none of its bytes.
pub fn note_cancelled(world: &World, earlier: TransactionId, later: TransactionId) {
    let transactions = &mut world.history.borrow_mut().transactions;
    let (earlier, later) =
        (transactions.remove(&earlier).unwrap(), transactions.get_mut(&later).unwrap());
    for (number, value) in earlier.written {
        let was_used =
            later.read.remove(&number).is_some_and(|read| read.is_some() && read == value);
        if was_used || !(later.written.contains_key(&number) || earlier.moot.contains(&number)) {
            world.violate(
                Checker::Serializability,
                format!("a write of {number} that mattered was cancelled"),
            );
        }
        later.replaced.retain(|(_, content)| Some(content) != value.as_ref());
        later.created.remove(&number);
        if earlier.created.contains(&number) {
            // To remove what the earlier has made is to write nothing.
            let found_more = later.replaced.iter().any(|(other, _)| *other == number);
            match later.written.get(&number) {
                Some(None) if !found_more => _ = later.written.remove(&number),
                Some(None) => _ = later.moot.insert(number),
                _ => _ = later.created.insert(number),
            }
        }
    }
    later.replaced.extend(earlier.replaced);
    world.reach("transaction cancelled");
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

/// What the `committed` have replaced. To replace a result that has not committed is to replace what that one had.
fn replaced(
    all: &BTreeMap<TransactionId, Ran>,
    committed: &BTreeSet<TransactionId>,
) -> Vec<Content> {
    let mut found = Vec::from_iter(committed.iter().flat_map(|id| &all[id].replaced));
    let mut aborted = Vec::from_iter(
        all.iter().filter(|(id, _)| !committed.contains(id)).flat_map(|(_, ran)| {
            ran.written
                .iter()
                .filter_map(move |(&number, value)| Some(((number, value.clone()?), ran)))
        }),
    );
    while let Some(at) = aborted.iter().position(|(result, _)| found.contains(&result)) {
        let ((number, _), ran) = aborted.swap_remove(at);
        found.extend(ran.replaced.iter().filter(|(other, _)| *other == number));
    }
    found.into_iter().map(|(_, content)| content.clone()).collect()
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
        if !committed.insert(id)
            || (!world.mixes && ran.read.iter().any(|(&number, value)| files[number] != *value))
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
    let state = world.node(0).unwrap().state().unwrap();
    if !world.mixes && (0..REGISTERS).any(|number| value_in(world, &state, number) != files[number])
    {
        fail(format!("the files are not {files:?}"));
    }
    let present = tree::read(&state).into_values().flatten().filter_map(|item| item.content);
    let accounted = Vec::from_iter(present.chain(replaced(&history.transactions, &committed)));
    for (id, ran) in
        history.transactions.iter().filter(|(_, ran)| ran.is_ordinary && ran.is_acknowledged)
    {
        if !committed.contains(id)
            || !ran.written.values().flatten().all(|content| accounted.contains(content))
        {
            world.violate(Checker::NothingLost, format!("the ordinary write {id} is nowhere"));
        }
    }
}
