//! The node's HTTP server: files for those who have a token, and status, metrics and health for anyone.

mod budget;
mod certificate;
mod conditions;
mod connections;
mod cookies;
mod download;
mod failure;
mod files;
mod html;
mod monitoring;
mod request;
mod request_body;
mod status;
mod upload;

use std::{path::PathBuf, sync::Arc};

use pawl_actors::runtime::Host;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

pub use self::{certificate::Certificate, monitoring::Exporter};

pub async fn serve(
    (listener, tls): (TcpListener, Option<TlsAcceptor>),
    host: Arc<Host>,
    exporter: Exporter,
    spool_directory: PathBuf,
) {
    let files =
        request::routes(host.clone(), exporter.metrics.clone(), tls.is_some(), spool_directory);
    let failures = host.failures.clone();
    let routes =
        monitoring::routes(host.clone(), exporter.clone()).merge(status::routes(host)).merge(files);
    tokio::join!(connections::accept(listener, tls, routes, failures), exporter.upkeep());
}
