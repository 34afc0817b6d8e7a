//! Isolation-only transactions (Lu, 1996).
//!
//! A transaction runs in a [`Workspace`], and comes to a [`Work`]: the values that it has read, and those that it has written.
//! Its node keeps that in a [`Journal`] until the home has certified it. The home commits it only if each value that it has read
//! is still there, so it is as if it had run at that moment.
//!
//! Since a work has values and no dots, it can be laid over any state. That is how a pending one shows on its own node, and how
//! a later one that has read from it is valid just when that has committed.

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
    record::{Kept, Record, Stage},
    work::{MAX_WORK_BYTES, PART_OBJECTS, Work},
    workspace::Workspace,
};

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
