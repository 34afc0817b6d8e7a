use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Dot, EntityName, NodeName, WriterId};

/// A wall-clock time. It is shown to people, and decides nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    /// Whole seconds since the Unix epoch.
    pub seconds: i64,
    /// Nanoseconds after that second.
    pub nanos: u32,
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = Duration::from_secs(1).as_nanos() as i128;
        Self { seconds: nanos.div_euclid(second) as i64, nanos: nanos.rem_euclid(second) as u32 }
    }
}

/// Who made a write.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Author {
    /// The node where it was made.
    pub node: NodeName,
    /// The entity that made it.
    pub entity: EntityName,
}

/// An update's identity, rank and author. It is stored with every value that the update writes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The update's identity.
    pub dot: Dot,
    /// Greater than that of every update it depends on.
    pub lamport: u64,
    /// Who made it.
    pub author: Author,
    /// When, by the author's clock.
    pub time: Timestamp,
}

impl Origin {
    /// A total order that extends causality. Of concurrent values, the highest rank wins.
    pub fn rank(&self) -> (u64, Dot) {
        (self.lamport, self.dot)
    }
}

/// One value of a cell.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sibling<T> {
    /// The update that wrote it.
    pub origin: Origin,
    /// The value.
    pub value: T,
}

/// What one update does to one cell.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edit<T> {
    /// The siblings it removes. The update depends on them.
    pub supersedes: Vec<Dot>,
    /// The sibling it adds.
    pub value: Option<T>,
}

impl<T> Default for Edit<T> {
    fn default() -> Self {
        Self { supersedes: Vec::new(), value: None }
    }
}

/// The unit of conflict: one value, or concurrent siblings with the winner first.
///
/// Concurrent edits commute, because each removes only siblings that it has seen and adds one
/// that no other can have seen. A cell is therefore a pure function of the updates applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cell<T>(Vec<Sibling<T>>);

impl<T> Default for Cell<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone> Cell<T> {
    /// The siblings, winner first.
    pub fn siblings(&self) -> &[Sibling<T>] {
        &self.0
    }

    /// The winning sibling.
    pub fn winner(&self) -> Option<&Sibling<T>> {
        self.0.first()
    }

    /// The value that `writer` has written.
    pub fn written_by(&self, writer: WriterId) -> Option<&T> {
        let sibling = self.0.iter().find(|sibling| sibling.origin.dot.writer == writer)?;
        Some(&sibling.value)
    }

    /// The dots of all siblings.
    pub fn dots(&self) -> Vec<Dot> {
        self.0.iter().map(|sibling| sibling.origin.dot).collect()
    }

    /// The edit that replaces every sibling by `value`.
    pub fn set(&self, value: T) -> Edit<T> {
        Edit { supersedes: self.dots(), value: Some(value) }
    }

    /// The edit that removes every sibling.
    pub fn clear(&self) -> Edit<T> {
        Edit { supersedes: self.dots(), value: None }
    }

    pub(crate) fn apply(&mut self, edit: &Edit<T>, origin: &Origin) {
        self.0.retain(|sibling| !edit.supersedes.contains(&sibling.origin.dot));
        if let Some(value) = &edit.value {
            self.insert(Sibling { origin: origin.clone(), value: value.clone() });
        }
    }

    /// Like [`apply`](Self::apply), and a new value also replaces its writer's earlier ones. A
    /// writer can then set a cell again and again without reading it back.
    pub(crate) fn overwrite(&mut self, edit: &Edit<T>, origin: &Origin) {
        self.0.retain(|old| edit.value.is_none() || old.origin.dot.writer != origin.dot.writer);
        self.apply(edit, origin);
    }

    /// Merges the same cell of another replica, giving what applying both replicas' updates
    /// would. A sibling that one side has applied but no longer has was superseded there.
    pub(crate) fn merge(
        &mut self,
        theirs: &Self,
        we_applied: impl Fn(Dot) -> bool,
        they_applied: impl Fn(Dot) -> bool,
    ) {
        let kept = theirs.dots();
        self.0.retain(|ours| kept.contains(&ours.origin.dot) || !they_applied(ours.origin.dot));
        for sibling in theirs.0.iter().filter(|sibling| !we_applied(sibling.origin.dot)) {
            self.insert(sibling.clone());
        }
    }

    fn insert(&mut self, sibling: Sibling<T>) {
        let rank = sibling.origin.rank();
        if let Err(at) = self.0.binary_search_by(|other| rank.cmp(&other.origin.rank())) {
            self.0.insert(at, sibling);
        }
    }
}
