//! Removing a node, which need not answer. The others then shut it out, and write off the updates that only it had.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_protocol::{
    catalog::{Catalog, Fact},
    membership::ReplicaScope,
    message::Flush,
};
use pawl_storage::model::{NodeId, NodeName, Vector, VolumeName};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Admin;
use crate::{
    error::admin::{AdminError, Result},
    timing::within,
    volume::Volume,
};

const FLUSH_WAIT: Duration = Duration::from_secs(5);
pub(super) const OTHER_COPY_WAIT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// What removing a node would risk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Risks {
    /// The volumes with updates that the node could not copy to another. `None` if the node did not answer.
    pub unflushed: Option<Vec<VolumeName>>,
    /// The volumes of which the node has a replica.
    pub replicas: Vec<VolumeName>,
    /// The volumes of which the node is the home.
    pub homes: Vec<VolumeName>,
    /// The volumes of which the node has the last full replica that is known to have caught up.
    pub last_copies: Vec<VolumeName>,
}

impl Admin {
    /// Asks the node `name` to copy its updates to other nodes, and returns what removing it would risk.
    pub async fn prepare_removal(&self, name: &NodeName) -> Result<Risks> {
        let id = self.removable(name).await?;
        let unflushed = within(2 * FLUSH_WAIT, self.catalog.system.call(id, Flush)).await.ok();
        Ok(Risks { unflushed, ..self.risks(id).await })
    }

    /// Removes the node `name`. Without `force`, fails if the node has the last full replica of a volume.
    pub async fn remove_node(&self, name: &NodeName, force: bool) -> Result {
        let id = self.removable(name).await?;
        let _turn = self.catalog.administration.lock().await;
        let mut last_copies = self.risks(id).await.last_copies;
        if !force && let Some(volume) = last_copies.pop() {
            return Err(AdminError::LastCopy(name.clone(), volume));
        }
        let is_applied = |catalog: &Catalog| {
            catalog.removed.contains(&id)
                && catalog.volumes.values().all(|location| location.successor().is_none())
        };
        self.catalog.announce(Fact::Removed(id).record(), is_applied).await
    }

    /// Runs on the node that is to be removed. Returns the volumes whose updates have not reached another node in time.
    pub(crate) async fn flush(&self) -> Vec<VolumeName> {
        let flush = |volume: Arc<Volume>| async move {
            let is_flushed = timeout(FLUSH_WAIT, flush_volume(&volume)).await.unwrap_or(false);
            (!is_flushed).then(|| volume.name.clone())
        };
        join_all(self.volumes.all().into_iter().map(flush)).await.into_iter().flatten().collect()
    }

    async fn removable(&self, name: &NodeName) -> Result<NodeId> {
        match self.catalog.node(name).await? {
            _ if !self.catalog.is_full() => Err(AdminError::Restricted),
            id if id == self.catalog.me() => Err(AdminError::OwnRemoval(name.clone())),
            id => Ok(id),
        }
    }

    async fn risks(&self, id: NodeId) -> Risks {
        let mut risks = Risks::default();
        let catalog = self.catalog.current();
        let mut full = Vec::new();
        for (name, location) in catalog.volumes.iter().filter(|(_, it)| it.members().contains(&id))
        {
            risks.replicas.push(name.clone());
            if location.home().node == id {
                risks.homes.push(name.clone());
            }
            if *location.membership().of(id) == ReplicaScope::FULL {
                full.push(name);
            }
        }
        let last = async |name: &VolumeName| {
            let Ok(volume) = self.volumes.named(name).await else { return Some(name.clone()) };
            let copied = volume.losses.has_other_full_copy(id, Vector::default(), OTHER_COPY_WAIT);
            (!copied.await).then(|| name.clone())
        };
        risks.last_copies.extend(join_all(full.into_iter().map(last)).await.into_iter().flatten());
        risks
    }
}

/// Waits until another node has all of this node's updates. Returns `false` if that fails. The caller sets the deadline.
async fn flush_volume(volume: &Volume) -> bool {
    if volume.caches.publish_with_mappings().await.is_err() {
        return false;
    }
    while !volume.client.read(|it| it.outbox().is_empty() && it.journal().is_empty()) {
        sleep(POLL).await;
    }
    let me = volume.server.me;
    if let Ok(running) = volume.server.replica.running()
        && volume.router.members().contains(&me)
    {
        let frontier = running.reader.knowledge().frontier();
        return volume.losses.has_other_full_copy(me, frontier, FLUSH_WAIT).await;
    }
    !volume.client.read(|it| it.outbox().has_local_replica())
}
