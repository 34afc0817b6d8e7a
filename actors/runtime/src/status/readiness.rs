//! Whether a node should be sent requests. Anyone may ask, so no answer names a file, and none waits for the disk.

use pawl_protocol::backlog::Backlog;
use pawl_storage::model::{VolumeId, VolumeName};

use super::{
    Health,
    reach::{Links, Reach},
};
use crate::{report::shapes::ReplicaState, volume::Volume};

/// Why a node should not be sent requests.
#[derive(Debug, thiserror::Error)]
pub enum Unready {
    /// It is no longer a member.
    #[error("this node has been removed from its cluster")]
    Removed,
    /// It cannot write.
    #[error("the disk of this node is stalled or has failed")]
    Disk,
    /// It has only just joined.
    #[error("this node has not heard from its cluster yet")]
    Starting,
    /// Its replica of the volume is new or emptied.
    #[error("the replica of {0} on this node is catching up{1}")]
    CatchingUp(VolumeName, Backlog),
    /// No replica of the volume answers it.
    #[error("no replica of {0} can serve this node")]
    NoReplica(VolumeName),
    /// Its data of the volume cannot be read.
    #[error("this node cannot open {0}")]
    Unopened(VolumeName),
    /// It knows of no such volume.
    #[error("there is no volume {0}, or this node is not granted it")]
    Unknown(VolumeName),
    /// It is restricted, and may use nothing.
    #[error("this node is not granted any volume")]
    NoGrant,
}

impl Health {
    /// Whether the node can serve `volume`. If no volume is given, whether it has caught up with all its replicas, and can serve
    /// any volume.
    pub fn readiness(&self, volume: Option<&VolumeName>) -> Result<(), Unready> {
        let network = &self.setup.network;
        let catalog = self.catalog.current();
        if network.is_expelled() {
            return Err(Unready::Removed);
        } else if self.trouble().is_some() {
            return Err(Unready::Disk);
        } else if !catalog.ready {
            return Err(Unready::Starting);
        }
        let links = network.links();
        let check = |name: &VolumeName| match self.volumes.get(VolumeId::of(name)) {
            Some(Ok(volume)) if catalog.volumes.contains_key(name) => of_volume(&volume, &links),
            Some(Err(_)) => Err(Unready::Unopened(name.clone())),
            _ => Err(Unready::Unknown(name.clone())),
        };
        if let Some(name) = volume {
            return check(name);
        }
        let precedence = |outcome: &Result<(), Unready>| match outcome {
            Err(Unready::CatchingUp(..)) => 0,
            Ok(()) => 1,
            Err(_) => 2,
        };
        match catalog.volumes.keys().map(check).min_by_key(precedence) {
            Some(outcome) => outcome,
            None if self.catalog.is_full() => Ok(()),
            None => Err(Unready::NoGrant),
        }
    }
}

fn of_volume(volume: &Volume, links: &Links) -> Result<(), Unready> {
    let reach = Reach::of(volume, links);
    let local = reach.replicas.iter().find(|replica| replica.id == volume.server.me);
    if let Some(backlog) = local.and_then(|replica| replica.backlog()) {
        Err(Unready::CatchingUp(volume.name.clone(), backlog))
    } else if reach.has(ReplicaState::Up) {
        Ok(())
    } else {
        Err(Unready::NoReplica(volume.name.clone()))
    }
}
