//! What Prometheus sees.

use std::{
    fs,
    net::SocketAddr,
    process::{Command, Stdio},
};

use pawl_integration_tests::cluster::{Process, Run, available, eventually, http_get};

use crate::{cluster, configured};

const METRICS: [&str; 12] = [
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
    a.ok("peer pause b");
    a.put("/f", "text");
    eventually("b lags", || a.metric(lag) > 0.5);
    assert_eq!(a.metric("pawl_collection_waiting{volume=\"data\",peer=\"b\"}"), 1.0);
    a.ok("peer resume b");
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
fn a_real_prometheus_scrapes_with_the_shipped_configuration() {
    if !available("prometheus", Command::new("promtool").arg("--version").output().is_ok()) {
        return;
    }
    let cluster = cluster("a,b,c", "a,b,c");
    let nodes = cluster.nodes(["a", "b", "c"]);
    nodes[0].put("/f", "text");
    fs::write(cluster.path("sample"), http_get(nodes[0].http, "/metrics").unwrap().1).unwrap();
    let sample = fs::File::open(cluster.path("sample")).unwrap();
    Run::new(
        "promtool",
        Command::new("promtool").args(["check", "metrics"]).stdin(sample).output().unwrap(),
    )
    .ok();

    let mut configuration = include_str!("../../../ops/prometheus.yml").to_owned();
    for (node, port) in nodes.iter().zip(9401..) {
        configuration = configuration.replace(&format!("127.0.0.1:{port}"), &node.http.to_string());
    }
    assert!(!configuration.contains("127.0.0.1:"));
    fs::write(cluster.path("prometheus.yml"), configuration).unwrap();
    let address = SocketAddr::new(nodes[0].http.ip(), 19_900);
    let mut command = Command::new("prometheus");
    command
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"])
        .arg(format!("--web.listen-address={address}"));
    let _prometheus =
        Process(command.current_dir(cluster.path("")).stderr(Stdio::null()).spawn().unwrap());
    eventually("each node is seen to see each replica", || {
        let reply = http_get(address, "/api/v1/query?query=sum(pawl_replica_up)");
        reply.is_ok_and(|(_, body)| body.contains(",\"9\"]"))
    });
}
