//! The files in `ops/`, with a real Prometheus.

use std::{fs, net::SocketAddr, process::Stdio};

use pawl_integration_tests::cluster::{Cluster, Process, eventually, has_tools, http_get};
use serde_json::Value;

use crate::{OPS, cluster, configured};

const ALERTS: &str = include_str!("../../../ops/alerts.yml");

struct Prometheus {
    address: SocketAddr,
    _process: Process,
}

impl Prometheus {
    /// With the shipped configuration, but told of `a` alone, and in a hurry.
    fn start(cluster: &Cluster) -> Self {
        let http = cluster["a"].http;
        let settings = include_str!("../../../ops/prometheus.yml")
            .replace("127.0.0.1:9401", &http.to_string());
        fs::write(
            cluster.path("prometheus.yml"),
            settings.replace(": 5s", ": 500ms").replace(": 30s", ": 1s"),
        )
        .unwrap();
        fs::write(cluster.path("alerts.yml"), ALERTS.replace("for: 1m", "for: 1s")).unwrap();
        let address = SocketAddr::new(http.ip(), 19_900);
        let mut command = cluster.shell(&format!("exec prometheus --config.file=prometheus.yml --storage.tsdb.path=tsdb --web.listen-address={address}"));
        Self { address, _process: Process(command.stderr(Stdio::null()).spawn().unwrap()) }
    }

    /// The series that `query` gives.
    fn ask(&self, query: &str) -> Vec<Value> {
        let query = String::from_iter(query.bytes().map(|byte| format!("%{byte:02x}")));
        let reply =
            http_get(self.address, &format!("/api/v1/query?query={query}")).unwrap_or_default().1;
        serde_json::from_str::<Value>(&reply)
            .ok()
            .and_then(|it| it["data"]["result"].as_array().cloned())
            .unwrap_or_default()
    }
}

#[test]
fn every_alert_has_a_case_that_passes_and_an_entry_in_the_runbook() {
    let names =
        Vec::from_iter(ALERTS.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")));
    assert!(!names.is_empty());
    for name in names {
        assert!(
            include_str!("../../../ops/alerts.test.yml").contains(&format!("alertname: {name}\n")),
            "{name}"
        );
        assert!(
            include_str!("../../../docs/runbook.md").contains(&format!("### {name}\n")),
            "{name}"
        );
    }
    if has_tools("promtool") {
        configured("").sh(&format!("promtool test rules '{OPS}/alerts.test.yml'"));
    }
}

#[test]
fn prometheus_finds_every_node_fills_the_dashboard_and_alerts_while_a_replica_is_dead() {
    let Some(cluster) = has_tools("prometheus promtool").then(|| cluster("a,b,c,client", "a,b,c"))
    else {
        return;
    };
    let [a, c] = cluster.nodes(["a", "c"]);
    a.put("/f", "text");
    let sample = http_get(a.http, "/metrics").unwrap().1;
    fs::write(cluster.path("sample"), &sample).unwrap();
    cluster.sh("promtool check metrics < sample");
    let words = ALERTS.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words
        .filter(|word| word.starts_with("pawl_"))
        .for_each(|name| assert!(sample.contains(&format!("TYPE {name} ")), "{name}"));

    let prometheus = Prometheus::start(&cluster);
    eventually("each node is seen to see each replica", || {
        prometheus.ask("count by (node) (pawl_replica_up == 1) == 3").len() == 4
    });
    let dashboard: Value =
        serde_json::from_str(include_str!("../../../ops/dashboard.json")).unwrap();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$volume", "data")
            .replace("$node", ".*")
            .replace("$__rate_interval", "1m");
        eventually(&query, || !prometheus.ask(&query).is_empty());
    }

    eventually("all is well", || prometheus.ask(r#"ALERTS{alertname=~".*Down"}"#).is_empty());
    c.kill();
    for alert in
        [r#"alertname="PawlReplicaDown", replica="c""#, r#"alertname="PawlNodeDown", node="c""#]
    {
        eventually(alert, || {
            prometheus.ask(&format!(r#"ALERTS{{alertstate="firing", {alert}}}"#)).len() == 1
        });
    }
    c.start();
    eventually("they clear", || {
        prometheus.ask(r#"ALERTS{alertname=~".*Down"}"#).is_empty()
            && prometheus.ask("up == 1").len() == 4
    });
}
