//! Handing the home over.

use std::time::Duration;

use pawl_storage::model::{Interest, NodeName, Vector, VolumeName};
use tokio::time::timeout;

use crate::{
    protocol::{
        catalog::{Catalog, Fact},
        home::Home,
        message::{HandOver, Refusal},
        roster::Portion,
    },
    runtime::{AdminError, Host, Volume},
};

const HANDOVER_TIMEOUT: Duration = Duration::from_secs(15);

impl Host {
    /// Makes `node` the home of a volume. Unless that is by `force`, the old home must take part.
    pub async fn move_home(
        &self,
        name: VolumeName,
        node: &NodeName,
        force: bool,
    ) -> Result<(), AdminError> {
        let (volume, id) = (self.volume(&name).await?, self.node(node).await?);
        let home = volume.server.home.borrow().clone();
        if *volume.router.roster().of(id) != Portion::FULL {
            return Err(AdminError::PartialHome(node.clone()));
        } else if force {
            return self.record_home(name, home.next(id, Vector::default())).await;
        } else if home.node == id {
            return Ok(());
        }
        let handed = timeout(HANDOVER_TIMEOUT, volume.call(home.node, HandOver(id))).await;
        handed.unwrap_or(Err(Refusal::Late)).map_err(|refusal| match refusal {
            Refusal::Postponed(_) => AdminError::Heir(refusal),
            _ => AdminError::Handover(refusal),
        })?;
        self.catalog_with(|catalog| {
            catalog.volumes.get(&name).is_some_and(|it| it.home().epoch > home.epoch)
        })
        .await
        .map(drop)
    }

    /// The old home's part, and the new one's when that asks it.
    pub(crate) async fn hand_over(
        &self,
        volume: &Volume,
        HandOver(node): HandOver,
    ) -> Result<(), Refusal> {
        if node == self.me() {
            return volume.become_heir().await;
        }
        let accepted =
            timeout(HANDOVER_TIMEOUT / 3, volume.server.call(node, HandOver(node))).await;
        accepted
            .unwrap_or(Err(Refusal::Late))
            .map_err(|refusal| Refusal::Postponed(format!("the new home {refusal}")))?;
        let next = volume.server.resign(node).await?;
        self.record_home(volume.name.clone(), next).await.map_err(|error| {
            Refusal::Failed(format!(
                "it has resigned, and could not record that: {error}; repeat this with --force"
            ))
        })
    }

    async fn record_home(&self, name: VolumeName, home: Home) -> Result<(), AdminError> {
        let has_acted = |catalog: &Catalog| {
            catalog.volumes.get(&name).is_some_and(|it| !home.outranks(&it.home()))
        };
        self.announce(Fact::Home(name.clone(), home.clone()).record(), has_acted).await
    }
}

impl Volume {
    /// Agrees to be the next home, and so gives up nothing for a while.
    async fn become_heir(&self) -> Result<(), Refusal> {
        let (_turn, running) = (self.reshaping.lock().await, self.server.running()?);
        if *self.router.roster().of(self.server.me) != Portion::FULL
            || running.news.members.open != Interest::All
        {
            return Err(Refusal::NotHeld);
        }
        *self.heir.lock() = Some((self.server.home.borrow().epoch, tokio::time::Instant::now()));
        (running.reader.ledger().ready == Interest::All).then_some(()).ok_or(Refusal::NotReady)
    }

    pub(crate) fn is_heir(&self) -> bool {
        self.heir.lock().is_some_and(|(epoch, since)| {
            epoch == self.server.home.borrow().epoch && since.elapsed() < 2 * HANDOVER_TIMEOUT
        })
    }
}
