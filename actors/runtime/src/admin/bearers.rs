//! Creating, revoking and checking the tokens that open a volume over HTTP.

use pawl_protocol::catalog::{Bearer, BearerId, Catalog, Fact};
use pawl_storage::model::VolumeName;

use super::Admin;
use crate::{
    env::{self, wall_clock},
    error::admin::{AdminError, Result},
};

/// Each change of the catalog reads all tokens, and a catalog excerpt carries them in one message.
const MAX_BEARERS: usize = 16 << 10;

impl Admin {
    /// Issues a token for `volume`, which every node accepts once it has heard of it.
    pub async fn create_bearer(&self, volume: VolumeName, read_only: bool) -> Result<String> {
        self.volumes.named(&volume).await?;
        if self.catalog.current().bearers.len() >= MAX_BEARERS {
            return Err(AdminError::TooMany(MAX_BEARERS, "tokens"));
        }
        let (token, bearer) = Bearer::issue(env::random(), volume, read_only, wall_clock());
        let id = bearer.id();
        let change = Fact::Bearer(bearer).record();
        self.catalog.announce(change, |catalog| catalog.bearers.contains_key(&id)).await?;
        Ok(token)
    }

    /// The tokens that are in force.
    pub fn bearers(&self) -> Vec<Bearer> {
        self.catalog.current().bearers.values().cloned().collect()
    }

    /// Revokes a token. A node that is cut off accepts the token until it hears of the revocation.
    pub async fn revoke_bearer(&self, id: BearerId) -> Result {
        let catalog =
            self.catalog.catalog_with(|catalog| catalog.bearers.contains_key(&id)).await?;
        let bearer = catalog.bearers.get(&id).ok_or(AdminError::UnknownBearer(id))?;
        let change = Fact::Bearer(bearer.clone()).retract();
        self.catalog.announce(change, |catalog| !catalog.bearers.contains_key(&id)).await
    }

    /// Returns what `token` allows, or `None` if it is invalid. Waits briefly for an unknown token to reach the catalog.
    pub async fn authenticate(&self, token: &str) -> Result<Option<Bearer>> {
        let is_decided =
            |catalog: &Catalog| !Bearer::could_be(token) || catalog.bearer(token).is_some();
        Ok(self.catalog.catalog_with(is_decided).await?.bearer(token).cloned())
    }
}
