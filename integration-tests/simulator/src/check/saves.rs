//! Names that one user saves by rename and removes, and all users read. The states of such a name form a sequence.

use std::collections::BTreeMap;

use tokio::time::Instant;

use super::{Assurance, User};
use crate::{
    content::Version,
    trace::{Promise, Trace},
};

/// For each path, the number of the oldest state that may still be shown.
type Floors = BTreeMap<String, usize>;

#[derive(Default)]
pub struct Saves {
    names: BTreeMap<String, Name>,
    /// What each user has read.
    seen: BTreeMap<User, Floors>,
    /// What has led to the writes that each session has read.
    causes: BTreeMap<User, Floors>,
}

struct Name {
    owner: User,
    /// What has been at the name, or has been about to be. At first there is nothing.
    states: Vec<State>,
}

struct State {
    version: Option<Version>,
    assurance: Assurance,
    /// What its owner had read and written before.
    causes: Floors,
    /// When another user was first shown it. It was on a replica by then.
    first_shown: Option<Instant>,
}

impl Name {
    fn last_assured(&self) -> usize {
        self.states.iter().rposition(|it| it.assurance >= Assurance::Published).unwrap_or(0)
    }

    /// The first state from `start` on that is `shown`.
    fn find(&self, shown: Option<Version>, start: usize) -> Option<usize> {
        (start..self.states.len()).find(|&index| self.states[index].version == shown)
    }
}

impl Saves {
    pub fn add_name(&mut self, path: &str, owner: User) {
        self.names.insert(path.to_owned(), Name { owner, states: Vec::new() });
        self.begin(path, None);
    }

    pub fn paths(&self) -> Vec<String> {
        self.names.keys().cloned().collect()
    }

    /// The owner is about to put `version` at `path`, or to remove what is there.
    pub fn begin(&mut self, path: &str, version: Option<Version>) {
        let owner = self.names[path].owner;
        let mut causes = self.seen.get(&owner).cloned().unwrap_or_default();
        let own = self.names.iter().filter(|(_, name)| name.owner == owner);
        causes.extend(own.map(|(path, name)| (path.clone(), name.last_assured())));
        let state = State { version, assurance: Assurance::Attempted, causes, first_shown: None };
        self.names.get_mut(path).unwrap().states.push(state);
    }

    /// That call has succeeded.
    pub fn assure(&mut self, path: &str, assurance: Assurance) {
        self.names.get_mut(path).unwrap().states.last_mut().unwrap().assurance = assurance;
    }

    /// Changes what is assured of the names whose owner `is_concerned`.
    pub fn reassess(
        &mut self,
        is_concerned: impl Fn(User) -> bool,
        change: impl Fn(Assurance) -> Assurance,
    ) {
        for name in self.names.values_mut().filter(|name| is_concerned(name.owner)) {
            name.states.iter_mut().for_each(|state| state.assurance = change(state.assurance));
        }
    }

    /// Breaks `promise` if `shown` is older than the state `floor` of `path`.
    fn require(
        &self,
        (path, shown): (&str, Option<Version>),
        floor: usize,
        promise: Promise,
        trace: &Trace,
    ) -> usize {
        let name = &self.names[path];
        name.find(shown, floor).unwrap_or_else(|| {
            let detail = format!("{path} has {shown:?}, after {:?}", name.states[floor].version);
            trace.violate(promise, detail);
            floor
        })
    }

    /// `user` has found `shown` at `path`.
    pub fn check_read(&mut self, user: User, path: &str, shown: Option<Version>, trace: &Trace) {
        let floor_in = |all: &BTreeMap<User, Floors>| all.get(&user)?.get(path).copied();
        let is_owner = user == self.names[path].owner;
        let seen =
            if is_owner { Some(self.names[path].last_assured()) } else { floor_in(&self.seen) };
        let index = self.require((path, shown), seen.unwrap_or(0), Promise::NeverBackwards, trace);
        self.require(
            (path, shown),
            floor_in(&self.causes).unwrap_or(0),
            Promise::CausalCuts,
            trace,
        );
        if !is_owner {
            self.seen.entry(user).or_default().insert(path.to_owned(), index);
            let state = &mut self.names.get_mut(path).unwrap().states[index];
            if shown.is_some() {
                state.first_shown.get_or_insert_with(Instant::now);
            }
        }
    }

    /// `user` has read `version` at `path`, and both it and the writer have all session guarantees.
    pub fn follow_causes(&mut self, user: User, path: &str, version: Version) {
        let name = &self.names[path];
        let Some(index) = name.find(Some(version), 0) else { return };
        for (path, &cause) in name.states[index].causes.iter().filter(|_| user != name.owner) {
            let floor = self.causes.entry(user).or_default().entry(path.clone()).or_default();
            *floor = cause.max(*floor);
        }
    }

    /// A read that must miss nothing from before `bound` has found `shown` at `path`.
    pub fn check_fresh(&self, path: &str, shown: Option<Version>, bound: Instant, trace: &Trace) {
        let is_due = |state: &State| state.first_shown.is_some_and(|at| at < bound);
        let floor = self.names[path].states.iter().rposition(is_due).unwrap_or(0);
        self.require((path, shown), floor, Promise::BoundedStaleness, trace);
    }

    /// `tree` has the version at each path, once the cluster is at rest.
    pub fn check_nothing_lost(&self, tree: &BTreeMap<String, Version>, trace: &Trace) {
        for (path, name) in &self.names {
            let found = (path.as_str(), tree.get(path).copied());
            self.require(found, name.last_assured(), Promise::NothingLost, trace);
        }
    }
}
