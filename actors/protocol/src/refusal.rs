//! The error that one node returns to another.

use pawl_storage::model::{ChunkHash, NodeId};
use serde::{Deserialize, Serialize};

use super::backlog::Backlog;

/// Why a node did not do what it was asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The request never got there, or its reply never came back.
    #[error("is unreachable ({0})")]
    Unreachable(String),
    /// The request was not understood.
    #[error("rejected the request ({0})")]
    Malformed(String),
    /// The node has no running replica of the volume.
    #[error("has no running replica of the volume")]
    NoReplica,
    /// Its replica is new, and does not have the volume's contents yet.
    #[error("is still catching up")]
    NotReady,
    /// An operator has paused reconciliation between the two nodes.
    #[error("is paused")]
    Paused,
    /// It could not do it in time.
    #[error("did not answer in time")]
    Late,
    /// These members did not acknowledge a barrier in time.
    #[error("is waiting for other replicas")]
    Unacknowledged(Vec<NodeId>),
    /// Its storage failed.
    #[error("failed ({0})")]
    Failed(String),
    /// It does not have a chunk that was asked for.
    #[error("lacks chunk {0}")]
    Missing(ChunkHash),
    /// It is not the volume's home, or has not heard that it is.
    #[error("is not the home")]
    NotHome,
    /// It does not hold the section concerned, or is giving it up.
    #[error("does not hold that section")]
    NotHeld,
    /// It will not do it, for this reason.
    #[error("refuses: {0}")]
    Declined(String),
    /// It cannot do it yet, for this reason.
    #[error("cannot do that yet: {0}")]
    Postponed(String),
    /// Answers a probe in place of [`NotReady`](Self::NotReady), with how much is left.
    #[error("is still catching up{0}")]
    CatchingUp(Backlog),
}

impl Refusal {
    /// The refusal to report when a reply does not fit its request.
    pub fn mismatched_reply() -> Self {
        Self::Failed("it answered another question".to_owned())
    }
}

impl From<pawl_storage::Error> for Refusal {
    fn from(error: pawl_storage::Error) -> Self {
        match error {
            pawl_storage::Error::MissingChunk(hash) => Self::Missing(hash),
            _ => Self::Failed(error.to_string()),
        }
    }
}
