//! Names that one user saves by rename and removes, and all users read. The states of such a name form a sequence.

use std::collections::BTreeMap;

use super::{Assurance, Promise, User};
use crate::node_sim::{content::Version, trace::Trace};

#[derive(Default)]
pub struct Saves(BTreeMap<String, Name>);

struct Name {
    owner: User,
    /// What has been at the name, or has been about to be. At first there is nothing.
    states: Vec<(Option<Version>, Assurance)>,
    /// The oldest state that each of the other users can have seen last.
    seen: BTreeMap<User, usize>,
}

impl Name {
    fn last_assured(&self) -> usize {
        self.states.iter().rposition(|(_, assurance)| *assurance >= Assurance::Published).unwrap()
    }

    /// The first state from `start` on that is `shown`.
    fn find(&self, shown: Option<Version>, start: usize) -> Option<usize> {
        (start..self.states.len()).find(|&index| self.states[index].0 == shown)
    }
}

impl Saves {
    pub fn add_name(&mut self, path: String, owner: User) {
        let states = vec![(None, Assurance::Synced)];
        self.0.insert(path, Name { owner, states, seen: BTreeMap::new() });
    }

    /// The owner is about to put `version` at `path`, or to remove what is there.
    pub fn begin(&mut self, path: &str, version: Option<Version>) {
        self.0.get_mut(path).unwrap().states.push((version, Assurance::Attempted));
    }

    /// That call has succeeded.
    pub fn publish(&mut self, path: &str) {
        self.0.get_mut(path).unwrap().states.last_mut().unwrap().1 = Assurance::Published;
    }

    /// Changes what is assured of the names whose owner `is_concerned`.
    pub fn reassess(
        &mut self,
        is_concerned: impl Fn(User) -> bool,
        change: impl Fn(Assurance) -> Assurance,
    ) {
        for name in self.0.values_mut().filter(|name| is_concerned(name.owner)) {
            name.states.iter_mut().for_each(|(_, assurance)| *assurance = change(*assurance));
        }
    }

    /// `user` has found `shown` at `path`.
    pub fn check_read(&mut self, user: User, path: &str, shown: Option<Version>, trace: &Trace) {
        let name = self.0.get_mut(path).unwrap();
        let seen = match user == name.owner {
            true => name.last_assured(),
            false => name.seen.get(&user).copied().unwrap_or(0),
        };
        match name.find(shown, seen) {
            Some(index) => _ = name.seen.insert(user, index),
            None => trace.violate(
                Promise::NeverBackwards,
                format!("{user:?} finds {shown:?} at {path}, after {:?}", name.states[seen].0),
            ),
        }
    }

    /// `tree` has the version at each path, once the cluster is at rest.
    pub fn check_nothing_lost(&self, tree: &BTreeMap<String, Version>, trace: &Trace) {
        for (path, name) in &self.0 {
            let (found, assured) = (tree.get(path).copied(), name.last_assured());
            if name.find(found, assured).is_none() {
                let detail = format!("{path} has {found:?}, and not {:?}", name.states[assured].0);
                trace.violate(Promise::NothingLost, detail);
            }
        }
    }
}
