//! Whether this node may still serve a volume to its users.
//!
//! A node that is removed, or has lost its grant, hears of no more writes, changes of mode or revoked tokens. So it
//! refuses every request, where it could otherwise answer from its replica and its caches for ever.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use pawl_protocol::planted::Bug;
use pawl_storage::model::VolumeName;

use crate::{access::Access, error::access::AccessError, network::Transport};

/// This node's right to serve one volume. Each interface checks it before a request.
pub struct Entitlement {
    volume: VolumeName,
    network: Arc<dyn Transport>,
    is_revoked: AtomicBool,
}

impl Entitlement {
    pub(crate) fn new(volume: VolumeName, network: Arc<dyn Transport>) -> Self {
        Self { volume, network, is_revoked: AtomicBool::new(false) }
    }

    pub(crate) fn set_revoked(&self, is_revoked: bool) {
        self.is_revoked.store(is_revoked, Relaxed);
    }

    pub(crate) fn is_revoked(&self) -> bool {
        self.is_revoked.load(Relaxed)
    }

    /// Fails if the node has been removed, or its grant of the volume revoked.
    pub fn check(&self) -> Result<(), AccessError> {
        if self.network.is_expelled() && !Bug::ServeAfterRemoval.is_planted() {
            return Err(AccessError::Expelled);
        }
        if self.is_revoked() {
            let node = self.network.identity().name.clone();
            return Err(AccessError::Revoked(self.volume.clone(), node));
        }
        Ok(())
    }

    /// Like [`check`](Self::check), but lets an access name a removed node's own replica. That replica may have the only copy
    /// of some writes.
    pub fn check_command(&self, access: &Access) -> Result<(), AccessError> {
        let names_this_node = access.replica.as_ref() == Some(&self.network.identity().name);
        match self.check() {
            Err(AccessError::Expelled) if names_this_node => Ok(()),
            checked => checked,
        }
    }
}
