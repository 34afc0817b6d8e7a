//! The tables of a replica. Their tags and types are the stored format. Every key of a checkpoint but
//! the knowledge's starts with its section.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Cursor, Knowledge, PlaceholderHolds, history::Stripped};
use crate::{
    model::{
        Chain, ChunkHash, Dot, Extent, NodeId, Object, ObjectId, Origin, SectionId, Slot,
        Timestamp, Update, Vector, WriterId,
    },
    table::{ReplicaTable, Table},
};

pub const KNOWLEDGE: Table<(), Knowledge> = Table::of_replica(ReplicaTable::Knowledge);
/// The stable vector, a row for each entry.
pub const STABLE: Table<(SectionId, WriterId), u64> = Table::of_replica(ReplicaTable::Stable);
/// The last update of every writer there has been.
pub const CHAINS: Table<(SectionId, WriterId), Chain> = Table::of_replica(ReplicaTable::Chains);
/// Every update that is applied and not yet stable.
pub const LOG: Table<(SectionId, Dot), Update> = Table::of_replica(ReplicaTable::Log);
pub const OBJECTS: Table<ObjectId, Record> = Table::of_replica(ReplicaTable::Objects);
/// The names that have an object.
pub const NAMES: Table<Slot, Occupancy> = Table::of_replica(ReplicaTable::Names);
/// The names that lost their last object to an update that may not be stable yet.
pub const NAME_TOMBSTONES: Table<Slot, Vector> = Table::of_replica(ReplicaTable::NameTombstones);

/// A checkpoint carries the tables whose tag is below this. The others are rebuilt from those, or are the replica's own.
pub const CHECKPOINT_END: u8 = 16;

/// The objects that are shown nowhere and wait to be purged.
pub const OBJECT_TOMBSTONES: Table<ObjectId, ()> =
    Table::of_replica(ReplicaTable::ObjectTombstones);
/// Superseded bodies.
pub const RETIRED: Table<RetiredKey, Retired> =
    Table::of_replica(ReplicaTable::Retired).in_format(2);
/// The directories whose move is overruled because it closes a cycle.
pub const OVERRULED: Table<ObjectId, ()> = Table::of_replica(ReplicaTable::Overruled);
/// The names that have more than one object, an object with more than one content, or versions that are set aside.
pub const CONTESTED: Table<Slot, ()> = Table::of_replica(ReplicaTable::Contested);
/// How far an incoming checkpoint has come. This row is in the checkpoint's space.
pub const TRANSFER: Table<(), Cursor> = Table::of_replica(ReplicaTable::Transfer);

/// The first updates of groups whose last has not come.
pub const STAGED: Table<(SectionId, Dot), Update> = Table::of_replica(ReplicaTable::Staged);
/// Objects as they were before each change, by the change's number.
pub const PAST: Table<(ObjectId, u64), Past> = Table::of_replica(ReplicaTable::Past);
/// The objects that have left each name, with the number of the last such change.
pub const DEPARTED: Table<(Slot, ObjectId), u64> = Table::of_replica(ReplicaTable::Departed);
/// For each number: its object, when this replica made the change, and the bytes that it costs to remember.
pub const AGES: Table<u64, (ObjectId, Timestamp, u64)> = Table::of_replica(ReplicaTable::Ages);

/// Who is sending the checkpoint. This row is in the checkpoint's space.
pub const SENDER: Table<(), NodeId> = Table::of_replica(ReplicaTable::Sender);

/// The oldest changes of the history, which no longer keep their bodies.
pub const STRIPPED: Table<(), Stripped> = Table::of_replica(ReplicaTable::Stripped);
pub const PLACEHOLDER_HOLDS: Table<(), PlaceholderHolds> =
    Table::of_replica(ReplicaTable::PlaceholderHolds);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Retired {
    pub body: Extent,
    /// The updates that superseded it.
    pub version: Vector,
    /// The Lamport number of the earliest update that wrote it.
    pub written: u64,
}

pub type RetiredKey = (SectionId, (ChunkHash, [u8; 1]));

pub fn retired_key(section: SectionId, body: Extent) -> RetiredKey {
    (section, (body.hash, [body.height]))
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub object: Arc<Object>,
    /// The updates that changed the object or moved it. Stable ones are dropped lazily.
    pub version: Vector,
    /// Where `NAMES` has it, in order.
    pub shown: Vec<Slot>,
    /// How many directories `NAMES` has in it.
    pub subdirectories: u32,
    /// Whether `OBJECT_TOMBSTONES` has it.
    pub is_tombstone: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Occupancy {
    /// In order.
    pub occupants: Vec<ObjectId>,
    /// The updates that changed `occupants`. Stable ones are dropped lazily.
    pub version: Vector,
}

#[derive(Serialize, Deserialize)]
pub struct Past {
    pub object: Arc<Object>,
    pub shown: Vec<Slot>,
    /// The update that has changed it.
    pub until: Origin,
    /// The contents that this update meant to replace or delete, whether or not they were still there.
    pub replaced: Vec<Dot>,
}
