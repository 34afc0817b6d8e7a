//! `/metrics`, `/healthz` and `/readyz`.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use pawl_actors::runtime::{Host, Metrics};

use crate::error::{Error, Result};

const BUCKETS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

/// Without this, samples would pile up on a node that nobody scrapes.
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

pub fn routes(host: Arc<Host>, exporter: Exporter) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .with_state((host, exporter))
}

async fn metrics(State((host, exporter)): State<(Arc<Host>, Exporter)>) -> impl IntoResponse {
    // A recorder never forgets a series, and those of a removed replica must go.
    let (status, fresh) = (host.status().await, Exporter::of(PrometheusBuilder::new()));
    fresh.metrics.sample(&status);
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        exporter.handle.render() + &fresh.handle.render(),
    )
}

async fn readiness(State((host, _)): State<(Arc<Host>, Exporter)>) -> impl IntoResponse {
    if host.trouble().is_some() {
        (StatusCode::SERVICE_UNAVAILABLE, "the disk of this node is stalled or has failed\n")
    } else if host.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "this node has not heard from its cluster yet\n")
    }
}
