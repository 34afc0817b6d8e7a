//! The names of versions that are set aside.
//!
//! A name shows at most two versions for each author. An older one becomes an ordinary file in the
//! directory `.pawl-conflicts` beside it, under the name that it had as a loser.

use super::{
    Item, Name,
    entry::{MAX_STEM, conflict_name, conflict_stem},
    ids::digest,
};

const DIRECTORY: &[u8] = b".pawl-conflicts";

impl Name {
    /// The name of the directory that holds the versions which are set aside.
    pub fn set_aside_directory() -> Self {
        Self::trusted(DIRECTORY)
    }

    /// Whether this is the name of the set-aside directory.
    pub fn is_set_aside_directory(&self) -> bool {
        self.as_bytes() == DIRECTORY
    }

    /// The key under which this name's versions are set aside. It is the name itself, unless that is too long to be part of another
    /// name. Then the key ends in a hash, so that two long names never share their versions.
    #[must_use]
    pub fn set_aside_key(&self) -> Self {
        let bytes = self.as_bytes();
        if bytes.len() <= MAX_STEM {
            return self.clone();
        }
        let hash = format!("~{:016x}", u64::from_be_bytes(digest(bytes)));
        Self::trusted([&bytes[..MAX_STEM - hash.len()], hash.as_bytes()].concat())
    }

    /// The name that `loser`, a version of this name, gets in the set-aside directory.
    pub fn set_aside_name(&self, loser: &Item) -> Option<Self> {
        Some(conflict_name(&self.set_aside_key(), loser.id, loser.origin.as_ref()?))
    }

    /// The [key](Self::set_aside_key) of the version that has this name in the set-aside directory.
    pub fn key_of_set_aside(&self) -> Option<Self> {
        conflict_stem(self).map(|(key, _)| key)
    }
}

#[test]
fn long_names_with_one_beginning_have_different_keys() {
    let long = |last: &str| Name::new("x".repeat(254) + last).unwrap();
    let (one, other) = (long("a").set_aside_key(), long("b").set_aside_key());
    assert_ne!(one, other);
    assert_eq!(one.set_aside_key(), one);
}
