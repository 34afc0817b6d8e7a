//! What a node says in an outage: in its status, its metrics, its log and at `/readyz`.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{
    Cluster, Http, Node, Noise, can_mount, eventually, http_get, is_root,
};
use serde_json::Value;

use crate::{cluster, configured};

const MIB: u64 = 1 << 20;

/// The replica `a` of `data`, and `edge`, which is restricted to that volume.
pub fn with_edge() -> Cluster {
    let mut cluster = cluster("a", "a");
    cluster.add_restricted("edge").start();
    cluster
}

/// The replicas `a` and `b` of `data`, which has 96 MiB, and the client `small` on a disk of 64 MiB.
pub fn with_too_small_a_disk() -> Option<Cluster> {
    let cluster =
        is_root().then(|| configured("").with_disk("small", 64).with("a,b,small", "a,b"))?;
    cluster["a"].put_noise("/large --copies all", 1, 96 * MIB);
    cluster["a"].await_collected();
    Some(cluster)
}

fn data(node: &Node) -> Value {
    node.json("status")["volumes"][0].take()
}

#[track_caller]
fn assert_logged_once(node: &Node, text: &str) {
    node.await_log(text);
    assert_eq!(node.log().matches(text).count(), 1, "{text}");
}

#[track_caller]
fn assert_denied<T>(outcome: io::Result<T>) {
    assert_eq!(outcome.err().map(|error| error.kind()), Some(ErrorKind::PermissionDenied));
}

#[test]
fn a_client_without_a_replica_in_reach_says_so_and_counts_what_fails() {
    let Some(cluster) = can_mount().then(|| cluster("client,a,b", "a,b")) else { return };
    let [client, a, b] = cluster.nodes(["client", "a", "b"]);
    client.put("/secret-name", "text");
    let mount = client.mount("--wait 0s");
    let mut http = client.connect_http();
    client.try_get("/missing").fails(1, "does not exist");
    http.get("/missing").expect(404, "");
    fs::read(mount.join("missing")).unwrap_err();
    assert_eq!(client.metric("pawl_request_failures_total"), 0.0);
    client.await_readiness("?volume=data", 200, "ready");

    a.stop();
    client.await_problem("data is down to its last replica");
    b.stop();
    client.await_readiness("", 503, "no replica of data can serve this node");
    client.await_readiness("?volume=data", 503, "no replica of data");
    client.await_problem("Problem: no replica can serve data: a is unreachable");
    assert_eq!(client.metric("pawl_problems"), 1.0);
    assert_eq!(client.metric("pawl_reachable_replicas"), 0.0);
    for _ in 0..3 {
        client.try_get("/secret-name --wait 0s").fails(75, "no replica");
        http.get("/secret-name?wait=0s").expect(503, "no replica");
        fs::read(mount.join("secret-name")).unwrap_err();
    }
    assert_eq!(["cli", "http"].map(|it| client.failures(it, "unavailable")), [3.0; 2]);
    assert!(client.failures("mount", "unavailable") >= 3.0);
    assert_logged_once(client, "no replica can serve data:");
    assert!(!client.log().contains("this has passed: data depends"));
    assert_eq!(client.log().matches("a request has failed").count(), 3);

    let (status, page) = (client.ok("status"), http_get(client.http, "/").unwrap().1);
    assert!(status.contains("requests for data by http have failed (3)"), "{status}");
    assert!(status.contains("secret-name") && !status.contains("node remove"), "{status}");
    assert!(page.contains("have failed (3)") && !page.contains("secret"), "{page}");

    // One volume that it can serve makes the node ready.
    client.ok("volume create own --on client");
    client.await_readiness("", 200, "ready");
    client.await_readiness("?volume=own", 200, "ready");
    client.await_readiness("?volume=data", 503, "no replica of data");
    client.await_readiness("?volume=typo", 503, "there is no volume typo");
    client.await_readiness("?volume=%ff", 400, "");
    client.run("ls typo:/").fails(1, "there is no volume");
    assert!(!http_get(client.http, "/metrics").unwrap().1.contains("typo"));

    a.start();
    client.await_readiness("?volume=data", 200, "ready");
    client.await_metric("pawl_problems", 0.0);
    client.await_log("this has passed: data cannot be served");
}

#[test]
fn a_removed_node_says_so_and_serves_only_a_command_that_names_its_replica() {
    let Some(cluster) = can_mount().then(|| cluster("a,b", "a,b")) else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/f --copies all", "text");
    let (mount, mut http) = (b.mount(""), Http::bearing(b.http, &a.ok("token create data")));
    assert_eq!(fs::read(mount.join("f")).unwrap(), b"text");

    a.ok("node remove b --yes");
    b.await_readiness("", 503, "has been removed");
    b.await_readiness("?volume=data", 503, "has been removed");
    assert_denied(fs::read(mount.join("f")));
    assert_denied(fs::read_dir(&mount));
    assert_denied(fs::write(mount.join("new"), "text"));
    http.get("/f?replica=b").expect(503, "has been removed");
    for command in ["get data:/f -", "history data:/f", "run data:/ -- true", "sync data", "invite"]
    {
        b.run(command).fails(1, "has been removed");
    }
    assert!(["cli", "mount", "http"].iter().all(|it| b.failures(it, "removed") > 0.0));
    let status = b.ok("status");
    assert!(status.contains("not serving") && !status.contains("is serving"), "{status}");
    assert_eq!(b.json("status")["ready"], false);
    assert_logged_once(b, "`pawl get --replica b`");
    assert_eq!(b.get("/f --replica b"), "text");
    b.try_put("/g --replica b", &b"text"[..]).fails(1, "takes no writes");

    b.restart();
    b.await_problem("data is not mounted");
    assert_eq!(b.get("/f --replica b"), "text");
    b.ok("unmount mnt/b");
}

#[test]
fn a_mount_whose_grant_is_revoked_serves_nothing_until_it_is_granted_again() {
    let Some(cluster) = can_mount().then(with_edge) else { return };
    let [a, edge] = cluster.nodes(["a", "edge"]);
    a.put("/f", "v1");
    let token = a.ok("token create data");
    let (mount, mut http) = (edge.mount(""), Http::bearing(edge.http, &token));
    assert_eq!(fs::read(mount.join("f")).unwrap(), b"v1");
    let mut open = File::create(mount.join("open")).unwrap();

    a.ok("volume revoke data edge");
    edge.await_readiness("", 503, "not granted");
    edge.await_readiness("?volume=data", 503, "not granted");
    assert_denied(fs::read(mount.join("f")));
    assert_denied(open.write_all(b"text"));
    drop(open);
    edge.try_get("/f").fails(1, "`pawl volume grant data edge`");
    http.get("/f").expect(503, "not granted");
    assert!(["cli", "mount", "http"].iter().all(|it| edge.failures(it, "revoked") > 0.0));
    let status = edge.ok("status");
    assert!(status.contains("not serving") && status.contains("Problem: the mount on"), "{status}");
    assert_logged_once(edge, "serves nothing");
    a.run("volume revoke data edge").fails(1, "edge is not granted data; `pawl node list`");

    a.put("/f", "v2");
    a.ok("volume grant data edge");
    edge.await_readiness("", 200, "ready");
    eventually("the mount serves", || fs::read(mount.join("f")).is_ok_and(|it| it == b"v2"));
    edge.await_metric("pawl_problems", 0.0);

    a.ok("volume revoke data edge");
    edge.await_readiness("", 503, "not granted");
    edge.ok("unmount mnt/edge");
}

#[test]
fn writes_to_a_replica_that_is_cut_off_are_counted_until_they_have_a_second_copy() {
    const SINGLE: &str = "pawl_single_copy_updates{volume=\"data\"}";
    let (cluster, relay) = configured("").with_relay("a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.ok("volume create own --on a");
    a.feed("put - own:/f", &b"text"[..]).ok();
    a.put("/both --copies all", "text");
    a.await_collected();
    relay.set_cut(true);
    (0..5).for_each(|n| a.put(&format!("/{n}"), "text"));
    b.put("/other", "text");
    assert_eq!([a.metric(SINGLE), b.metric(SINGLE)], [5.0, 1.0]);
    assert_eq!(a.metric("pawl_single_copy_updates{volume=\"own\"}"), 0.0);

    a.await_problem("Warning: writes to data (5) are only on this node's disk");
    assert!(a.metric("pawl_single_copy_age_seconds") >= 10.0);
    assert_logged_once(a, "are only on this node's disk");
    a.await_readiness("", 200, "ready");

    relay.set_cut(false);
    [a, b].iter().for_each(|node| node.await_metric(SINGLE, 0.0));
    assert_eq!(a.metric("pawl_single_copy_age_seconds"), 0.0);
}

#[test]
fn a_write_that_is_only_in_the_outbox_of_a_client_is_a_single_copy() {
    let Some(cluster) = can_mount().then(|| cluster("a,b,client", "a,b")) else { return };
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    b.stop();
    client.put("/f", "text");
    assert_eq!(client.metric("pawl_outbox_updates"), 1.0);
    assert_eq!(client.metric("pawl_single_copy_updates"), 0.0);

    let mut file = File::options().append(true).open(client.mount("--wait 0s").join("f")).unwrap();
    a.stop();
    file.write_all(b"more").unwrap();
    client.await_metric("pawl_single_copy_updates", 1.0);
    a.start();
    client.await_metric("pawl_single_copy_updates", 0.0);
}

#[test]
fn a_busy_client_whose_replica_is_killed_does_not_say_that_another_was_faster() {
    let (cluster, [_near, far]) =
        configured("[switching]\nprobe_interval = \"200ms\"").with_relays(["near", "far"]);
    let client = &cluster["client"];
    // With this delay, a hiccup of a busy machine does not make the far replica the faster one.
    far.set_delay(25);
    eventually("the near one is in use", || {
        client.metric("pawl_replica_availability_seconds{volume=\"data\",replica=\"far\"}") > 0.045
            && client.metric("pawl_replica_selected{volume=\"data\",replica=\"near\"}") == 1.0
    });
    let (is_running, reads) = (AtomicBool::new(true), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut http = client.connect_http();
            while is_running.load(Relaxed) && reads.fetch_add(1, Relaxed) < 1_000_000 {
                http.get("/f").expect(200, "text");
            }
        });
        eventually("the client is busy", || reads.load(Relaxed) > 100);
        cluster["near"].kill();
        eventually("it has moved", || data(client)["last_switch"]["from"] == "near");
        is_running.store(false, Relaxed);
    });
    let switch = data(client)["last_switch"].take();
    assert_eq!(switch["reason"], "down", "{switch}");
    assert!(client.ok("status").contains("ago, because it did not answer in time"));
    client.await_log("switched away from near to far, because it did not answer in time");
    assert!(client.metric("pawl_replica_switches_total{volume=\"data\",reason=\"down\"}") >= 1.0);
}

#[test]
fn a_replica_that_does_not_fit_on_its_disk_says_so_on_every_node() {
    let Some(cluster) = with_too_small_a_disk() else { return };
    let [a, small] = cluster.nodes(["a", "small"]);
    a.ok("volume add-replica data small");
    small.await_problem("Problem: the replica of data here has stopped catching up, with about");
    small.await_readiness("", 503, "is catching up");
    a.await_problem("left, but its disk is full");
    for node in [a, small] {
        let status = node.ok("status");
        assert!(status.contains("catching up, disk full"), "{status}");
        assert!(!status.contains(" down "), "{status}");
        assert_logged_once(node, "but its disk is full");
    }
    assert_logged_once(small, "`pawl volume remove-replica data small`");
    assert!(!small.log().contains("ERROR"));

    // The step that it advises works, and so does making room.
    a.ok("volume remove-replica data small");
    small.await_readiness("", 200, "ready");
    small.await_metric("pawl_backlog_bytes", 0.0);
    cluster.resize_disk("small", 512);
    a.ok("volume add-replica data small");
    a.ok("sync data --timeout 2m");
    small.await_metric("pawl_problems", 0.0);
}

#[test]
fn a_client_whose_only_replica_is_full_says_so_and_not_that_the_replica_is_old() {
    skip_unless!(is_root());
    let cluster = configured("").with_disk("a", 64).with("client,a", "a");
    let [client, a] = cluster.nodes(["client", "a"]);
    // The disk is not quite full, but this does not fit.
    client.try_put("/large --wait 1s", Noise::stream(1, 96 * MIB)).fails(75, "outbox");
    client.await_problem(
        "Problem: the replica of data on a refuses writes, because its disk is full",
    );
    client.try_get("/large --wait 1s").fails(75, "which waits in this node's outbox");
    assert_eq!(client.failures("cli", "stale"), 0.0);
    assert_logged_once(client, "because its disk is full");

    cluster.resize_disk("a", 512);
    client.ok("sync data --timeout 2m");
    assert_eq!(a.ls("/"), ["large"]);
    client.await_metric("pawl_problems", 0.0);
}

#[test]
fn a_replica_whose_peer_is_full_names_that_peer() {
    skip_unless!(is_root());
    let cluster = configured("").with_disk("b", 64).with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.fill_disk();
    a.await_problem("Warning: the replica of data on b refuses writes, because its disk is full");
    b.free_disk();
    a.await_log("this has passed: the replica of data on b refuses writes");
}

#[test]
fn asking_for_more_room_than_there_is_is_no_failure_of_the_node() {
    let Some(cluster) = can_mount().then(|| cluster("a", "a")) else { return };
    cluster["a"].mount("");
    assert!(cluster.sh("! fallocate -l 900T mnt/a/f 2>&1").contains("No space"));
    assert_eq!(cluster["a"].metric("pawl_request_failures_total"), 0.0);
}

#[test]
fn a_mount_that_only_one_replica_may_serve_names_it_when_it_is_down() {
    let Some(cluster) = can_mount().then(|| cluster("b,client,a", "a,b")) else { return };
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    b.mount("--consistency strong");
    client.mount("--replica a");
    a.stop();
    b.await_problem("serves nothing: it needs the home a; that is unreachable");
    b.run("ls data:/ --consistency strong --wait 0s")
        .fails(75, "pawl volume home data NODE --force");
    client.await_problem("serves nothing: it needs the replica a");
    client.run("ls data:/ --replica a --wait 0s").fails(75, "the one that --replica names");
    a.start();
    [b, client].iter().for_each(|node| node.await_metric("pawl_problems", 0.0));
}

#[test]
fn a_replica_that_is_catching_up_says_how_much_is_left() {
    let mut cluster = cluster("a", "a");
    cluster.add("b", "").configure("[peers]\nbandwidth.a = \"2MiB\"");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.start();
    a.put_tree((0..16).map(|n| (n.to_string(), Noise::bytes(n, 1 << 20))));
    a.await_collected();

    a.ok("volume add-replica data b");
    let left = || b.metric("pawl_backlog_bytes") as u64;
    eventually("most is left", || (10 * MIB..17 * MIB).contains(&left()));
    b.await_readiness("?volume=data", 503, "MiB left");
    b.await_problem("the replica of data here is catching up, with about");
    a.await_problem("the replica of data on b is catching up, with about");
    eventually("less is left", || (1..8 * MIB).contains(&left()));
    b.await_readiness("", 200, "ready");
    assert_eq!(left(), 0);
    a.await_log("the replica on b now serves");

    // A replica that has only fallen behind goes on serving.
    b.stop();
    (20..28).for_each(|n| a.put_noise(&format!("/{n}"), n, MIB));
    b.start();
    b.await_metric("pawl_backlog_updates", 8.0);
    b.await_readiness("", 200, "ready");
    b.await_metric("pawl_backlog_updates", 0.0);

    // A replica that is removed and added again counts as new, and not as emptied.
    a.await_collected();
    a.ok("volume remove-replica data b");
    eventually("b has let go", || data(b)["local"].is_null());
    a.ok("volume add-replica data b");
    eventually("most is left", || left() > 10 * MIB);
    assert_eq!(b.metric("pawl_problems"), 0.0);
}

#[test]
fn a_machine_that_cannot_join_is_told_the_step_that_helps() {
    let cluster = cluster("a,b,retired", "a");
    let [a, b, retired] = cluster.nodes(["a", "b", "retired"]);
    let (invite, old_invite) = (a.ok("invite"), retired.ok("invite"));

    b.kill();
    fs::remove_dir_all(&b.directory).unwrap();
    let join = format!("join {invite} {}", b.enrolment_flags());
    b.run(&join).fails(1, "If this machine replaces it, run `pawl node remove b`");
    a.ok("node remove b --yes");
    b.ok(&join);

    a.ok("node remove retired --yes");
    retired.await_problem("has been removed");
    let new = cluster.next_place("new");
    let join = format!("join {old_invite} {}", new.enrolment_flags());
    let refused = new.run(&join);
    assert!(!refused.stderr.contains("this node"), "{}", refused.stderr);
    refused
        .fails(1, "the invite is from retired, which is no longer in the cluster; get a new one");
    retired.stop();
    new.run(&join).fails(75, "If that node is gone, get a new invite");
    new.ok(&format!("join {} {}", a.ok("invite"), new.enrolment_flags()));
    assert!(a.log().contains("peer=retired"));
}
