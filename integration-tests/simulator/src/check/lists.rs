//! Files that hold a list, to which each writer appends a number of its own. A list then shows the order of its writes.

use std::collections::{BTreeMap, BTreeSet};

use pawl_protocol::transaction::TransactionId;

use crate::trace::{Promise, Trace};

pub type List = Vec<u64>;

pub fn encode(list: &[u64]) -> Vec<u8> {
    list.iter().flat_map(|number| number.to_be_bytes()).collect()
}

pub fn decode(bytes: &[u8]) -> List {
    bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}

/// One list, which only `strong` requests read and write.
#[derive(Default)]
pub struct StrongList {
    /// The longest that any finished request has read or written.
    pub longest: List,
}

impl StrongList {
    /// A request has read or written `list`. When it began, the longest had `floor` numbers.
    pub fn check(&mut self, list: List, floor: usize, trace: &Trace) {
        let agrees = list.starts_with(&self.longest) || self.longest.starts_with(&list);
        let detail = format_args!("{list:?}, after {floor} of {:?}", self.longest);
        trace.require(agrees && list.len() >= floor, Promise::Linearizability, detail);
        if list.len() > self.longest.len() {
            self.longest = list;
        }
    }
}

/// What one attempt at a transaction has done, by path.
#[derive(Debug, Default)]
pub struct Attempt {
    pub id: Option<TransactionId>,
    pub read: BTreeMap<String, List>,
    /// The lists that it has read and appended its number to.
    pub appended: BTreeSet<String>,
    /// Whether it has committed, once its node has said so.
    pub has_committed: Option<bool>,
}

/// Looks for a serial order of the `attempts` that have committed. `last` are the lists at the end.
pub fn check_serializable(
    attempts: &BTreeMap<u64, Attempt>,
    last: &BTreeMap<String, List>,
    trace: &Trace,
) {
    let mut left = BTreeSet::from_iter(last.values().flatten().copied());
    for (number, attempt) in attempts {
        let is_true = attempt.has_committed.is_none_or(|told| told == left.contains(number));
        let detail = format_args!("the node was wrong about {number}: {attempt:?}");
        trace.require(is_true, Promise::Serializability, detail);
    }
    let mut lists = BTreeMap::from_iter(last.keys().map(|path| (path.clone(), List::new())));
    // A transaction can come next if it has read the present lists, and changes none that another still has to read.
    while let Some(&next) = left.iter().find(|&number| {
        let is_needed = |path: &String| {
            let mut others = left.iter().filter(|&other| other != number);
            others.any(|other| attempts[other].read.get(path) == Some(&lists[path]))
        };
        let Attempt { read, appended, .. } = &attempts[number];
        read.iter().all(|(path, list)| lists[path] == *list) && !appended.iter().any(is_needed)
    }) {
        attempts[&next].appended.iter().for_each(|path| lists.get_mut(path).unwrap().push(next));
        left.remove(&next);
    }
    let detail = format_args!("no serial order leads from {lists:?} to {last:?}");
    trace.require(lists == *last, Promise::Serializability, detail);
}
