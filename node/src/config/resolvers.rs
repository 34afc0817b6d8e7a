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
    /// Glob patterns. A resolver without any is only for transactions.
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
            return Err("needs either `merge` or `command`".into());
        } else if self.paths.is_empty() && self.merge.is_some() {
            return Err("needs `paths`".into());
        } else if self.user.is_some() != (!self.paths.is_empty() && self.merge.is_none()) {
            return Err(
                "needs `user` if it has both `command` and `paths`, and not otherwise".into()
            );
        }
        for path in &self.paths {
            Pattern::new(path).map_err(|it| format!("has a bad pattern {path:?}: {}", it.msg))?;
        }
        Ok(())
    }

    /// Whether this resolver applies to `path`. A pattern with a slash matches the whole path, and any other the last
    /// name.
    pub fn is_for(&self, volume: &VolumeName, path: &Path) -> bool {
        let names = path.names().iter().map(|name| String::from_utf8_lossy(name.as_bytes()));
        let names = Vec::from_iter(names);
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        let matches = |pattern: &String| {
            let last = names.last().map_or("", |name| name);
            let text = if pattern.contains('/') { &names.join("/") } else { last };
            Pattern::new(pattern.trim_start_matches('/'))
                .is_ok_and(|it| it.matches_with(text, options))
        };
        self.volume.as_ref().is_none_or(|only| only == volume) && self.paths.iter().any(matches)
    }

    /// Returns the command, with each argument that is one of the `placeholders` replaced.
    pub fn arguments(&self, placeholders: &[(&str, &OsStr)]) -> Vec<OsString> {
        let fill = |word: &String| {
            let placeholder = placeholders.iter().find(|(name, _)| name == word);
            placeholder.map_or(word.into(), |(_, value)| value.into())
        };
        self.command.iter().map(fill).collect()
    }
}
