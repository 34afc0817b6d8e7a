//! A node's metrics, health and log.

use std::process::Stdio;

use pawl_integration_tests::cluster::{Process, Run, eventually, http_get};
use serde_json::Value;

use crate::{cluster, configured};

const METRICS: [&str; 13] = [
    concat!("pawl_build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"} 1"),
    "pawl_replica_up{volume=\"data\",replica=\"a\"}",
    "pawl_replica_availability_seconds{volume=\"data\",replica=\"a\"}",
    "pawl_replica_selected{volume=\"data\",replica=\"a\"}",
    "pawl_replica_switches_total{volume=\"data\",reason=\"down\"}",
    "pawl_view_entries{volume=\"data\"}",
    "pawl_view_entries_collected_total{volume=\"data\"}",
    "pawl_view_refusals_total{volume=\"data\"}",
    "pawl_replication_lag_seconds{volume=\"data\",replica=\"a\"}",
    "pawl_conflicts{volume=\"data\"}",
    "pawl_tombstones{volume=\"data\"}",
    "pawl_peer_received_bytes_total{peer=\"a\"}",
    "pawl_request_duration_seconds_count{interface=\"cli\",op=\"put\"}",
];

#[test]
fn replicas_and_clients_export_every_metric_without_paths_or_entities() {
    let cluster = cluster("a,b,client", "a,b");
    for node in cluster.nodes(["b", "client"]) {
        node.put("/secret-path --entity secret-entity", "text");
        let exported = || http_get(node.http, "/metrics").unwrap().1;
        eventually("all are there", || METRICS.iter().all(|series| exported().contains(series)));
        assert!(!exported().contains("secret"));
        assert_eq!(node.metric("pawl_replica_selected"), 1.0);
    }
}

#[test]
fn lag_grows_while_a_replica_is_behind_and_ends_when_it_is_not() {
    let cluster = configured("[switching]\nprobe_interval = \"100ms\"").with("a,b", "a,b");
    let (a, lag) = (&cluster["a"], "pawl_replication_lag_seconds{volume=\"data\",replica=\"b\"}");
    a.pause("b");
    a.put("/f", "text");
    eventually("b lags", || a.metric(lag) > 0.5);
    assert_eq!(a.metric("pawl_collection_waiting{volume=\"data\",peer=\"b\"}"), 1.0);
    a.resume("b");
    a.await_metric(lag, 0.0);
}

#[test]
fn a_node_is_healthy_at_once_and_ready_when_it_has_heard_from_its_cluster() {
    let mut cluster = cluster("a", "a");
    cluster.add("b", "");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.stop();
    let _serving = Process(b.command("serve").stderr(Stdio::null()).spawn().unwrap());
    let code = |path| http_get(b.http, path).map(|(code, _)| code).ok();
    eventually("b is healthy", || code("/healthz") == Some(200));
    assert_eq!((code("/readyz"), b.run("status").code), (Some(503), Some(75)));
    a.start();
    eventually("b is ready", || code("/readyz") == Some(200));
}

#[test]
fn the_log_can_be_json() {
    let mut cluster = configured("");
    let a = cluster.add("a", "");
    a.start_with(&[("PAWL_LOG_FORMAT", "json")]);
    a.stop();
    let lines =
        Vec::from_iter(a.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(lines.iter().any(|line| line["message"] == "started"
        && line["node"] == "a"
        && line["level"] == "INFO"));
    let output = a.command("serve").env("PAWL_LOG_FORMAT", "xml").output().unwrap();
    Run::new("serve", output).fails(2, "text or json");
}
