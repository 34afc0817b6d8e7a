//! What a status says of transactions.

use bytes::Bytes;
use pawl_protocol::transaction::TransactionId;
use pawl_storage::model::{EntityName, Origin, Path, Timestamp, VolumeName};
use serde::{Deserialize, Serialize};

/// A transaction that has run and not committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransactionStatus {
    /// Its id.
    pub id: TransactionId,
    /// Its volume.
    pub volume: VolumeName,
    /// Its entity.
    pub entity: EntityName,
    /// Its state.
    pub state: TransactionState,
    /// When it ended.
    pub time: Timestamp,
    /// How many objects it changes.
    pub writes: usize,
    /// Another transaction that it has read from, and that cannot commit yet.
    pub waits_for: Option<TransactionId>,
    /// Some of its inputs that have changed.
    pub changed: Vec<ChangedStatus>,
    /// Why it has failed, or is left to a person.
    pub reason: Option<String>,
    /// How it was run.
    pub terms: Bytes,
}

/// The state of an uncommitted transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransactionState {
    /// It waits for the home.
    Pending,
    /// It has read something that has changed, and its node is dealing with that.
    Resolving,
    /// It has read something that has changed, and a person must resolve it.
    Invalid,
    /// Its command has failed.
    Failed,
}

/// An input that has changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangedStatus {
    /// Its path.
    pub path: Path,
    /// Whether the input is the listing of the directory at `path`.
    pub is_listing: bool,
    /// Who changed the input last, and when.
    pub by: Option<Origin>,
}

impl std::fmt::Display for TransactionState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Pending => "pending",
            Self::Resolving => "resolving",
            Self::Invalid => "invalid",
            Self::Failed => "failed",
        })
    }
}
