//! `[resolvers.NAME]`.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    time::Duration,
};

use glob::{MatchOptions, Pattern};
use pawl_storage::model::{Path, VolumeName};
use serde::Deserialize;

use super::values::interval;

/// By name.
pub type Resolvers = BTreeMap<String, Resolver>;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resolver {
    /// Without any, it is only for transactions.
    #[serde(default)]
    pub paths: Vec<String>,
    volume: Option<VolumeName>,
    pub merge: Option<Merge>,
    #[serde(default)]
    pub command: Vec<String>,
    pub user: Option<String>,
    #[serde(default = "a_minute", deserialize_with = "interval")]
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Merge {
    Text,
    Lines,
}

fn a_minute() -> Duration {
    Duration::from_secs(60)
}

impl Resolver {
    pub fn check(&self) -> Result<(), String> {
        if self.merge.is_some() != self.command.is_empty() {
            Err("needs either `merge` or `command`".to_owned())
        } else if self.paths.is_empty() && self.merge.is_some() {
            Err("needs `paths`".to_owned())
        } else if self.user.is_some() != (!self.paths.is_empty() && self.merge.is_none()) {
            Err("needs `user` if it has both `command` and `paths`, and not otherwise".to_owned())
        } else {
            self.paths.iter().try_for_each(|it| {
                Pattern::new(it)
                    .map(drop)
                    .map_err(|error| format!("has a bad pattern {it:?}: {}", error.msg))
            })
        }
    }

    /// A pattern with a slash is for the whole path, and any other for its last name.
    pub fn is_for(&self, volume: &VolumeName, path: &Path) -> bool {
        let names = Vec::from_iter(
            path.names().iter().map(|name| String::from_utf8_lossy(name.as_bytes())),
        );
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        let matches = |pattern: &String| {
            let text = if pattern.contains('/') {
                names.join("/")
            } else {
                names.last().cloned().unwrap_or_default().into_owned()
            };
            Pattern::new(pattern.trim_start_matches('/'))
                .is_ok_and(|it| it.matches_with(&text, options))
        };
        self.volume.as_ref().is_none_or(|only| only == volume) && self.paths.iter().any(matches)
    }

    /// Its command, with each argument that is one of the `placeholders` replaced.
    pub fn arguments(&self, placeholders: &[(&str, &OsStr)]) -> Vec<OsString> {
        let fill = |word: &String| {
            placeholders
                .iter()
                .find(|(name, _)| name == word)
                .map_or(word.into(), |(_, value)| value.into())
        };
        self.command.iter().map(fill).collect()
    }
}
