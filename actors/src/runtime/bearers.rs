//! The tokens that open a volume over HTTP. The catalog has only their hashes.

use std::{fmt, str::FromStr};

use data_encoding::BASE64URL_NOPAD;
use pawl_storage::model::{Timestamp, VolumeName};
use serde::{Deserialize, Serialize};

use super::{AdminError, Host, catalog::Catalog, fact::Fact, wall_clock};

const PREFIX: &str = "pawlkey_";

/// Names a token without giving it away: the start of its hash.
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
            token if token.starts_with(PREFIX) => {
                Ok(Self::of(blake3::hash(token.as_bytes()).as_bytes()))
            }
            id => u64::from_str_radix(id, 16)
                .map(Self)
                .map_err(|_| "expected a token, or an id from `pawl token list`"),
        }
    }
}

impl Bearer {
    /// Its id.
    pub fn id(&self) -> BearerId {
        BearerId::of(&self.hash)
    }
}

impl Host {
    /// A new token for `volume`, which every node accepts once it has heard of it.
    pub async fn create_bearer(
        &self,
        volume: VolumeName,
        read_only: bool,
    ) -> Result<String, AdminError> {
        self.volume(&volume).await?;
        let token = format!("{PREFIX}{}", BASE64URL_NOPAD.encode(&rand::random::<[u8; 24]>()));
        let bearer = Bearer {
            hash: blake3::hash(token.as_bytes()).into(),
            volume,
            read_only,
            created: wall_clock(),
        };
        let id = bearer.id();
        self.announce(Fact::Bearer(bearer).record(), |catalog| catalog.bearers.contains_key(&id))
            .await
            .map(|()| token)
    }

    /// The tokens that are in force.
    pub fn bearers(&self) -> Vec<Bearer> {
        self.catalog.borrow().bearers.values().cloned().collect()
    }

    /// Ends a token. A node that is cut off accepts it until it hears of that.
    pub async fn revoke_bearer(&self, id: BearerId) -> Result<(), AdminError> {
        let catalog = self.catalog_with(|catalog| catalog.bearers.contains_key(&id)).await?;
        let bearer = catalog.bearers.get(&id).ok_or(AdminError::UnknownBearer(id))?;
        self.announce(Fact::Bearer(bearer.clone()).retract(), |catalog| {
            !catalog.bearers.contains_key(&id)
        })
        .await
    }

    /// What `token` allows. One that is not known gets a moment to arrive.
    pub async fn authenticate(&self, token: &str) -> Result<Option<Bearer>, AdminError> {
        let hash = blake3::hash(token.as_bytes());
        let find = |catalog: &Catalog| {
            catalog
                .bearers
                .get(&BearerId::of(hash.as_bytes()))
                .filter(|it| hash == it.hash)
                .cloned()
        };
        let may_come = token.starts_with(PREFIX);
        Ok(find(&*self.catalog_with(|catalog| !may_come || find(catalog).is_some()).await?))
    }
}
