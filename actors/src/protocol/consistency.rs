//! The levels of consistency that an access can ask for.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::session::Guarantees;

/// What an access must not go back on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    /// Nothing. What it reads is neither checked nor recorded.
    Eventual,
    /// For each object, the version that the entity has seen, or a later one.
    #[default]
    View,
    /// For the whole volume, as much of what the entity has read and written as these say.
    Session(Guarantees),
    /// For each file, just the version that the entity has seen.
    SameVersion,
}

/// Text that names no level of consistency.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected eventual, view, same-version, session, or a list from ryw,mr,wfr,mw")]
pub struct UnknownLevel;

impl FromStr for Consistency {
    type Err = UnknownLevel;

    fn from_str(text: &str) -> Result<Self, UnknownLevel> {
        match text {
            "eventual" => Ok(Self::Eventual),
            "view" => Ok(Self::View),
            "same-version" => Ok(Self::SameVersion),
            "session" => Ok(Self::Session(Guarantees::ALL)),
            list => list.parse().map(Self::Session),
        }
    }
}
