//! Isolation-only transactions (Lu, 1996).
//!
//! A transaction runs in a [`Workspace`], and produces a [`Work`]: the values that it has read and written.
//! Its node keeps the work in a [`Journal`] until the home has certified it. The home commits the work only if
//! every value that it read is unchanged, so the result is as if the transaction had run at that moment.
//!
//! A work has values and no dots, so it can be applied to any state. That is how a pending result is shown on
//! its own node, and why a later transaction that has read the result is valid exactly when it has committed.

mod certify;
mod effect;
mod input;
mod journal;
mod obsolete;
mod record;
mod work;
mod workspace;

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

pub use self::{
    certify::{Certified, Certify, Prepare, Stamp, Submission},
    input::{Changed, Input},
    journal::Journal,
    record::{JournalEntry, Record, Stage},
    work::{PART_OBJECTS, Work},
    workspace::Workspace,
};
pub use crate::limits::MAX_WORK_BYTES;

/// Names a transaction, through all its attempts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TransactionId(pub u64);

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for TransactionId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text.trim(), 16)
            .map(Self)
            .map_err(|_| "expected an id from `pawl txn list`")
    }
}
