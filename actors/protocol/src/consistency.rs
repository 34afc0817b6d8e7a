//! The levels of consistency that an access can ask for.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

/// The guarantee that an access asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    /// No guarantee. What is read is neither checked nor recorded.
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
    /// The session guarantees that this level includes. `None` if it is not checked against a session.
    pub fn guarantees(self) -> Option<Guarantees> {
        match self {
            Self::Session(guarantees) => Some(guarantees),
            Self::Bounded(_) | Self::Strong => Some(Guarantees::ALL),
            Self::Eventual | Self::View | Self::SameVersion => None,
        }
    }
}

/// Any choice of the four guarantees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guarantees {
    /// Reads show the session's earlier writes.
    pub read_your_writes: bool,
    /// Reads show all that its earlier reads did.
    pub monotonic_reads: bool,
    /// Everywhere, its writes come after those that it had read.
    pub writes_follow_reads: bool,
    /// Everywhere, its writes come in the order in which it made them.
    pub monotonic_writes: bool,
}

impl Guarantees {
    /// All four.
    pub const ALL: Self = Self {
        read_your_writes: true,
        monotonic_reads: true,
        writes_follow_reads: true,
        monotonic_writes: true,
    };

    fn named(&mut self) -> [(&'static str, &mut bool); 4] {
        [
            ("ryw", &mut self.read_your_writes),
            ("mr", &mut self.monotonic_reads),
            ("wfr", &mut self.writes_follow_reads),
            ("mw", &mut self.monotonic_writes),
        ]
    }
}

impl FromStr for Guarantees {
    type Err = UnknownLevel;

    fn from_str(text: &str) -> Result<Self, UnknownLevel> {
        let mut chosen = Self::default();
        for word in text.split(',').map(str::trim) {
            let named = chosen.named().into_iter().find(|(name, _)| *name == word);
            *named.ok_or(UnknownLevel)?.1 = true;
        }
        Ok(chosen)
    }
}

impl fmt::Display for Guarantees {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut all = *self;
        let chosen = all.named().into_iter().filter(|(_, is_chosen)| **is_chosen);
        f.write_str(&Vec::from_iter(chosen.map(|(name, _)| name)).join(","))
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
