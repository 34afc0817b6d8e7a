use std::{
    net::SocketAddr,
    os::fd::{AsFd, OwnedFd},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use pawl_runtime::{Host, Setup, blocking};
use pawl_storage::{backend::MetadataBackend, model::NodeName};
use pawl_transport::{Network, released};
use rustix::net::{Shutdown, shutdown};
use tokio::{
    net::TcpListener,
    sync::RwLock,
    task::JoinSet,
    time::{sleep, timeout},
};
use tracing::{info, warn};

use crate::{
    config::Config,
    control::{self, Restarts, Services},
    directory::{Directory, DirectoryLock},
    error::{Error, Explain, Result, bail, failed},
    http::{self, Certificate, Exporter},
    migration::open_migrated,
    mount::{Handles, Inheritance, Mounts, keeper::Custody},
    resolvers,
    transactions::Transactions,
};

/// How long a node that has stopped waits for its last tasks to let go of its stores.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(20);

/// A running node. End it with [`stop`](Self::stop): dropping it does not wait for its writes.
pub struct Node {
    pub(crate) host: Arc<Host>,
    pub(crate) mounts: Arc<Mounts>,
    listen: SocketAddr,
    tasks: JoinSet<()>,
    /// The socket that the HTTP server listens on.
    http: OwnedFd,
    stores: [Arc<dyn MetadataBackend>; 2],
    _lock: DirectoryLock,
}

impl Node {
    /// Starts the node whose directory is `directory`, on the current tokio runtime.
    pub async fn start(directory: impl Into<PathBuf>) -> Result<Self> {
        Self::launch(Directory::new(directory), Custody::None, None).await
    }

    /// Starts a node whose mounts are in `custody`. With `restarts`, it obeys `pawl restart`.
    pub(crate) async fn launch(
        directory: Directory,
        custody: Custody,
        restarts: Option<Arc<Restarts>>,
    ) -> Result<Self> {
        if directory.restoring_path().exists() {
            let path = directory.path();
            bail!("a restore into {path:?} was cut short; run `pawl backup restore` again");
        }
        let identity = directory.identity()?;
        let config = directory.config()?;
        let lock = directory.lock()?;
        directory.make_private()?;
        let resuming = Arc::<RwLock<()>>::default();
        let inheritance = Inheritance::claim(&directory, custody, resuming.clone()).await;

        let config_path = directory.config_path();
        let remedy = |problem: String, key| failed!("{problem}; change `{key}` in {config_path:?}");
        let name = identity.name.clone();
        let network = Network::bind(identity, config.listen)
            .map_err(|error| remedy(error.to_string(), "listen"))?;
        network.keep_expulsion_in(directory.removed_path());
        let http = TcpListener::bind(config.http).await.map_err(|cause| {
            remedy(format!("cannot listen on TCP {}: {cause}", config.http), "http")
        })?;

        let http_socket = http.as_fd().try_clone_to_owned().map_err(Error::failed)?;

        let read = |tls| Certificate::read(tls, directory.path());
        let certificate = config.tls.as_ref().map(read).transpose()?;
        let opened = directory.clone();
        let storage = config.storage.clone();
        let backends = blocking(move || open_migrated(&opened, &storage)).await?;
        let stores = [backends.replicas.clone(), backends.views.clone()];
        let exporter = Exporter::new()?;
        let metrics = exporter.metrics.clone();
        let home = directory.clone();
        let setup = Setup {
            save_identity: Arc::new(move |identity| home.save_identity(identity)),
            network,
            address: config.address(),
            http: http_url(&config, &name, certificate.as_ref()),
            https_expires: certificate.as_ref().and_then(Certificate::expires),
            backends,
            invites: directory.invites(),
            settings: config.settings(),
            topology: config.topology(),
            metrics: metrics.clone(),
            resuming,
        };
        let host = Host::start(setup, pawl_fs::start_file_cache).await.explain()?;

        // Before the control socket is bound, so that a node that answers commands has its mounts back.
        let mounts =
            Mounts::restore(directory.clone(), host.clone(), metrics.clone(), inheritance).await?;
        let mounts = Arc::new(mounts);
        let mut node = Self {
            host: host.clone(),
            mounts: mounts.clone(),
            listen: config.listen,
            tasks: JoinSet::new(),
            http: http_socket,
            stores,
            _lock: lock,
        };
        let resolvers = config.resolvers.clone();
        let services =
            Transactions::new(&directory, host.clone(), mounts.clone(), metrics.clone(), resolvers)
                .and_then(|transactions| Ok((transactions, control::Listener::bind(&directory)?)));
        let (transactions, control) = match services {
            Ok(services) => services,
            Err(error) => {
                // Programs may be writing to its mounts already.
                drop((host, mounts));
                node.stop().await.ok();
                return Err(error);
            }
        };

        let tasks = &mut node.tasks;
        tasks.spawn(mounts.clone().keep_retrying());
        tasks.spawn(transactions.clone().resolve_unclaimed());
        tasks.spawn(resolvers::run(host.clone(), config.resolvers.clone()));
        let spool_directory = directory.path().to_owned();
        let services =
            Services { directory, host: host.clone(), mounts, transactions, metrics, restarts };
        tasks.spawn(control.serve(services));
        let tls = certificate.map(|certificate| certificate.acceptor);
        tasks.spawn(http::serve(http, tls, host, exporter, spool_directory));
        info!(node = %name, listen = %config.listen, http = %config.http, "started");
        Ok(node)
    }

    /// Unmounts, stores what was written to files that are still open, and stops serving. Once it
    /// has returned, a node can be started in the same directory.
    pub async fn stop(self) -> Result {
        self.end(None).await
    }

    /// Like [`stop`](Self::stop), and leaves the mounts in place for the node's next process.
    pub(crate) async fn hand_over(self, handles: Handles) -> Result {
        match self.mounts.require_keeper().await {
            Ok(()) => self.end(Some(handles)).await,
            Err(error) => {
                warn!("{error}");
                self.end(None).await
            }
        }
    }

    async fn end(mut self, handover: Option<Handles>) -> Result {
        self.tasks.shutdown().await;
        // A child that another thread is starting has a copy of the socket, which would go on listening.
        shutdown(&self.http, Shutdown::Both).ok();
        let (namespaces, unmounted) = match handover {
            Some(handles) => (self.mounts.hand_over(handles).await, Ok(())),
            None => (Vec::new(), self.mounts.close().await),
        };
        let stopped = self.host.stop().await.explain().and(unmounted);
        // The actors end on their own tasks.
        drop((self.host, self.mounts, namespaces));
        released(self.listen).await;
        if timeout(CLOSE_TIMEOUT, close(self.stores)).await.is_err() {
            warn!("the node has stopped, but its stores are still in use; is its disk stalled?");
        }
        stopped
    }
}

/// Where monitoring finds the HTTP server of the node `name`.
fn http_url(config: &Config, name: &NodeName, certificate: Option<&Certificate>) -> Option<String> {
    let (hosts, port) = (config.http_hosts(), config.http.port());
    let Some(certificate) = certificate else {
        return Some(format!("http://{}:{port}", hosts.first()?));
    };
    // Any other name would lead to an address on which a private server does not listen.
    let is_usable = |host: &String| !config.is_http_private() || host == "localhost";
    let certified = certificate.host(name, &hosts).filter(is_usable);
    Some(format!("https://{}:{port}", certified.as_ref().or(hosts.first())?))
}

/// Closes `stores`, as soon as nothing else has them.
async fn close(stores: [Arc<dyn MetadataBackend>; 2]) {
    while stores.iter().any(|store| Arc::strong_count(store) > 1) {
        sleep(Duration::from_millis(2)).await;
    }
    blocking(move || drop(stores)).await;
}
