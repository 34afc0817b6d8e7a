//! The keeper: it tells replicas which bodies this node is reading, however long the readers rest,
//! so that a file that is replaced meanwhile can still be read to its end.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_storage::{
    body::Lease,
    model::{Extent, NodeId},
};
use ractor::ActorProcessingErr;
use tokio::time::timeout;

use super::{Volume, supervisor::Job};
use crate::protocol::message::Fetch;

const INTERVAL: Duration = Duration::from_millis(500);
const BODIES_PER_CALL: usize = 4096;

/// Keeps a body from being swept, here and on the replicas, until it is dropped.
pub struct Kept {
    _here: Lease,
    _there: Option<Arc<Extent>>,
}

impl Volume {
    /// Keeps `root`, which `source` has just shown or taken.
    pub(super) fn keep(&self, root: Extent, source: NodeId) -> Kept {
        let mut here = self.server.chunks.lease();
        here.pin(root);
        let there = (source != self.server.me).then(|| Arc::new(root));
        if let Some(there) = &there {
            self.kept.lock().push(Arc::downgrade(there));
            self.bells.keeper.ring();
        }
        Kept { _here: here, _there: there }
    }
}

pub struct Keeper(pub Arc<Volume>);

impl Job for Keeper {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let (volume, mut roots) = (&self.0, Vec::new());
        volume.kept.lock().retain(|root| root.upgrade().map(|root| roots.push(*root)).is_some());
        if roots.is_empty() {
            volume.bells.keeper.wait().await;
        }
        for reading in roots.chunks(BODIES_PER_CALL) {
            let tell = |replica| {
                let nothing = Fetch { hashes: Vec::new(), reading: reading.to_vec() };
                timeout(INTERVAL, volume.server.call(replica, nothing))
            };
            join_all(volume.members().into_iter().map(tell)).await;
        }
        Ok(INTERVAL)
    }
}
