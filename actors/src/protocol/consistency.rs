//! The levels of consistency that an access can ask for.

use std::{fmt, str::FromStr, time::Duration};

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
    /// All session guarantees, and whatever any replica has had for this long.
    Bounded(Duration),
    /// All session guarantees, and one order among all such accesses.
    Strong,
}

impl Consistency {
    /// The session guarantees that it includes, if it goes by those and not by a view.
    pub fn guarantees(self) -> Option<Guarantees> {
        match self {
            Self::Session(guarantees) => Some(guarantees),
            Self::Bounded(_) | Self::Strong => Some(Guarantees::ALL),
            Self::Eventual | Self::View | Self::SameVersion => None,
        }
    }
}

/// Text that names no level of consistency.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "expected eventual, view, same-version, session, bounded:DURATION, strong, or a list from ryw,mr,wfr,mw"
)]
pub struct UnknownLevel;

impl FromStr for Consistency {
    type Err = UnknownLevel;

    fn from_str(text: &str) -> Result<Self, UnknownLevel> {
        match text {
            "eventual" => Ok(Self::Eventual),
            "view" => Ok(Self::View),
            "same-version" => Ok(Self::SameVersion),
            "session" => Ok(Self::Session(Guarantees::ALL)),
            "strong" => Ok(Self::Strong),
            other => match other.strip_prefix("bounded:") {
                Some(bound) => {
                    humantime::parse_duration(bound).map(Self::Bounded).map_err(|_| UnknownLevel)
                }
                None => other.parse().map(Self::Session),
            },
        }
    }
}

impl fmt::Display for Consistency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Eventual => f.write_str("eventual"),
            Self::View => f.write_str("view"),
            Self::Session(Guarantees::ALL) => f.write_str("session"),
            Self::Session(some) => some.fmt(f),
            Self::SameVersion => f.write_str("same-version"),
            Self::Bounded(bound) => write!(f, "bounded:{}", humantime::format_duration(bound)),
            Self::Strong => f.write_str("strong"),
        }
    }
}

#[test]
fn a_level_is_shown_as_it_is_given() {
    for text in ["eventual", "view", "session", "ryw,mw", "same-version", "bounded:2s", "strong"] {
        assert_eq!(text.parse::<Consistency>().map(|it| it.to_string()).as_deref(), Ok(text));
    }
}
