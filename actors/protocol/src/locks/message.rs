//! What nodes say to each other about locks. Every request may be repeated.

use std::ops::RangeInclusive;

use pawl_storage::model::{Epoch, LockKey, LockMode, NodeId, NodeName, ObjectId, Vector};
use serde::{Deserialize, Serialize};

/// A request about locks. A replica passes it on if it is for another node, since two clients may have no connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockCall {
    /// The node that asks.
    pub from: NodeId,
    /// The node that is to answer.
    pub to: NodeId,
    /// The request.
    pub message: LockMessage,
}

/// See [`LockCall`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LockMessage {
    /// Asks the owner for ownership, or for a lease.
    Ask(Ask),
    /// Asks a reader to give up the lease that it has in this epoch.
    Recall(LockKey, Epoch),
    /// Asks whether an `fcntl` lock on these bytes would conflict with the node's own.
    Test(ObjectId, LockMode, RangeInclusive<u64>),
    /// Asks which locks the node holds or waits for.
    List,
    /// Asks only for an answer.
    Ping,
}

/// See [`LockMessage::Ask`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ask {
    /// What is to be locked.
    pub key: LockKey,
    /// How.
    pub mode: LockMode,
    /// Whether the asker will ask again, and keeps its place in the queue meanwhile.
    pub waits: bool,
    /// Whether the asker has a shared lock. Then it wants its lease renewed, or its lock upgraded.
    pub is_holder: bool,
    /// The epoch of the record that it knows, and the update that wrote the record.
    pub known: (Epoch, Vector),
    /// The last epoch in which its lease was recalled.
    pub recalled: Option<Epoch>,
}

/// The reply to a [`LockCall`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LockReply {
    /// The record that this update has written gives the asker what it wants.
    Granted(Vector),
    /// The record that this update has written names another owner.
    Moved(Vector),
    /// The file has been removed, and is no longer locked on the node, which has written this.
    Gone(Vector),
    /// No lock of the node is in the way.
    Free,
    /// A lock is in the way.
    Busy,
    /// Another node's shared lock is being upgraded, and waits for the asker's.
    Deadlock,
    /// The node is working on it. Ask again.
    Pending,
    /// The lock that is in the way of a test.
    Conflict(LockMode, RangeInclusive<u64>),
    /// The node's locks.
    Listed(Vec<LockStatus>),
}

/// A file that is locked or wanted on one node. This is also the shape of the JSON listing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockStatus {
    /// Its path. `None` if it has been removed, or where names must not be shown.
    pub path: Option<String>,
    /// The node.
    pub node: NodeName,
    /// The node that owns it, if any does.
    pub owner: Option<NodeName>,
    /// How it is locked on the node, if it is.
    pub mode: Option<LockMode>,
    /// The processes that hold it there.
    pub holders: Vec<u32>,
    /// Who waits for it there, if anyone does.
    pub wait: Option<LockWait>,
}

/// The wait for one file on one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockWait {
    /// The processes that wait, or have lately been refused.
    pub processes: Vec<u32>,
    /// How long ago the first of them began.
    pub seconds: f64,
    /// The node that is needed and does not answer, if one is.
    pub away: Option<NodeName>,
}
