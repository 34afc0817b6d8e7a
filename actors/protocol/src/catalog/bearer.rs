//! The tokens that open a volume over HTTP. The catalog has only their hashes.

use std::{fmt, str::FromStr};

use data_encoding::BASE64URL_NOPAD;
use pawl_storage::model::{Timestamp, VolumeName};
use serde::{Deserialize, Serialize};

use super::Catalog;

const PREFIX: &str = "pawlkey_";

/// Identifies a token without revealing it: the first bytes of its hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BearerId(u64);

/// What a token allows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bearer {
    hash: [u8; 32],
    /// The volume that it opens.
    pub volume: VolumeName,
    /// Whether it allows no writes.
    pub read_only: bool,
    /// When it was created.
    pub created: Timestamp,
}

impl BearerId {
    fn of(hash: &[u8; 32]) -> Self {
        Self(u64::from_be_bytes(std::array::from_fn(|index| hash[index])))
    }
}

impl fmt::Display for BearerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// From the id, or from the token itself.
impl FromStr for BearerId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            token if Bearer::could_be(token) => {
                Ok(Self::of(blake3::hash(token.as_bytes()).as_bytes()))
            }
            id => u64::from_str_radix(id, 16)
                .map(Self)
                .map_err(|_| "expected a token, or an id from `pawl token list`"),
        }
    }
}

impl Bearer {
    /// Makes a token from `secret`. Returns the token, and the record that the catalog keeps of it.
    pub fn issue(
        secret: [u8; 24],
        volume: VolumeName,
        read_only: bool,
        created: Timestamp,
    ) -> (String, Self) {
        let token = format!("{PREFIX}{}", BASE64URL_NOPAD.encode(&secret));
        let hash = blake3::hash(token.as_bytes()).into();
        (token, Self { hash, volume, read_only, created })
    }

    /// Whether `text` begins as a token does.
    pub fn could_be(text: &str) -> bool {
        text.starts_with(PREFIX)
    }

    /// Its id.
    pub fn id(&self) -> BearerId {
        BearerId::of(&self.hash)
    }
}

impl Catalog {
    /// Looks up what `token` allows. Returns `None` if it is not in force.
    pub fn bearer(&self, token: &str) -> Option<&Bearer> {
        let hash = blake3::hash(token.as_bytes());
        self.bearers.get(&BearerId::of(hash.as_bytes())).filter(|it| hash == it.hash)
    }
}
