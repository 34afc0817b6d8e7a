//! Locks across nodes.
//!
//! Each file has one *owner*, which its [`Ownership`](pawl_storage::model::Ownership) record names. Only the owner takes exclusive
//! locks, and it does so without a message. Another node asks the owner, which answers by changing the record: it makes the asker
//! the owner, or a *reader* with a lease for shared locks. That update depends on all that the owner's node has written. So whoever
//! sees the record can see those writes, and a reply that is lost costs nothing.
//!
//! No clock decides who owns a file. A lease ends by a clock, but a shared lock that has outlasted its lease keeps the version
//! that it has, and cannot become exclusive.

mod message;
mod queue;
mod state;

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

pub use self::{
    message::{Ask, LockCall, LockMessage, LockReply, LockStatus, LockWait},
    queue::{Asker, LockUser, Want},
    state::{LockState, Record, Step},
};

/// How long a lease lasts from the request for it.
pub const LEASE: Duration = Duration::from_secs(3);

/// What becomes of a lock whose owner is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LockPolicy {
    /// No other node gets it, until an operator breaks it.
    #[default]
    Strict,
    /// The node that wants it breaks it.
    Optimistic,
}

impl fmt::Display for LockPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Strict => "strict",
            Self::Optimistic => "optimistic",
        })
    }
}
