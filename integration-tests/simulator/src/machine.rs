//! A machine, and the node's process on it.

use std::{
    cell::{Cell, Ref, RefCell},
    sync::Arc,
};

use pawl_runtime::{Host, Identity, Invites, Metrics, Settings, Setup, Topology};
use pawl_storage::{
    backend::{Batch, Durability, MetadataBackend},
    model::{NodeId, NodeName},
};
use tokio::task::JoinSet;

use super::{
    disks::Disks,
    transport::{Endpoint, Network},
};

pub struct Machine {
    identity: Identity,
    settings: Settings,
    network: Arc<Network>,
    pub disks: RefCell<Disks>,
    process: RefCell<Option<Process>>,
    /// Whether it has had a full replica, and an intact disk with room, from the start.
    pub has_sound_replica: Cell<bool>,
    /// Whether it is to stay switched off.
    pub is_retired: Cell<bool>,
}

struct Process {
    host: Arc<Host>,
    endpoint: Arc<Endpoint>,
    /// The programs that use its mounts. They end with it.
    programs: JoinSet<()>,
}

impl Machine {
    pub fn new(identity: Identity, settings: Settings, network: Arc<Network>) -> Self {
        Self {
            identity,
            settings,
            network,
            disks: RefCell::default(),
            process: RefCell::default(),
            has_sound_replica: Cell::new(false),
            is_retired: Cell::new(false),
        }
    }

    pub fn id(&self) -> NodeId {
        self.identity.id
    }

    pub fn name(&self) -> &NodeName {
        &self.identity.name
    }

    pub fn is_full_member(&self) -> bool {
        self.identity.is_full()
    }

    pub fn disks(&self) -> Ref<'_, Disks> {
        self.disks.borrow()
    }

    /// The node, if it is running.
    pub fn host(&self) -> Option<Arc<Host>> {
        self.process.borrow().as_ref().map(|process| process.host.clone())
    }

    pub async fn start(&self) {
        // As fjall does when it opens: what a killed process has left is about to be shown.
        for store in [&self.disks().replicas, &self.disks().views] {
            store.commit(Batch::new(), Durability::Synced).unwrap();
        }
        let endpoint = Endpoint::new(self.identity.clone(), self.network.clone());
        let setup = Setup {
            network: endpoint.clone(),
            address: self.name().to_string(),
            http: None,
            https_expires: None,
            backends: self.disks().backends(),
            invites: Invites("unused".into()),
            save_identity: Arc::new(|_| Ok(())),
            settings: self.settings,
            topology: Topology::default(),
            metrics: Metrics::new(Arc::new(metrics::NoopRecorder)),
            resuming: Arc::default(),
        };
        let host = Host::start(setup, pawl_fs::start_file_cache).await.unwrap();
        self.process.replace(Some(Process { host, endpoint, programs: JoinSet::new() }));
    }

    /// Runs `program` for as long as the node runs.
    pub fn spawn(&self, program: impl Future<Output = ()> + 'static) {
        self.process.borrow_mut().as_mut().unwrap().programs.spawn_local(program);
    }

    /// Ends the node at once, if it runs, and leaves the next one `disks`.
    pub fn end_process(&self, disks: Disks) {
        self.disks.replace(disks);
        if let Some(process) = self.process.take() {
            process.endpoint.fence();
        }
    }
}
