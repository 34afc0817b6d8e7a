//! The read-lease renewer: it tells replicas which bodies this node is reading, however long the readers rest,
//! so that a file that is replaced meanwhile can still be read to its end. It also asks them to
//! retain the bodies of fixed versions.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pawl_protocol::message::{Fetch, Retain};
use pawl_storage::{
    body::ChunkLease,
    model::{Extent, NodeId},
};
use tokio::time::timeout;

use crate::{
    client::ClientStore,
    env::wall_clock,
    router::Router,
    server::{Served, Server},
    tasks::{
        notifier::Notifiers,
        supervisor::{Job, JobError},
    },
};

const INTERVAL: Duration = Duration::from_millis(500);
const RETAIN_TIMEOUT: Duration = Duration::from_secs(2);
const BODIES_PER_CALL: usize = 4096;

/// Keeps a body from being swept, here and on the replicas, until it is dropped.
pub struct ReadLease {
    _here: ChunkLease,
    _there: Option<Arc<Extent>>,
}

/// The bodies that this node is reading, and how it reaches the replicas that have them.
pub struct ReadLeases {
    pub server: Arc<Server>,
    pub router: Arc<Router>,
    client: Arc<ClientStore>,
    notifiers: Arc<Notifiers>,
    /// The bodies that are being read from other nodes.
    remote_reads: Mutex<Vec<Weak<Extent>>>,
}

impl ReadLeases {
    pub fn new(
        server: Arc<Server>,
        router: Arc<Router>,
        client: Arc<ClientStore>,
        notifiers: Arc<Notifiers>,
    ) -> Self {
        Self { server, router, client, notifiers, remote_reads: Mutex::default() }
    }

    /// Whether the local replica fetches bodies on demand.
    pub fn is_bodiless(&self) -> bool {
        self.client.cache_size(self.server.me).is_some()
    }

    /// Asks `replica`, which may be this node's own, to retain `bodies`.
    async fn ask_to_retain(&self, replica: NodeId, bodies: Retain) -> Served<()> {
        if replica == self.server.me {
            self.retain(bodies).await
        } else {
            self.server.call(replica, bodies).await
        }
    }

    /// Takes a read lease on the body `root`, which the replica `source` has just shown or taken.
    pub(crate) fn keep(&self, root: Extent, source: NodeId) -> ReadLease {
        let mut here = self.server.chunks.lease();
        here.pin(root);
        let there =
            (source != self.server.me || self.server.cache.get().is_some()).then(|| Arc::new(root));
        if let Some(there) = &there {
            self.remote_reads.lock().push(Arc::downgrade(there));
            self.notifiers.read_lease_renewer.notify();
        }
        ReadLease { _here: here, _there: there }
    }

    pub(crate) async fn retain(&self, Retain(bodies): Retain) -> Served<()> {
        Ok(self.client.commit(|client| client.retain(&bodies, wall_clock())).await?)
    }
}

#[derive(Clone)]
pub struct ReadLeaseRenewer(pub Arc<ReadLeases>);

impl Job for ReadLeaseRenewer {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let leases = &self.0;
        let mut roots = Vec::new();
        leases.remote_reads.lock().retain(|it| it.upgrade().map(|it| roots.push(*it)).is_some());
        let to_retain = Vec::from_iter(leases.client.take_to_retain());
        if roots.is_empty() && to_retain.is_empty() {
            leases.notifiers.read_lease_renewer.wait().await;
            return Ok(Duration::ZERO);
        }
        for bodies in to_retain.chunks(BODIES_PER_CALL) {
            let tell =
                |it| timeout(RETAIN_TIMEOUT, leases.ask_to_retain(it, Retain(bodies.to_vec())));
            join_all(leases.router.members().into_iter().map(tell)).await;
        }
        for reading in roots.chunks(BODIES_PER_CALL) {
            let tell = |replica| {
                let nothing = Fetch::new(Vec::new(), reading.to_vec());
                timeout(INTERVAL, leases.server.call(replica, nothing))
            };
            join_all(leases.router.members().into_iter().map(tell)).await;
        }
        Ok(INTERVAL)
    }
}
