//! Creating, revoking and checking the tokens that open a volume over HTTP.

use pawl_storage::model::VolumeName;

use crate::{
    protocol::catalog::{Bearer, BearerId, Catalog, Fact},
    runtime::{AdminError, Host, env, wall_clock},
};

/// Each change of the catalog reads them all, and a briefing has them in one message.
const MAX_BEARERS: usize = 16 << 10;

impl Host {
    /// A new token for `volume`, which every node accepts once it has heard of it.
    pub async fn create_bearer(
        &self,
        volume: VolumeName,
        read_only: bool,
    ) -> Result<String, AdminError> {
        self.volume(&volume).await?;
        if self.catalog.borrow().bearers.len() >= MAX_BEARERS {
            return Err(AdminError::TooMany(MAX_BEARERS, "tokens"));
        }
        let (token, bearer) = Bearer::issue(env::random(), volume, read_only, wall_clock());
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
        let is_decided =
            |catalog: &Catalog| !Bearer::could_be(token) || catalog.bearer(token).is_some();
        Ok(self.catalog_with(is_decided).await?.bearer(token).cloned())
    }
}
