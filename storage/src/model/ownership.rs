//! Which node may lock a file.
//!
//! The record is a [reserved](super::reserved) extended attribute, so it replicates with its file. It has no bearing on the
//! file's times, its history, or any transaction.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Change, Dot, Edit, Name, NodeId, NodeName, Object, ObjectId, Vector, reserved::ExtendedEdit,
};
use crate::codec;

/// The attribute of an object's own record. The record of a name in a directory has that name after this.
const OWNERSHIP: &[u8] = b"\0o";

/// How many names of one directory can have a record.
const MAX_NAMES: usize = 32;

/// How a lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LockMode {
    /// Along with other shared locks.
    Shared,
    /// Alone.
    Exclusive,
}

/// What a node can own: a file, a directory, or a name at which lock files come and go.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockKey {
    /// The object that has the record.
    pub object: ObjectId,
    /// The name in that directory, if the record is not the object's own.
    pub name: Option<Name>,
}

impl From<ObjectId> for LockKey {
    fn from(object: ObjectId) -> Self {
        Self { object, name: None }
    }
}

impl LockKey {
    fn attribute(&self) -> Bytes {
        match &self.name {
            None => Bytes::from_static(OWNERSHIP),
            Some(name) => [OWNERSHIP, name.as_bytes()].concat().into(),
        }
    }
}

/// Orders the records of one key. A break outranks whatever the old owner goes on writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch {
    /// How often ownership has been taken without its owner's consent.
    pub breaks: u64,
    /// How often the record has changed.
    pub changes: u64,
}

/// Who may lock something. Only the owner changes this, except by a break.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ownership {
    /// The record's place among the others of its key.
    pub epoch: Epoch,
    /// The node that may take exclusive locks, and that grants leases for shared ones.
    pub owner: NodeId,
    /// Since when no other node can have had an exclusive lock.
    pub since: Epoch,
    /// The nodes that have a lease, each with the epoch in which that began.
    pub readers: BTreeMap<NodeId, Epoch>,
    /// The nodes that were waiting when the owner got it, in their order.
    pub queue: Vec<(NodeId, LockMode)>,
    /// What earlier holders have written in other sections. The record's update depends on what they have written in its own.
    pub after: Vector,
    /// The node from which it was last taken by a break. That node's versions of the file lose their conflicts.
    pub deposed: Option<NodeName>,
}

impl Ownership {
    /// The record that a new object is made with.
    pub fn first(owner: NodeId) -> Self {
        Self {
            epoch: Epoch::default(),
            owner,
            since: Epoch::default(),
            readers: BTreeMap::new(),
            queue: Vec::new(),
            after: Vector::default(),
            deposed: None,
        }
    }

    /// A copy for the next epoch, without the queue.
    #[must_use]
    pub fn next(&self) -> Self {
        let epoch = Epoch { changes: self.epoch.changes.saturating_add(1), ..self.epoch };
        Self { epoch, queue: Vec::new(), ..self.clone() }
    }

    /// The record by which `owner` takes over from the node `deposed`, which has no say.
    #[must_use]
    pub fn broken(&self, owner: NodeId, deposed: Option<NodeName>) -> Self {
        let epoch = Epoch { breaks: self.epoch.breaks.saturating_add(1), ..self.next().epoch };
        Self { epoch, since: epoch, deposed, ..Self::first(owner) }
    }

    /// Since when `node` has been the owner or a reader without a gap. Its locks hold for as long as this stays the same.
    pub fn tenure_of(&self, node: NodeId) -> Option<Epoch> {
        if node == self.owner { Some(self.since) } else { self.readers.get(&node).copied() }
    }
}

impl Object {
    /// The record of `key`, whose object this is, with the update that wrote it.
    pub fn ownership(&self, key: &LockKey) -> Option<(Ownership, Dot)> {
        self.ownership_in(&key.attribute())
    }

    fn ownership_in(&self, attribute: &Bytes) -> Option<(Ownership, Dot)> {
        let records = self.extended.get(attribute)?.siblings().iter();
        let records = records.filter_map(|it| Some((codec::decode(&it.value).ok()?, &it.origin)));
        records
            .max_by_key(|(record, origin): &(Ownership, _)| (record.epoch, origin.rank()))
            .map(|(record, origin)| (record, origin.dot))
    }

    /// The node whose versions of this file lose their conflicts.
    pub(super) fn deposed(&self) -> Option<NodeName> {
        self.ownership_in(&Bytes::from_static(OWNERSHIP))?.0.deposed
    }

    /// The names in this directory that have a record.
    pub fn owned_names(&self) -> impl Iterator<Item = Name> {
        let suffixes = self.extended.iter().filter_map(|(it, _)| it.strip_prefix(OWNERSHIP));
        suffixes.filter_map(|suffix| Name::new(suffix).ok())
    }

    /// The edit that sets the record of `key`.
    pub fn record_ownership(&self, key: &LockKey, record: &Ownership) -> ExtendedEdit {
        let attribute = key.attribute();
        let edit = self.extended.set(&attribute, codec::encode(record));
        (attribute, edit)
    }

    /// The edits that make room for the record of one more name. The names that have been handed on least go first.
    pub fn make_room_for_name(&self) -> Vec<ExtendedEdit> {
        let names = self
            .extended
            .iter()
            .filter(|(attribute, _)| is_ownership(attribute) && attribute.len() > OWNERSHIP.len());
        let mut names = Vec::from_iter(names);
        names.sort_by_cached_key(|(attribute, cell)| {
            let epoch = self.ownership_in(attribute).map(|(record, _)| record.epoch);
            (epoch, cell.winner().map(|it| it.origin.rank()))
        });
        names.truncate((names.len() + 1).saturating_sub(MAX_NAMES));
        names.into_iter().map(|(attribute, cell)| (attribute.clone(), cell.clear())).collect()
    }

    /// The winning extended attributes, reserved ones too, but without the records of ownership.
    pub fn extended_without_ownership(&self) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        self.extended.winners().filter(|(attribute, _)| !is_ownership(attribute))
    }
}

impl Change {
    /// Whether it changes records of ownership, and nothing else.
    pub fn is_only_ownership(&self) -> bool {
        !self.extended.is_empty()
            && self.extended.keys().all(is_ownership)
            && self.places.is_empty()
            && self.content == Edit::default()
            && self.attributes == Default::default()
    }
}

fn is_ownership(attribute: &Bytes) -> bool {
    attribute.starts_with(OWNERSHIP)
}
