//! How a transaction was run, and is to be resolved. This is stored with it, on its own node alone.

use std::{
    ffi::OsString,
    fmt,
    hash::{BuildHasher, RandomState},
    str::FromStr,
    time::Duration,
};

use pawl_actors::runtime::{Access, TransactionStatus};
use pawl_storage::{codec, model::Path};
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, Result},
    launch::User,
};

/// Tells a program of the transaction that it is in: the volume, a colon, and where that is mounted.
pub const VARIABLE: &str = "PAWL_TRANSACTION";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub access: Access,
    pub directory: Path,
    pub policy: Policy,
    /// The Rust API has none, and needs no mount.
    pub program: Option<Program>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Program {
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    /// The node fills these in.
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
        codec::decode(&status.terms).map_err(|cause| {
            Error::failed(format_args!("cannot read the transaction {}: {cause}", status.id))
        })
    }
}

impl Policy {
    /// How often a command is run, at most.
    pub const MAX_ATTEMPTS: u32 = 100;

    /// How long to wait after this many attempts. It is random, so that those who have collided part.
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
