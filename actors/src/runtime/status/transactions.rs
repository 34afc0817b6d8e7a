//! What a status says of transactions.

use std::collections::BTreeSet;

use bytes::Bytes;
use pawl_storage::model::{EntityName, Origin, Path, Timestamp, VolumeName};
use serde::{Deserialize, Serialize};

use crate::{
    protocol::transaction::{Changed, Stage, TransactionId},
    runtime::Volume,
};

/// A transaction that has run and not committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransactionStatus {
    /// Its id.
    pub id: TransactionId,
    /// Its volume.
    pub volume: VolumeName,
    /// Its entity.
    pub entity: EntityName,
    /// How it stands.
    pub state: TransactionState,
    /// When it ended.
    pub time: Timestamp,
    /// How many objects it changes.
    pub writes: usize,
    /// One that it has read from, and that cannot commit yet.
    pub waits_for: Option<TransactionId>,
    /// Some of its inputs that have changed.
    pub changed: Vec<ChangedStatus>,
    /// Why it has failed, or is left to a person.
    pub reason: Option<String>,
    /// How it was run.
    pub terms: Bytes,
}

/// How a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransactionState {
    /// It waits for the home.
    Pending,
    /// It has read something that has changed, and its node is dealing with that.
    Resolving,
    /// The same, and it is left to a person.
    Invalid,
    /// Its command has failed.
    Failed,
}

/// An input that has changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangedStatus {
    /// Its path.
    pub path: Path,
    /// Whether it is the names in that directory.
    pub is_listing: bool,
    /// The last update of it.
    pub by: Option<Origin>,
}

impl Volume {
    /// Its transactions on this node, in order.
    pub fn transaction_statuses(&self) -> Vec<TransactionStatus> {
        let whole = |Changed { section, path, is_listing, by }: &Changed| ChangedStatus {
            path: self.router.sections().whole_path(*section, path),
            is_listing: *is_listing,
            by: by.clone(),
        };
        self.client.read(|client| {
            let none = BTreeSet::new();
            let each =
                client.journal().walk(&none).filter(|(kept, _)| !kept.work.is_ordinary).filter_map(
                    |(kept, waits_for)| {
                        let (state, changed, reason) = match &kept.record.stage {
                            Stage::Committed(_) => return None,
                            Stage::Submitted | Stage::Pending => {
                                (TransactionState::Pending, &[][..], None)
                            }
                            Stage::Invalid(changed, _) => {
                                (TransactionState::Resolving, &changed[..], None)
                            }
                            Stage::Manual(changed, reason) => {
                                (TransactionState::Invalid, &changed[..], Some(reason.clone()))
                            }
                            Stage::Failed(reason) => {
                                (TransactionState::Failed, &[][..], Some(reason.clone()))
                            }
                        };
                        let (record, changed) = (&kept.record, changed.iter().map(whole).collect());
                        let (volume, entity, terms) =
                            (self.name.clone(), record.author.entity.clone(), record.terms.clone());
                        Some(TransactionStatus {
                            id: record.id,
                            volume,
                            entity,
                            state,
                            time: record.time,
                            writes: kept.work.writes(),
                            waits_for,
                            changed,
                            reason,
                            terms,
                        })
                    },
                );
            each.collect()
        })
    }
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
