//! The files in `ops/`, with a real Prometheus.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Write},
    net::{SocketAddr, TcpStream},
    process::Stdio,
    time::Duration,
};

use pawl_integration_tests::cluster::{Cluster, Process, eventually, has_tools, http_get};
use serde_json::Value;

use crate::{OPS, cluster, configured};

const ALERTS: &str = include_str!("../../../ops/alerts.yml");

/// How many seconds a minute of the rules takes.
const MINUTE: u32 = 2;

/// The shipped rules in a hurry. Their hours stay as they are.
fn hurried_rules() -> String {
    let mut rules = ALERTS
        .replace("lag_seconds) > 300", "lag_seconds) > 10")
        .replace("age_seconds > 30", "age_seconds > 3");
    for minutes in 1..60 {
        let seconds = minutes * MINUTE;
        rules = rules
            .replace(&format!("for: {minutes}m"), &format!("for: {seconds}s"))
            .replace(&format!("[{minutes}m]"), &format!("[{seconds}s]"));
    }
    rules
}

pub struct Prometheus {
    address: SocketAddr,
    _process: Process,
}

impl Prometheus {
    /// With the shipped configuration, but told of the node `name` alone, and in a hurry. It trusts `authority.pem`, if
    /// the cluster has one.
    pub fn start(cluster: &Cluster, name: &str) -> Self {
        let http = cluster[name].http;
        let mut settings = include_str!("../../../ops/prometheus.yml")
            .replace("127.0.0.1:9401", &http.to_string())
            .replace(": 5s", ": 1s")
            .replace(": 30s", ": 1s");
        if cluster.path("authority.pem").exists() {
            settings += "    tls_config: { ca_file: authority.pem }\n";
        }
        fs::write(cluster.path("prometheus.yml"), settings).unwrap();
        fs::write(cluster.path("alerts.yml"), hurried_rules()).unwrap();
        let address = SocketAddr::new(http.ip(), http.port() + 2000);
        let mut command = cluster.shell(&format!("exec prometheus --config.file=prometheus.yml --storage.tsdb.path=tsdb --web.listen-address={address}"));
        let _process = Process(command.stderr(Stdio::null()).spawn().unwrap());
        let prometheus = Self { address, _process };
        eventually("Prometheus is ready", || {
            prometheus.get("/-/ready").is_ok_and(|reply| reply.starts_with("HTTP/1.0 200"))
        });
        prometheus
    }

    /// The names of the alerts among the series that `query` gives.
    pub fn alerts(&self, query: &str) -> BTreeSet<String> {
        let name = |series: &Value| series["metric"]["alertname"].as_str().unwrap().to_owned();
        self.ask(query).iter().map(name).collect()
    }

    /// The series that `query` gives.
    pub fn ask(&self, query: &str) -> Vec<Value> {
        let escaped = String::from_iter(query.bytes().map(|byte| format!("%{byte:02x}")));
        let reply = self.get(&format!("/api/v1/query?query={escaped}")).unwrap();
        let body: Value = serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap();
        body["data"]["result"].as_array().unwrap_or_else(|| panic!("{query}: {body}")).clone()
    }

    /// The whole reply. HTTP/1.0 keeps a long one from coming in chunks.
    fn get(&self, path: &str) -> io::Result<String> {
        let mut stream = TcpStream::connect(self.address)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        io::read_to_string(stream)
    }
}

#[test]
fn every_alert_has_a_case_that_passes_and_an_entry_in_the_runbook() {
    let names =
        Vec::from_iter(ALERTS.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")));
    assert!(!names.is_empty());
    for name in names {
        let has_case =
            include_str!("../../../ops/alerts.test.yml").contains(&format!("alertname: {name}\n"));
        assert!(has_case, "{name}");
        let has_entry = include_str!("../../../docs/runbook.md").contains(&format!("### {name}\n"));
        assert!(has_entry, "{name}");
    }
    if has_tools("promtool") {
        configured("").sh(&format!("promtool test rules '{OPS}/alerts.test.yml'"));
    }
}

#[test]
fn prometheus_finds_every_node_and_fills_the_dashboard() {
    skip_unless!(has_tools("prometheus promtool"));
    let cluster = cluster("a,b,c,client", "a,b,c");
    let a = &cluster["a"];
    a.put("/f", "text");
    let sample = http_get(a.http, "/metrics").unwrap().1;
    fs::write(cluster.path("sample"), &sample).unwrap();
    cluster.sh("promtool check metrics < sample");
    let words = ALERTS.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    // Only a node with a certificate has the metric of HTTPS, and the tests of HTTPS see its alert fire.
    words
        .filter(|word| word.starts_with("pawl_") && !word.starts_with("pawl_https_"))
        .for_each(|name| assert!(sample.contains(&format!("TYPE {name} ")), "{name}"));

    let prometheus = Prometheus::start(&cluster, "a");
    eventually("each node is seen to see each replica", || {
        prometheus.ask("count by (node) (pawl_replica_up == 1) == 3").len() == 4
    });
    let dashboard: Value =
        serde_json::from_str(include_str!("../../../ops/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    for target in panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let query = target["expr"].as_str().unwrap().replace("$volume", "data");
        let query = query.replace("$node", ".*").replace("$__rate_interval", "1m");
        eventually(&query, || !prometheus.ask(&query).is_empty());
    }
}
