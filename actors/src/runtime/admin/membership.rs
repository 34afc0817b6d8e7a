//! What operators change: members, volumes and pauses.

use std::sync::Arc;

use pawl_storage::model::{NodeId, NodeName, VolumeId, VolumeName};

use super::Done;
use crate::{
    protocol::catalog::{Catalog, Fact},
    runtime::{AccessError, AdminError, Host, Volume, blocking},
};

/// Each takes a stream of every connection, of which there are twice as many.
const MAX_VOLUMES: usize = 1024;

impl Host {
    /// The volume called `name`.
    pub async fn volume(&self, name: &VolumeName) -> Done<Arc<Volume>> {
        let catalog = self.catalog_with(|catalog| catalog.volumes.contains_key(name)).await?;
        let Some(hosted) =
            self.hosted(VolumeId::of(name)).filter(|_| catalog.volumes.contains_key(name))
        else {
            self.check_entitlement(name)?;
            let me = self.setup.network.identity().name.clone();
            return Err(match self.is_full() {
                true => AdminError::UnknownVolume(name.clone()),
                false => AdminError::NotGranted(me, name.clone()),
            });
        };
        hosted.map_err(|problem| AdminError::Broken(name.clone(), problem))
    }

    /// Fails if this node has been removed, or has lost its grant of the volume `name`. It does not wait.
    pub fn check_entitlement(&self, name: &VolumeName) -> Result<(), AccessError> {
        match self.hosted(VolumeId::of(name)) {
            Some(Ok(volume)) => volume.entitlement.check(),
            _ if self.setup.network.is_expelled() => Err(AccessError::Expelled),
            _ => Ok(()),
        }
    }

    /// Creates a volume with a replica on each of `nodes`, the first of which is its home.
    pub async fn create_volume(&self, name: VolumeName, nodes: &[NodeName]) -> Done {
        let replicas = self.distinct_nodes(nodes).await?;
        let _turn = self.administration.lock().await;
        if self.catalog.borrow().volumes.contains_key(&name) {
            return Err(AdminError::VolumeExists(name));
        } else if self.catalog.borrow().volumes.len() >= MAX_VOLUMES {
            return Err(AdminError::TooMany(MAX_VOLUMES, "volumes"));
        }
        for &node in &replicas {
            self.see_granted(&name, node).await?;
        }
        let fact = Fact::Volume(name.clone(), replicas);
        self.announce(fact.record(), |catalog| catalog.volumes.contains_key(&name)).await
    }

    /// Stops or restarts reconciliation of every volume with `peer`, in both directions.
    pub async fn pause(&self, peer: &NodeName, pause: bool) -> Done {
        let (pauses, id) = (self.pauses.clone(), self.node(peer).await?);
        if id == self.me() {
            return Err(AdminError::OwnName(peer.clone()));
        }
        Ok(blocking(move || pauses.set(id, pause)).await?)
    }

    /// Lets the restricted `node` use `volume`, or ends that.
    pub async fn grant(&self, volume: VolumeName, node: &NodeName, grant: bool) -> Done {
        let (id, roster) = (self.node(node).await?, self.volume(&volume).await?.router.roster());
        if !self.catalog.borrow().is_restricted(id) {
            return Err(AdminError::FullMember(node.clone()));
        } else if grant {
            return self.see_granted(&volume, id).await;
        } else if roster.0.contains_key(&id) {
            return Err(AdminError::HasReplica(node.clone(), volume));
        }
        let key = (volume.clone(), id);
        if !self.catalog_with(|catalog| catalog.grants.contains(&key)).await?.grants.contains(&key)
        {
            return Err(AdminError::NoGrant(node.clone(), volume));
        }
        self.announce(Fact::Grant(volume, id).retract(), |catalog| !catalog.grants.contains(&key))
            .await
    }

    /// Sees that `node` may use `volume`.
    pub(crate) async fn see_granted(&self, volume: &VolumeName, node: NodeId) -> Done {
        let is_granted = |catalog: &Catalog| {
            !catalog.is_restricted(node) || catalog.grants.contains(&(volume.clone(), node))
        };
        if is_granted(&self.catalog.borrow()) {
            return Ok(());
        }
        self.announce(Fact::Grant(volume.clone(), node).record(), is_granted).await
    }

    /// The ids of `names`, of which there must be some, and none twice.
    pub(crate) async fn distinct_nodes(&self, names: &[NodeName]) -> Done<Vec<NodeId>> {
        let mut nodes = Vec::new();
        for name in names {
            nodes.push(self.node(name).await?);
        }
        let repeats = (1..nodes.len()).any(|i| nodes[..i].contains(&nodes[i]));
        if nodes.is_empty() || repeats { Err(AdminError::BadNodes) } else { Ok(nodes) }
    }

    pub(crate) async fn node(&self, name: &NodeName) -> Done<NodeId> {
        let catalog = self.catalog_with(|catalog| catalog.node_named(name).is_some()).await?;
        catalog.node_named(name).ok_or_else(|| AdminError::UnknownNode(name.clone()))
    }
}
