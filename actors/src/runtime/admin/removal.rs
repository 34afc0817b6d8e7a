//! Removing a node, which need not answer. The others then shut it out, stop waiting for it, and go on without what only it had.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_storage::model::{NodeId, NodeName, Vector, VolumeName};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::{
    protocol::{catalog::Fact, message::Flush, roster::Portion},
    runtime::{AdminError, Host, Volume},
};

const FLUSH_WAIT: Duration = Duration::from_secs(5);
pub(super) const HEIR_WAIT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// What removing a node would risk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Risks {
    /// The volumes in which it could not hand on all that it has. `None` if it has not answered at all.
    pub unflushed: Option<Vec<VolumeName>>,
    /// Those of which it has a replica.
    pub replicas: Vec<VolumeName>,
    /// Those of which it is the home.
    pub homes: Vec<VolumeName>,
    /// Those of which it has the last full replica that is known to have caught up.
    pub last_copies: Vec<VolumeName>,
}

impl Host {
    /// Has `name` hand on what it has if it can, and says what removing it would risk.
    pub async fn prepare_removal(&self, name: &NodeName) -> Result<Risks, AdminError> {
        let id = self.removable(name).await?;
        let unflushed =
            timeout(2 * FLUSH_WAIT, self.system.call(id, Flush)).await.ok().and_then(Result::ok);
        Ok(Risks { unflushed, ..self.risks(id).await })
    }

    /// Removes `name`. Only by `force` does it remove the last full replica of a volume.
    pub async fn remove_node(&self, name: &NodeName, force: bool) -> Result<(), AdminError> {
        let id = self.removable(name).await?;
        let _turn = self.administration.lock().await;
        if let Some(volume) = self.risks(id).await.last_copies.pop().filter(|_| !force) {
            return Err(AdminError::LastCopy(name.clone(), volume));
        }
        self.announce(Fact::Removed(id).record(), |catalog| {
            catalog.removed.contains(&id)
                && catalog.volumes.values().all(|location| location.heir().is_none())
        })
        .await
    }

    /// The part of the node that is to go.
    pub(crate) async fn flush(&self) -> Vec<VolumeName> {
        let flush = |volume: Arc<Volume>| async move {
            let is_flushed = timeout(FLUSH_WAIT, volume.hand_on()).await.unwrap_or(false);
            (!is_flushed).then(|| volume.name.clone())
        };
        join_all(self.volumes().into_iter().map(flush)).await.into_iter().flatten().collect()
    }

    async fn removable(&self, name: &NodeName) -> Result<NodeId, AdminError> {
        match self.node(name).await? {
            _ if !self.is_full() => Err(AdminError::Restricted),
            id if id == self.me() => Err(AdminError::OwnRemoval(name.clone())),
            id => Ok(id),
        }
    }

    async fn risks(&self, id: NodeId) -> Risks {
        let mut risks = Risks::default();
        let (catalog, mut full) = (self.catalog.borrow().clone(), Vec::new());
        for (name, location) in catalog.volumes.iter().filter(|(_, it)| it.members().contains(&id))
        {
            risks.replicas.push(name.clone());
            risks.homes.extend((location.home().node == id).then(|| name.clone()));
            full.extend((*location.roster().of(id) == Portion::FULL).then_some(name));
        }
        let last = async |name: &VolumeName| {
            let has_heir = match self.volume(name).await {
                Ok(volume) => volume.has_heir(id, Vector::default(), HEIR_WAIT).await,
                Err(_) => false,
            };
            (!has_heir).then(|| name.clone())
        };
        risks.last_copies.extend(join_all(full.into_iter().map(last)).await.into_iter().flatten());
        risks
    }
}

impl Volume {
    /// Waits until all that this node has is on another, and says whether it is. The caller sets the deadline.
    async fn hand_on(&self) -> bool {
        if self.publish(None).await.is_err() {
            return false;
        }
        while !self.client.read(|it| it.outbox().is_empty() && it.journal().is_empty()) {
            sleep(POLL).await;
        }
        match self.server.running().ok().filter(|_| self.router.members().contains(&self.server.me))
        {
            Some(running) => {
                self.has_heir(self.server.me, running.reader.ledger().frontier(), FLUSH_WAIT).await
            }
            None => !self.client.read(|it| it.outbox().has_local_replica()),
        }
    }
}
