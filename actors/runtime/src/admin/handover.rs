//! Handing the home over.

use std::sync::Arc;

use pawl_protocol::{
    catalog::{Catalog, Fact},
    home::Home,
    membership::ReplicaScope,
    message::{HandOver, Refusal},
};
use pawl_storage::model::{Interest, NodeName, Vector, VolumeName};

use super::{Admin, uninterrupted};
use crate::{
    error::admin::{AdminError, Result},
    role::HANDOVER_TIMEOUT,
    server::Served,
    timing::within,
    volume::Volume,
};

impl Admin {
    /// Makes `node` the home of a volume. Without `force`, the old home must take part.
    pub async fn move_home(&self, name: VolumeName, node: &NodeName, force: bool) -> Result {
        let volume = self.volumes.named(&name).await?;
        let id = self.catalog.node(node).await?;
        let home = volume.server.home.borrow().clone();
        if *volume.router.membership().of(id) != ReplicaScope::FULL {
            return Err(AdminError::PartialHome(node.clone()));
        } else if force {
            return self.record_home(name, home.next(id, Vector::default())).await;
        } else if home.node == id {
            return Ok(());
        }
        let hand_over = async {
            match home.node == self.catalog.me() {
                true => self.serve_hand_over(volume.clone(), HandOver(id)).await,
                false => volume.server.call(home.node, HandOver(id)).await,
            }
        };
        within(HANDOVER_TIMEOUT, hand_over).await.map_err(|refusal| match refusal {
            Refusal::Postponed(_) => AdminError::Successor(refusal),
            _ => AdminError::Handover(refusal),
        })?;
        let has_moved =
            |it: &Catalog| it.volumes.get(&name).is_some_and(|it| it.home().epoch > home.epoch);
        self.catalog.catalog_with(has_moved).await.map(drop)
    }

    /// Serves a handover. The old home gets the request first, and passes it on to the new home for consent.
    pub(crate) async fn serve_hand_over(&self, volume: Arc<Volume>, call: HandOver) -> Served<()> {
        let admin = self.clone();
        uninterrupted(async move { admin.hand_over(&volume, call).await }).await
    }

    async fn hand_over(&self, volume: &Volume, HandOver(node): HandOver) -> Served<()> {
        if node == self.catalog.me() {
            return become_successor(volume).await;
        }
        let consent = within(HANDOVER_TIMEOUT / 3, volume.server.call(node, HandOver(node)));
        consent.await.map_err(|refusal| Refusal::Postponed(format!("the new home {refusal}")))?;
        let next = volume.server.resign(node).await?;
        self.record_home(volume.name.clone(), next).await.map_err(|error| {
            Refusal::Failed(format!(
                "it has resigned, and could not record that: {error}; repeat this with --force"
            ))
        })
    }

    async fn record_home(&self, name: VolumeName, home: Home) -> Result {
        let is_applied =
            |it: &Catalog| it.volumes.get(&name).is_some_and(|it| !home.outranks(&it.home()));
        self.catalog.announce(Fact::Home(name.clone(), home.clone()).record(), is_applied).await
    }
}

/// Agrees to be the next home. The local replica then refuses to narrow its scope for a while.
async fn become_successor(volume: &Volume) -> Served<()> {
    let _turn = volume.role.changes.lock().await;
    let running = volume.server.replica.running()?;
    if *volume.router.membership().of(volume.server.me) != ReplicaScope::FULL
        || running.notice.members.open != Interest::All
    {
        return Err(Refusal::NotHeld);
    }
    volume.role.agree_to_succeed(&volume.server.home.borrow());
    if running.reader.knowledge().ready == Interest::All { Ok(()) } else { Err(Refusal::NotReady) }
}
