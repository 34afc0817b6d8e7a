//! Files that all users edit in place. An edit reads its file through the descriptor that it writes to, so it is known to
//! replace exactly one version, and the versions of a file form a tree.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tokio::time::Instant;

use super::{Assurance, User};
use crate::{
    content::Version,
    trace::{Promise, Trace},
};

/// How soon a `write` must be safe from the death of its node, with some time for the disk.
const WRITE_IS_SAFE: Duration = Duration::from_millis(1200);

#[derive(Default)]
pub struct Edits {
    writes: BTreeMap<Version, Write>,
    /// The versions by others that each user has read.
    read: BTreeSet<(User, Version)>,
}

struct Write {
    author: User,
    replaces: Option<Version>,
    assurance: Assurance,
    /// When its `write` returned, if its node has run ever since.
    written: Option<Instant>,
}

impl Edits {
    pub fn begin(&mut self, author: User, version: Version, replaces: Option<Version>) {
        let write = Write { author, replaces, assurance: Assurance::Attempted, written: None };
        self.writes.insert(version, write);
    }

    /// The `write` of `version` has returned, and its file is still open.
    pub fn note_written(&mut self, version: Version) {
        self.writes.get_mut(&version).unwrap().written = Some(Instant::now());
    }

    /// The node on `machine` has ended. A clean stop keeps every write, and a kill those that are old enough.
    pub fn note_exit(&mut self, machine: usize, is_clean: bool) {
        for write in self.writes.values_mut().filter(|write| write.author.machine == machine) {
            if write.written.take().is_some_and(|at| is_clean || at.elapsed() > WRITE_IS_SAFE) {
                write.assurance = write.assurance.max(Assurance::Published);
            }
        }
    }

    pub fn assure(&mut self, version: Version, assurance: Assurance) {
        let write = self.writes.get_mut(&version).unwrap();
        write.assurance = write.assurance.max(assurance);
    }

    /// Changes what is assured of the writes whose author `is_concerned`.
    pub fn reassess(
        &mut self,
        is_concerned: impl Fn(User) -> bool,
        change: impl Fn(Assurance) -> Assurance,
    ) {
        for write in self.writes.values_mut().filter(|write| is_concerned(write.author)) {
            write.assurance = change(write.assurance);
        }
    }

    /// The versions that `version` has replaced, directly or not.
    fn ancestors(&self, version: Version) -> impl Iterator<Item = Version> {
        let parent = |version: &Version| self.writes.get(version)?.replaces;
        std::iter::successors(parent(&version), parent)
    }

    /// `user` has been shown `version`.
    pub fn check_read(&mut self, user: User, version: Version, trace: &Trace) {
        let Some(shown) = self.writes.get(&version) else {
            return trace.violate(Promise::Integrity, format!("nobody has written {version:?}"));
        };
        if shown.author != user {
            self.read.insert((user, version));
        }
        let has_seen = |(seen, write): &(&Version, &Write)| match write.author == user {
            true => write.assurance >= Assurance::Published,
            false => self.read.contains(&(user, **seen)),
        };
        let same_file = self.writes.iter().filter(|(other, _)| other.first == version.first);
        for (&seen, _) in same_file.filter(has_seen) {
            if self.ancestors(seen).any(|older| older == version) {
                let detail = format!("{user:?} is shown {version:?} after {seen:?}");
                return trace.violate(Promise::NeverBackwards, detail);
            }
        }
    }

    /// `present` are the versions anywhere in the tree, once the cluster is at rest.
    pub fn check_nothing_lost(&self, present: &BTreeSet<Version>, trace: &Trace) {
        let replaced = BTreeSet::from_iter(present.iter().flat_map(|&it| self.ancestors(it)));
        for (version, write) in &self.writes {
            let is_kept = present.contains(version) || replaced.contains(version);
            if write.assurance >= Assurance::Published && !is_kept {
                let detail = format!("{version:?} of {:?} is gone", write.author);
                trace.violate(Promise::NothingLost, detail);
            }
        }
    }
}
