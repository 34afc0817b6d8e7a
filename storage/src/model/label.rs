//! The names that people give to nodes, volumes and entities. They appear in file names, metric
//! labels and logs, so their alphabet is small. Every sibling carries two, so they are kept
//! without an allocation.

use std::{fmt, str::FromStr};

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

const MAX_LEN: usize = 63;

/// A name that cannot be used for a node, a volume or an entity.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{text:?} is not a valid {what} name: use 1 to {MAX_LEN} letters, digits, '.', '_' or '-', \
     starting with a letter or digit"
)]
pub struct LabelError {
    what: &'static str,
    text: CompactString,
}

fn is_valid(text: &str) -> bool {
    text.len() <= MAX_LEN
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-'))
}

macro_rules! label {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "CompactString")]
        pub struct $name(CompactString);

        impl $name {
            /// The name as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<CompactString> for $name {
            type Error = LabelError;

            fn try_from(text: CompactString) -> Result<Self, LabelError> {
                if is_valid(&text) { Ok(Self(text)) } else { Err(LabelError { what: $what, text }) }
            }
        }

        impl FromStr for $name {
            type Err = LabelError;

            fn from_str(text: &str) -> Result<Self, LabelError> {
                CompactString::from(text).try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

label! {
    /// The name of a node.
    NodeName, "node"
}
label! {
    /// The name of a volume.
    VolumeName, "volume"
}
label! {
    /// The name of an entity: whoever is promised never to go backwards.
    EntityName, "entity"
}

impl EntityName {
    /// The entity that stands for the whole node.
    pub fn machine() -> Self {
        Self("machine".into())
    }

    /// The entity that reads and writes who owns the locks.
    pub fn locks() -> Self {
        Self("pawl.locks".into())
    }
}
