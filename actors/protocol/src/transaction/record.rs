//! What a node keeps of one transaction.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use pawl_storage::{
    Result,
    model::{Author, Content, Extent, Timestamp, Vector, WriterId},
    replica::State,
};
use serde::{Deserialize, Serialize};

use super::{Changed, TransactionId, Work};

/// How far a transaction has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Stage {
    /// The home is being tried. Its result does not show yet.
    Submitted,
    /// It shows on this node, and waits for the home.
    Pending,
    /// It is committed as these updates, which this node's replica lacks.
    Committed(Vector),
    /// These inputs had changed when the home held this vector. The transaction is about to be resolved.
    Invalid(Vec<Changed>, Vector),
    /// These inputs had changed, and a person must resolve the transaction, for this reason.
    Manual(Vec<Changed>, String),
    /// Its command has failed with this message.
    Failed(String),
}

/// What is stored of a transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    /// Its id.
    pub id: TransactionId,
    /// Who has made it.
    pub author: Author,
    /// When.
    pub time: Timestamp,
    /// Its encoded [`Work`].
    pub work: Content,
    /// If `work` is a repair, the encoded work that it mends. That is kept until a repair has committed.
    pub original: Option<Content>,
    /// What the home must hold first: the basis of the work, without any lost updates.
    pub basis: Vector,
    /// How the transaction was run and is to be resolved. This crate does not interpret the bytes.
    pub terms: Bytes,
    /// Whether it is dropped if it is invalid. No other transaction is cancelled in favour of an expendable one.
    pub is_expendable: bool,
    /// How far it has come.
    pub stage: Stage,
    /// The transactions that must come before it.
    pub after: BTreeSet<TransactionId>,
    /// Set from before it is sent until the home has answered. It may be committed meanwhile.
    pub serial: Option<u64>,
}

/// A record, with its work.
#[derive(Clone)]
pub struct JournalEntry {
    /// The record.
    pub record: Record,
    /// The work.
    pub work: Arc<Work>,
    /// The work that it is a repair of.
    pub original: Option<Arc<Work>>,
}

impl JournalEntry {
    /// Applies the result to `state` without committing it, unless `state` has the real commit.
    pub fn apply_tentatively(&self, state: &mut State) -> Result<()> {
        let Record { id, author, time, stage, .. } = &self.record;
        if matches!(stage, Stage::Committed(commit) if state.knowledge.holds(commit)) {
            return Ok(());
        }
        self.work.apply_tentatively(state, (WriterId(id.0.to_be_bytes()), author.clone()), *time)
    }

    /// Returns the entry as it was before any repair.
    pub fn unrepaired(mut self) -> Self {
        if let Some(original) = self.record.original.take().zip(self.original.take()) {
            (self.record.work, self.work) = original;
        }
        self
    }

    /// The bodies that it refers to.
    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        let encoded = self.record.original.iter().chain([&self.record.work]);
        let works = self.original.iter().chain([&self.work]);
        works.flat_map(|work| work.bodies()).chain(encoded.filter_map(Content::root))
    }

    /// Whether it is yet to be certified.
    pub fn is_waiting(&self) -> bool {
        matches!(self.record.stage, Stage::Submitted | Stage::Pending)
    }

    /// Whether its result is shown on this node, unless another entry blocks it.
    pub(super) fn may_show(&self) -> bool {
        matches!(self.record.stage, Stage::Pending | Stage::Committed(_))
    }

    /// Whether it is a pending transaction, whose inputs the home has yet to validate.
    pub fn will_be_validated(&self) -> bool {
        matches!(self.record.stage, Stage::Pending) && !self.work.is_ordinary
    }
}
