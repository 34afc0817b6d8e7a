//! How a transaction was run, and is to be resolved. This is stored with it, on its own node alone.

use std::{
    ffi::OsString,
    fmt,
    hash::{BuildHasher, RandomState},
    str::FromStr,
    time::Duration,
};

use pawl_runtime::{Access, TransactionStatus};
use pawl_storage::{
    codec,
    model::{Path, VolumeName},
};
use serde::{Deserialize, Serialize};

use crate::{
    error::{Result, failed},
    launch::{Place, User},
};

/// Tells a program of the transaction that it is in: the volume, a colon, and where that is mounted.
pub const VARIABLE: &str = "PAWL_TRANSACTION";

/// Returns the value of [`VARIABLE`] for a program that runs at `place`.
pub fn variable_value(volume: &VolumeName, place: &Place) -> OsString {
    OsString::from_iter([format!("{volume}:").as_ref(), place.root.as_os_str()])
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub access: Access,
    pub directory: Path,
    pub policy: Policy,
    /// `None` for a transaction of the Rust API, which needs no mount.
    pub program: Option<Program>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Program {
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    /// The node fills in `user` and `took`.
    pub user: Option<User>,
    pub took: Duration,
}

/// What is done about an invalid transaction (Lu, §3.3.3).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Policy {
    Manual,
    Reexec,
    Abort,
    Resolver(String),
}

impl Terms {
    pub fn of(status: &TransactionStatus) -> Result<Self> {
        let terms = codec::decode(&status.terms);
        terms.map_err(|cause| failed!("cannot read the transaction {}: {cause}", status.id))
    }
}

impl Policy {
    /// How often a command is run, at most.
    pub const MAX_ATTEMPTS: u32 = 100;

    /// Returns the reason that is recorded when all attempts were invalid.
    pub fn exhausted() -> String {
        format!("it was invalid {} times", Self::MAX_ATTEMPTS)
    }

    /// How long to wait after this many attempts. The jitter keeps transactions from colliding again.
    pub fn backoff(attempts: u32) -> Duration {
        let noise = RandomState::new().hash_one(attempts) as f64 / u64::MAX as f64;
        Duration::from_millis(10 << attempts.min(6)).mul_f64(noise)
    }
}

impl FromStr for Policy {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.strip_prefix("resolver:")) {
            ("manual", _) => Ok(Self::Manual),
            ("reexec", _) => Ok(Self::Reexec),
            ("abort", _) => Ok(Self::Abort),
            (_, Some(name)) if !name.is_empty() => Ok(Self::Resolver(name.to_owned())),
            _ => Err("expected manual, reexec, abort or resolver:NAME"),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manual => f.write_str("manual"),
            Self::Reexec => f.write_str("reexec"),
            Self::Abort => f.write_str("abort"),
            Self::Resolver(name) => write!(f, "resolver:{}", name.escape_debug()),
        }
    }
}
