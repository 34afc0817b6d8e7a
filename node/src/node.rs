use std::{fs::File, net::SocketAddr, path::PathBuf, sync::Arc};

use pawl_actors::{
    runtime::{Host, Setup, blocking},
    transport::{Network, released},
};
use tokio::{net::TcpListener, task::JoinSet};
use tracing::info;

use crate::{
    config::Tls,
    control,
    control::Services,
    directory::Directory,
    error::{Error, Explain, Result},
    http::{self, Exporter},
    migration::open_migrated,
    mount::Mounts,
    resolvers,
    transactions::Transactions,
};

/// A running node. End it with [`stop`](Self::stop): dropping it does not wait for its writes.
pub struct Node {
    pub(crate) host: Arc<Host>,
    pub(crate) mounts: Arc<Mounts>,
    listen: SocketAddr,
    listeners: JoinSet<()>,
    _lock: File,
}

impl Node {
    /// Starts the node whose directory is `directory`, on the current tokio runtime.
    pub async fn start(directory: impl Into<PathBuf>) -> Result<Self> {
        let directory = Directory::new(directory);
        if directory.restoring_path().exists() {
            return Err(Error::failed(format_args!(
                "a restore into {:?} was cut short; run `pawl backup restore` again",
                directory.path()
            )));
        }
        let (identity, config) = (directory.identity()?, directory.config()?);
        let lock = directory.lock()?;
        directory.make_private()?;

        let remedy = |problem: String, key| {
            Error::failed(format_args!(
                "{problem}; change `{key}` in {:?}",
                directory.config_path()
            ))
        };
        let name = identity.name.clone();
        let network = Network::bind(identity, config.listen)
            .map_err(|error| remedy(error.to_string(), "listen"))?;
        network.keep_expulsion_in(directory.path().join("removed"));
        let http = TcpListener::bind(config.http).await.map_err(|cause| {
            remedy(format!("cannot listen on TCP {}: {cause}", config.http), "http")
        })?;

        let inside = |tls: Tls| Tls {
            certificate: directory.path().join(tls.certificate),
            key: directory.path().join(tls.key),
        };
        let tls = config.tls.clone().map(|tls| http::acceptor(&inside(tls))).transpose()?;
        let (opened, storage) = (directory.clone(), config.storage.clone());
        let backends = blocking(move || open_migrated(&opened, &storage)).await?;
        let exporter = Exporter::new()?;
        let home = directory.clone();
        let setup = Setup {
            save_identity: Arc::new(move |identity| home.save_identity(identity)),
            network,
            address: config.address(),
            http: config.http_url(),
            backends,
            invites: directory.invites(),
            settings: config.settings(),
            topology: config.topology(),
            metrics: exporter.metrics.clone(),
        };
        let host = Host::start(setup).await.explain()?;

        // First, so that a node that answers commands has its mounts back.
        let mounts =
            Mounts::restore(directory.clone(), host.clone(), exporter.metrics.clone()).await?;
        let transactions = Transactions::new(
            &directory,
            (host.clone(), mounts.clone()),
            exporter.metrics.clone(),
            config.resolvers.clone(),
        )?;
        let control = match control::Listener::bind(&directory) {
            Ok(control) => control,
            Err(error) => return mounts.close().await.and(Err(error)),
        };

        let mut listeners = JoinSet::new();
        listeners.spawn(mounts.clone().attend());
        listeners.spawn(transactions.clone().attend());
        listeners.spawn(resolvers::attend(host.clone(), config.resolvers.clone()));
        listeners.spawn(control.serve(
            Services {
                directory: directory.clone(),
                host: host.clone(),
                mounts: mounts.clone(),
                transactions,
            },
            exporter.metrics.clone(),
        ));
        listeners.spawn(http::serve((http, tls), host.clone(), exporter));
        info!(node = %name, listen = %config.listen, http = %config.http, "started");
        Ok(Self { host, mounts, listen: config.listen, listeners, _lock: lock })
    }

    /// Unmounts, stores what was written to files that are still open, and stops serving. All
    ///  that the node has acknowledged is already durable.
    pub async fn stop(mut self) -> Result {
        self.listeners.shutdown().await;
        let unmounted = self.mounts.close().await;
        let stopped = unmounted.and(self.host.stop().await.explain());
        // The actors end on their own tasks. The network is the last thing that they let go of.
        drop((self.host, self.mounts));
        released(self.listen).await;
        stopped
    }
}
