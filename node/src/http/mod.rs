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

use pawl_runtime::Host;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

pub use self::{certificate::Certificate, monitoring::Exporter};

pub async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    host: Arc<Host>,
    exporter: Exporter,
    spool_directory: PathBuf,
) {
    let metrics = exporter.metrics.clone();
    let files = request::routes(host.clone(), metrics, tls.is_some(), spool_directory);
    let failures = host.failures.clone();
    let monitoring = monitoring::routes(host.clone(), exporter.clone());
    let routes = monitoring.merge(status::routes(host)).merge(files);
    tokio::join!(connections::accept(listener, tls, routes, failures), exporter.upkeep());
}
