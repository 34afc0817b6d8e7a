//! `/metrics`, `/v1/targets`, `/healthz` and `/readyz`.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{RawQuery, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::get,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use pawl_runtime::{Host, Metrics, PeerStatus, Unready};
use pawl_storage::model::VolumeName;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::failure::{Failure, Handled};
use crate::{
    config::is_host_and_port,
    error::{Error, Result},
};

const BUCKETS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

/// How often histograms are drained. Otherwise samples would pile up on a node that nobody scrapes.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// One node's metrics, and their rendering for Prometheus.
#[derive(Clone)]
pub struct Exporter {
    pub metrics: Metrics,
    handle: PrometheusHandle,
}

impl Exporter {
    pub fn new() -> Result<Self> {
        PrometheusBuilder::new().set_buckets(&BUCKETS).map(Self::of).map_err(Error::failed)
    }

    fn of(builder: PrometheusBuilder) -> Self {
        let recorder = builder.build_recorder();
        Self { handle: recorder.handle(), metrics: Metrics::new(Arc::new(recorder)) }
    }

    pub async fn upkeep(self) {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            self.handle.run_upkeep();
        }
    }
}

type Monitored = State<(Arc<Host>, Exporter)>;

pub fn routes(host: Arc<Host>, exporter: Exporter) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/v1/targets", get(targets))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .with_state((host, exporter))
}

async fn metrics(State((host, exporter)): Monitored) -> impl IntoResponse {
    // Gauges get a fresh recorder: a recorder never forgets a series, and a removed replica's series must go.
    let status = host.status().await;
    let fresh = Exporter::of(PrometheusBuilder::new());
    fresh.metrics.sample(&status, &host.failures.volumes());
    let text = exporter.handle.render() + &fresh.handle.render();
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// The cluster's nodes, for Prometheus's HTTP service discovery.
async fn targets(State((host, _)): Monitored) -> Response {
    let status = host.status().await;
    if !status.ready {
        // Prometheus then keeps the list that it has.
        let cause = if status.removed { Unready::Removed } else { Unready::Starting };
        return Failure::new(StatusCode::SERVICE_UNAVAILABLE, cause).into_response();
    }
    let targets = Value::from_iter(status.nodes.iter().filter_map(target));
    ([(CONTENT_TYPE, "application/json")], targets.to_string()).into_response()
}

/// Returns the discovery entry of `node`, unless Prometheus cannot reach it. A loopback address of another machine
/// would lead to the wrong node.
fn target(node: &PeerStatus) -> Option<Value> {
    let is_loopback = |address: &str| {
        address.starts_with("localhost:")
            || address.parse().is_ok_and(|it: SocketAddr| it.ip().is_loopback())
    };
    let (scheme, address) = node.http.as_ref()?.split_once("://")?;
    let is_in_reach = node.local || !is_loopback(address) || is_loopback(&node.address);
    (is_in_reach && is_host_and_port(address) && ["http", "https"].contains(&scheme))
        .then(|| json!({ "targets": [address], "labels": { "node": node.name.as_str(), "__scheme__": scheme } }))
}

/// Answers `/readyz` for the node or, with `?volume=NAME`, for that volume alone.
async fn readiness(State((host, _)): Monitored, query: RawQuery) -> Handled<&'static str> {
    let parameters = query.0.iter().flat_map(|query| query.split('&'));
    let mut volumes = Vec::new();
    for name in parameters.filter_map(|parameter| parameter.strip_prefix("volume=")) {
        let name = percent_decode_str(name).decode_utf8_lossy();
        volumes.push(name.parse::<VolumeName>().map_err(Failure::bad_request)?);
    }
    let outcome = match &volumes[..] {
        [] => host.health.readiness(None),
        [volume] => host.health.readiness(Some(volume)),
        _ => return Err(Failure::bad_request("name one volume, or none")),
    };
    outcome.map_err(|cause| Failure::new(StatusCode::SERVICE_UNAVAILABLE, cause))?;
    Ok("ready\n")
}
