//! Outages, as a real Prometheus with the shipped rules sees them. In each, the right alerts fire and then clear, and no
//! other is critical.

use std::{
    collections::BTreeSet,
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use pawl_integration_tests::cluster::{
    Cluster, Http, Node, Noise, can_mount, eventually, has_tools, is_root, report,
};

use crate::{
    buckets::{
        self,
        proxy::{Fate, Proxy, REFUSAL},
    },
    cluster, configured,
    outages::{with_edge, with_too_small_a_disk},
    prometheus::Prometheus,
    s3::moto::Moto,
};

/// A Prometheus that has found a cluster in good health.
struct Watch {
    prometheus: Prometheus,
    /// How many nodes it scrapes.
    nodes: usize,
    /// The alerts that may be critical.
    allowed: BTreeSet<String>,
}

impl Watch {
    /// Discovers the cluster at the node `name`.
    fn start(cluster: &Cluster, name: &str) -> Self {
        let nodes = cluster[name].json_list("node list").len();
        // That alert fires until the first node is discovered.
        let allowed = ["PawlNoNodes".to_owned()].into();
        let watch = Self { prometheus: Prometheus::start(cluster, name), nodes, allowed };
        watch.await_calm();
        watch
    }

    /// Waits until `alert` fires with `labels`.
    #[track_caller]
    fn expect(&mut self, alert: &str, labels: &str) {
        let query = format!(r#"ALERTS{{alertstate="firing", alertname="{alert}", {labels}}}"#);
        eventually(&query, || !self.prometheus.ask(&query).is_empty());
        self.allow(alert);
    }

    /// Lets `alert` be critical, which it is only if the outage lasts long enough.
    fn allow(&mut self, alert: &str) {
        self.allowed.insert(alert.to_owned());
    }

    #[track_caller]
    fn await_calm(&self) {
        eventually("every node is scraped, and no alert fires", || {
            self.prometheus.ask("up == 1").len() == self.nodes
                && self.prometheus.ask(r#"ALERTS{alertstate="firing"}"#).is_empty()
                && self.prometheus.ask(r#"ALERTS{severity="critical"}"#).is_empty()
        });
    }

    /// Waits until every alert has cleared, and checks which have been critical.
    #[track_caller]
    fn finish(self) {
        self.await_calm();
        let query = r#"max_over_time(ALERTS{alertstate="firing", severity="critical"}[1h])"#;
        let paged = self.prometheus.alerts(query);
        assert!(paged.is_subset(&self.allowed), "{paged:?}");
    }
}

fn watched(nodes: &str, replicas: &str) -> Option<(Cluster, Watch)> {
    let cluster = has_tools("prometheus").then(|| cluster(nodes, replicas))?;
    let watch = Watch::start(&cluster, nodes.split(',').next().unwrap());
    Some((cluster, watch))
}

#[test]
fn a_healthy_cluster_under_load_raises_nothing() {
    let Some((cluster, watch)) = watched("a,b,c,client", "a,b,c").filter(|_| can_mount()) else {
        return;
    };
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    let (mount, token) = (client.mount(""), a.ok("token create data"));
    let is_running = AtomicBool::new(true);
    let rounds = || (0..100_000).take_while(|_| is_running.load(Relaxed));
    let scrapes = || {
        let counts = watch.prometheus.ask(r#"count_over_time(up{node="a"}[1h])"#);
        counts.first().map_or(0, |count| count["value"][1].as_str().unwrap().parse().unwrap())
    };
    let (before, mut fired): (u32, _) = (scrapes(), BTreeSet::new());
    let writes = thread::scope(|scope| {
        let by_mount = scope.spawn(|| {
            let write = |&n: &u64| {
                fs::write(mount.join(format!("m{}", n % 50)), Noise::bytes(n, 20_000)).unwrap()
            };
            rounds().inspect(write).count()
        });
        let by_http = scope.spawn(|| {
            let mut http = Http::bearing(b.http, &token);
            let write = |n: &u64| {
                let reply = http.put(&format!("/h{}", n % 50), &Noise::bytes(*n, 9000));
                assert!(reply.status < 300, "{}", reply.text());
                // A caller's own mistakes page nobody.
                http.get("/missing").expect(404, "");
            };
            rounds().inspect(write).count()
        });
        let by_command = scope.spawn(|| rounds().inspect(|n| a.put("/c", &n.to_string())).count());
        // That is twice as long as the rules about writes take to fire.
        eventually("half a minute has been scraped", || {
            fired.append(&mut watch.prometheus.alerts(r#"ALERTS{alertstate="firing"}"#));
            thread::sleep(Duration::from_millis(200));
            scrapes() > before + 30
        });
        is_running.store(false, Relaxed);
        [by_mount, by_http, by_command].map(|writer| writer.join().unwrap())
    });
    report(format_args!("writes by mount, HTTP and command: {writes:?}"));
    assert!(fired.is_empty(), "{fired:?}");
    watch.finish();
}

#[test]
fn one_replica_of_three_is_a_warning_and_two_are_critical() {
    let Some((cluster, mut watch)) = watched("a,b,c,client", "a,b,c") else { return };
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    c.kill();
    a.put("/f", "text");
    watch.expect("PawlNodeDown", r#"node="c""#);
    watch.expect("PawlReplicaDown", r#"replica="c""#);
    watch.expect("PawlReplicationLag", r#"replica="c""#);
    assert!(watch.prometheus.ask(r#"ALERTS{severity="critical"}"#).is_empty());

    b.kill();
    watch.expect("PawlLastReplica", r#"volume="data", severity="critical""#);
    [b, c].iter().for_each(|node| node.start());
    watch.finish();
}

#[test]
fn every_replica_is_stopped_under_a_client() {
    let Some((cluster, mut watch)) = watched("client,a,b", "a,b") else { return };
    let [client, a, b] = cluster.nodes(["client", "a", "b"]);
    [a, b].iter().for_each(|node| node.stop());
    watch.expect("PawlVolumeUnavailable", r#"volume="data", severity="critical""#);
    client.run("ls data:/ --wait 0s").fails(75, "no replica");
    watch.expect("PawlRequestsFailing", r#"node="client", reason="unavailable""#);
    watch.expect("PawlProblems", r#"node="client""#);
    [a, b].iter().for_each(|node| node.start());
    watch.finish();
}

#[test]
fn every_node_is_stopped() {
    let Some((cluster, mut watch)) = watched("a,b", "a,b") else { return };
    let nodes = cluster.nodes(["a", "b"]);
    nodes.iter().for_each(|node| node.kill());
    watch.expect("PawlNoNodes", r#"severity="critical""#);
    nodes.iter().for_each(|node| node.start());
    watch.finish();
}

#[test]
fn a_replica_is_cut_off_and_written_to() {
    skip_unless!(has_tools("prometheus"));
    let (cluster, relay) = configured("").with_relay("a,b");
    let mut watch = Watch::start(&cluster, "hub");
    relay.set_cut(true);
    cluster["a"].put("/f", "text");
    watch.expect("PawlSingleCopy", r#"node="a", volume="data", severity="critical""#);
    watch.expect("PawlReplicaDown", r#"replica="b""#);
    relay.set_cut(false);
    watch.finish();
}

#[test]
fn the_replica_with_the_newest_version_is_gone() {
    let Some((cluster, mut watch)) = watched("client,a,b,c", "a,b,c") else { return };
    let [client, c] = cluster.nodes(["client", "c"]);
    c.pause("a,b");
    c.put("/f", "text");
    assert_eq!(client.get("/f --replica c"), "text");
    c.kill();
    client.try_get("/f --wait 0s").fails(75, "new enough");
    watch.expect("PawlViewRefusals", r#"node="client", severity="critical""#);
    c.start();
    c.resume("a,b");
    watch.finish();
}

#[test]
fn the_owner_of_a_lock_is_away() {
    let Some((cluster, mut watch)) = watched("a,b,c", "a,b,c").filter(|_| can_mount()) else {
        return;
    };
    let [a, c] = cluster.nodes(["a", "c"]);
    c.put("/f", "text");
    c.ok("sync data");
    c.kill();
    a.mount("--wait 1h");
    let mut waiter = cluster.spawn("flock mnt/a/f true");
    watch.expect("PawlLockOwnerAway", r#"node="a", volume="data", severity="critical""#);
    c.start();
    assert!(waiter.0.wait().unwrap().success());
    watch.finish();
}

#[test]
fn a_disk_is_full() {
    skip_unless!(has_tools("prometheus") && is_root());
    let cluster = configured("").with_disk("a", 4096).with("a,b", "a,b");
    let mut watch = Watch::start(&cluster, "b");
    cluster.resize_disk("a", 256);
    cluster["a"].fill_disk();
    cluster["a"].try_put("/f", Noise::stream(1, 1 << 20)).fails(1, "disk is full");
    watch.expect("PawlRequestsFailing", r#"node="a", reason="disk_full""#);
    watch.expect("PawlProblems", r#"node="a""#);
    watch.expect("PawlDiskLow", r#"node="a""#);
    cluster.resize_disk("a", 4096);
    watch.finish();
}

#[test]
fn a_new_replica_does_not_fit_on_its_disk() {
    let Some(cluster) = with_too_small_a_disk().filter(|_| has_tools("prometheus")) else { return };
    cluster.resize_disk("small", 4096);
    let mut watch = Watch::start(&cluster, "a");
    cluster.resize_disk("small", 64);
    cluster["a"].ok("volume add-replica data small");
    watch.expect("PawlReplicaDown", r#"replica="small""#);
    watch.expect("PawlProblems", r#"node="small""#);
    watch.allow("PawlDiskLow");
    cluster.resize_disk("small", 4096);
    watch.finish();
}

#[test]
fn a_bucket_refuses() {
    let Some(moto) = Moto::start(None).filter(|_| has_tools("prometheus")) else { return };
    let proxy = Proxy::start(moto.address);
    let cluster = buckets::pair(&proxy, 0);
    let mut watch = Watch::start(&cluster, "b");
    proxy.set(|_| REFUSAL);
    cluster["a"].try_put("/f", Noise::stream(1, 20_000)).fails(1, "bucket");
    watch.expect("PawlRequestsFailing", r#"node="a", reason="bucket""#);
    watch.expect("PawlProblems", r#"node="a""#);
    proxy.set(|_| Fate::Pass);
    watch.finish();
}

#[test]
fn a_removed_node_is_still_in_use() {
    // Discovery is at that node, so Prometheus keeps its last list, and goes on scraping the node.
    skip_unless!(has_tools("prometheus"));
    let cluster = cluster("a,b,gone", "a,b,gone");
    let [a, gone] = cluster.nodes(["a", "gone"]);
    let mut watch = Watch::start(&cluster, "gone");
    a.ok("node remove gone --yes");
    gone.await_problem("has been removed");
    gone.run("ls data:/").fails(1, "has been removed");
    watch.expect("PawlRequestsFailing", r#"node="gone", reason="removed""#);
    watch.expect("PawlProblems", r#"node="gone""#);
    assert!(watch.prometheus.ask(r#"ALERTS{alertname="PawlReplicaDown"}"#).is_empty());
    join_anew(gone, a);
    watch.finish();
}

fn join_anew(node: &Node, member: &Node) {
    node.stop();
    fs::remove_dir_all(&node.directory).unwrap();
    node.ok(&format!("join {} {}", member.ok("invite"), node.enrolment_flags()));
    node.start();
}

#[test]
fn the_grant_of_a_mounted_volume_is_revoked() {
    let Some(cluster) = (has_tools("prometheus") && can_mount()).then(with_edge) else { return };
    let (a, mount) = (&cluster["a"], cluster["edge"].mount(""));
    let mut watch = Watch::start(&cluster, "a");
    a.ok("volume revoke data edge");
    watch.expect("PawlProblems", r#"node="edge""#);
    fs::read_dir(&mount).unwrap_err();
    watch.expect("PawlRequestsFailing", r#"node="edge", reason="revoked""#);
    a.ok("volume grant data edge");
    watch.finish();
}
