//! Conditional writes, which are made only if a path has, or does not have, some content.

use pawl_storage::model::{Item, Tag};
use serde::{Deserialize, Serialize};

/// What must be at a path. The default asks nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Condition {
    /// The content must be one of these.
    pub any_of: Option<Tags>,
    /// The content must be none of these.
    pub none_of: Option<Tags>,
}

/// Some contents.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Tags {
    /// Anything that exists.
    Any,
    /// Files with these bytes.
    Of(Vec<Tag>),
}

impl Tags {
    /// Whether `found` is among them.
    pub fn include(&self, found: Option<&Item>) -> bool {
        match self {
            Self::Any => found.is_some(),
            Self::Of(tags) => {
                let content = found.and_then(|item| item.content.as_ref());
                content.is_some_and(|it| tags.contains(&it.tag()))
            }
        }
    }
}

impl Condition {
    /// Whether it can fail to be met.
    pub fn asks_anything(&self) -> bool {
        self.any_of.is_some() || self.none_of.is_some()
    }

    /// Whether `found`, which is what is at the path, meets it.
    pub fn is_met_by(&self, found: Option<&Item>) -> bool {
        self.any_of.as_ref().is_none_or(|tags| tags.include(found))
            && !self.none_of.as_ref().is_some_and(|tags| tags.include(found))
    }
}
