//! The read-lease renewer: it tells replicas which bodies this node is reading, however long the readers rest,
//! so that a file that is replaced meanwhile can still be read to its end. It also asks them to
//! retain the bodies of fixed versions.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_storage::{
    body::Lease,
    model::{Extent, NodeId},
};
use ractor::ActorProcessingErr;
use tokio::time::timeout;

use crate::{
    protocol::message::{Fetch, Refusal, Retain},
    runtime::{Volume, tasks::supervisor::Job, wall_clock},
};

const INTERVAL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(2);
const BODIES_PER_CALL: usize = 4096;

/// Keeps a body from being swept, here and on the replicas, until it is dropped.
pub struct Reader {
    _here: Lease,
    _there: Option<Arc<Extent>>,
}

impl Volume {
    /// Keeps `root`, which `source` has just shown or taken.
    pub(crate) fn keep(&self, root: Extent, source: NodeId) -> Reader {
        let mut here = self.server.chunks.lease();
        here.pin(root);
        let there =
            (source != self.server.me || self.server.cache.get().is_some()).then(|| Arc::new(root));
        if let Some(there) = &there {
            self.kept.lock().push(Arc::downgrade(there));
            self.notifiers.read_lease_renewer.notify();
        }
        Reader { _here: here, _there: there }
    }

    pub(crate) async fn retain(&self, Retain(bodies): Retain) -> Result<(), Refusal> {
        Ok(self.client.commit(|client| client.retain(&bodies, wall_clock())).await?)
    }
}

pub struct ReadLeaseRenewer(pub Arc<Volume>);

impl Job for ReadLeaseRenewer {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let (volume, mut roots) = (&self.0, Vec::new());
        volume.kept.lock().retain(|root| root.upgrade().map(|root| roots.push(*root)).is_some());
        let to_retain = Vec::from_iter(volume.client.take_to_retain());
        if roots.is_empty() && to_retain.is_empty() {
            volume.notifiers.read_lease_renewer.wait().await;
            return Ok(Duration::ZERO);
        }
        for bodies in to_retain.chunks(BODIES_PER_CALL) {
            let tell = |replica| volume.call(replica, Retain(bodies.to_vec()));
            join_all(
                volume.router.members().into_iter().map(|replica| timeout(PATIENCE, tell(replica))),
            )
            .await;
        }
        for reading in roots.chunks(BODIES_PER_CALL) {
            let tell = |replica| {
                let nothing = Fetch::new(Vec::new(), reading.to_vec());
                timeout(INTERVAL, volume.server.call(replica, nothing))
            };
            join_all(volume.router.members().into_iter().map(tell)).await;
        }
        Ok(INTERVAL)
    }
}
