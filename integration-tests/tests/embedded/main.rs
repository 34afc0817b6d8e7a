//! One node inside the test's own process, with its storage in memory and no kernel.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

mod ceilings;
mod coherence;
mod files;
mod fuzz;
mod limits;
mod locks;
mod mount;
mod power_cuts;
mod supervision;
mod sweeps;

use std::{sync::Arc, time::Duration};

use pawl_protocol::{client::Limits, replica::Bounds};
use pawl_runtime::{
    Backends, Host, Identity, Invites, Metrics, ScrubSettings, Settings, Setup, Volume,
};
use pawl_storage::{
    backend::{ChunkBackend, MemoryChunks, MemoryMetadata, MetadataBackend},
    replica::Retention,
};
use pawl_transport::Network;

async fn start(
    replicas: Arc<dyn MetadataBackend>,
    chunks: impl Fn() -> Arc<dyn ChunkBackend> + Send + Sync + 'static,
) -> Arc<Host> {
    start_as(identity(), (replicas, Arc::new(MemoryMetadata::default())), chunks).await
}

const ADDRESS: &str = "127.0.0.1:0";

fn identity() -> Identity {
    Identity::found("a".parse().unwrap(), ADDRESS.to_owned()).unwrap()
}

async fn start_as(
    identity: Identity,
    (replicas, views): (Arc<dyn MetadataBackend>, Arc<dyn MetadataBackend>),
    chunks: impl Fn() -> Arc<dyn ChunkBackend> + Send + Sync + 'static,
) -> Arc<Host> {
    let second = Duration::from_secs(1);
    let setup = Setup {
        network: Network::bind(identity, ADDRESS.parse().unwrap()).unwrap(),
        address: ADDRESS.to_owned(),
        http: None,
        https_expires: None,
        backends: Backends {
            replicas,
            views,
            chunks: Arc::new(move |_| Ok(chunks())),
            caches: Arc::new(|_| Ok(Arc::new(MemoryChunks::default()))),
            quarantine: None,
        },
        invites: Invites("unused".into()),
        save_identity: Arc::new(|_| Ok(())),
        settings: Settings {
            probe_interval: second,
            switching_factor: 1.3,
            sweep_interval: second,
            scrub: ScrubSettings { interval: Duration::from_secs(3600), rate: 1 << 20 },
            bounds: Bounds { log: 1000, history: Retention::default(), group_part: 1024 },
            retention: Duration::from_secs(3600),
            limits: Limits { view_entries: 100, outbox_bytes: 1 << 20 },
        },
        topology: Default::default(),
        metrics: Metrics::new(Arc::new(metrics::NoopRecorder)),
        resuming: Arc::default(),
    };
    Host::start(setup, pawl_fs::start_file_cache).await.unwrap()
}

async fn create(host: &Host, name: &str) -> Arc<Volume> {
    host.admin.create_volume(name.parse().unwrap(), &["a".parse().unwrap()]).await.unwrap();
    host.volumes.named(&name.parse().unwrap()).await.unwrap()
}
