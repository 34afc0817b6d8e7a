//! The stream of changes: which objects and names each commit has changed.
//!
//! It has what follows from an update as well as what the update says, such as a directory that an edit has brought back.
//! It is bounded, and lasts only while the replica is open. A follower that has missed something is told to rescan.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use crate::model::{ObjectId, Slot};

/// How many objects and names are kept. A commit that changes more is a reason to rescan.
const CAPACITY: usize = 32 << 10;

/// What some updates have changed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// The objects whose cells or names have changed.
    pub objects: BTreeSet<ObjectId>,
    /// The names at which anything has changed: which objects are there, or one of those objects.
    pub names: BTreeSet<Slot>,
    /// Whether more has changed than is listed.
    pub is_incomplete: bool,
}

impl Changes {
    /// Anything may have changed.
    pub fn unknown() -> Self {
        Self { is_incomplete: true, ..Self::default() }
    }

    /// Whether nothing has changed.
    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.is_incomplete
    }

    fn len(&self) -> usize {
        self.objects.len() + self.names.len()
    }

    /// Notes that `object`, which has or had the `names`, has changed.
    pub(super) fn note<'a>(&mut self, object: ObjectId, names: impl IntoIterator<Item = &'a Slot>) {
        if self.len() >= CAPACITY {
            *self = Self::unknown();
        }
        if !self.is_incomplete {
            self.objects.insert(object);
            self.names.extend(names.into_iter().cloned());
        }
    }

    /// Adds `other` to these changes.
    pub fn merge(&mut self, mut other: Self) {
        if self.is_incomplete || other.is_incomplete || self.len() + other.len() > CAPACITY {
            *self = Self::unknown();
        } else {
            self.objects.extend(std::mem::take(&mut other.objects));
            self.names.extend(other.names);
        }
    }
}

/// What one commit has changed.
#[derive(Clone, Debug, Default)]
pub struct CommitChanges {
    /// The changes by this node's own writes, of which its caches know already.
    pub local: Changes,
    /// The changes by other nodes' updates, and by the replica's own.
    pub foreign: Changes,
}

impl CommitChanges {
    pub(super) fn unknown() -> Self {
        Self { local: Changes::default(), foreign: Changes::unknown() }
    }

    fn len(&self) -> usize {
        1 + self.local.len() + self.foreign.len()
    }
}

/// A position in the stream of changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChangeCursor {
    /// Tells one opening of a replica from all others.
    stream: u64,
    /// The number of the next commit.
    next: u64,
}

/// The changes of the latest commits.
pub(super) struct ChangeStream {
    end: ChangeCursor,
    commits: VecDeque<Arc<CommitChanges>>,
    len: usize,
}

impl ChangeStream {
    pub fn new(stream: u64) -> Self {
        Self { end: ChangeCursor { stream, next: 0 }, commits: VecDeque::new(), len: 0 }
    }

    pub fn push(&mut self, commit: CommitChanges) {
        if commit.local.is_empty() && commit.foreign.is_empty() {
            return;
        }
        self.end.next += 1;
        self.len += commit.len();
        self.commits.push_back(Arc::new(commit));
        while self.len > CAPACITY
            && let Some(oldest) = self.commits.pop_front()
        {
            self.len -= oldest.len();
        }
    }

    /// Returns the commits after `cursor`, and moves it past them. `None` means that some are no longer known.
    pub fn read(&self, cursor: &mut Option<ChangeCursor>) -> Option<Vec<Arc<CommitChanges>>> {
        let from = cursor.replace(self.end).filter(|from| from.stream == self.end.stream)?;
        let count = usize::try_from(self.end.next.checked_sub(from.next)?).ok()?;
        let first = self.commits.len().checked_sub(count)?;
        Some(self.commits.range(first..).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Kind, SectionId};

    fn commit_of(objects: std::ops::Range<usize>) -> CommitChanges {
        let mut commit = CommitChanges::default();
        for index in objects {
            commit.foreign.note(ObjectId::fresh(SectionId::ROOT, Kind::File, 0, index), []);
        }
        commit
    }

    #[test]
    fn a_follower_gets_each_commit_once_or_is_told_to_rescan() {
        let (mut stream, mut cursor) = (ChangeStream::new(1), None);
        assert!(stream.read(&mut cursor).is_none());
        [0..1, 1..1, 1..3].into_iter().for_each(|objects| stream.push(commit_of(objects)));
        let commits = stream.read(&mut cursor).unwrap();
        assert_eq!(Vec::from_iter(commits.iter().map(|it| it.foreign.objects.len())), [1, 2]);
        assert_eq!(stream.read(&mut cursor).unwrap().len(), 0);

        (0..3).for_each(|_| stream.push(commit_of(0..CAPACITY / 2 - 1)));
        assert!(stream.len <= CAPACITY && stream.read(&mut cursor).is_none());
        stream.push(commit_of(0..CAPACITY + 1));
        assert_eq!(stream.read(&mut cursor).unwrap()[0].foreign, Changes::unknown());
        assert!(ChangeStream::new(2).read(&mut cursor).is_none());
    }
}
