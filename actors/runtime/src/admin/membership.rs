//! Creating volumes, granting them to restricted nodes, and pausing reconciliation.

use pawl_protocol::{
    catalog::{Catalog, Fact},
    locks::LockPolicy,
};
use pawl_storage::model::{NodeName, VolumeName};

use super::Admin;
use crate::{
    error::admin::{AdminError, Result},
    tasks::threads::blocking,
};

/// Each volume takes one stream of every connection, and a connection allows twice this many streams.
const MAX_VOLUMES: usize = 1024;

impl Admin {
    /// Creates a volume with a replica on each of `nodes`, the first of which is its home.
    pub async fn create_volume(&self, name: VolumeName, nodes: &[NodeName]) -> Result {
        let replicas = self.catalog.distinct_nodes(nodes).await?;
        let _turn = self.catalog.administration.lock().await;
        if self.catalog.current().volumes.contains_key(&name) {
            return Err(AdminError::VolumeExists(name));
        } else if self.catalog.current().volumes.len() >= MAX_VOLUMES {
            return Err(AdminError::TooMany(MAX_VOLUMES, "volumes"));
        }
        for &node in &replicas {
            self.catalog.ensure_granted(&name, node).await?;
        }
        let fact = Fact::Volume(name.clone(), replicas);
        self.catalog.announce(fact.record(), |catalog| catalog.volumes.contains_key(&name)).await
    }

    /// Sets what becomes of a lock in `volume` whose owner is away.
    pub async fn set_lock_policy(&self, volume: VolumeName, policy: LockPolicy) -> Result {
        self.volumes.named(&volume).await?;
        let is_applied =
            |it: &Catalog| it.volumes.get(&volume).is_some_and(|it| it.lock_policy() == policy);
        self.catalog.announce(Fact::Locks(volume.clone(), policy).record(), is_applied).await
    }

    /// Stops or restarts reconciliation of every volume with `peer`, in both directions.
    pub async fn pause(&self, peer: &NodeName, pause: bool) -> Result {
        let id = self.catalog.node(peer).await?;
        if id == self.catalog.me() {
            return Err(AdminError::OwnName(peer.clone()));
        }
        let pauses = self.pauses.clone();
        Ok(blocking(move || pauses.set(id, pause)).await?)
    }

    /// Lets the restricted `node` use `volume`, or revokes the grant if `grant` is false.
    pub async fn grant(&self, volume: VolumeName, node: &NodeName, grant: bool) -> Result {
        let id = self.catalog.node(node).await?;
        let membership = self.volumes.named(&volume).await?.router.membership();
        if !self.catalog.current().is_restricted(id) {
            return Err(AdminError::FullMember(node.clone()));
        } else if grant {
            return self.catalog.ensure_granted(&volume, id).await;
        } else if membership.0.contains_key(&id) {
            return Err(AdminError::HasReplica(node.clone(), volume));
        }
        let key = (volume.clone(), id);
        if !self.catalog.soon_meets(|catalog| catalog.grants.contains(&key)).await? {
            return Err(AdminError::NoGrant(node.clone(), volume));
        }
        let fact = Fact::Grant(volume, id);
        self.catalog.announce(fact.retract(), |catalog| !catalog.grants.contains(&key)).await
    }
}
