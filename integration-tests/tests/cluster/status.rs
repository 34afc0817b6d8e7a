//! `pawl status`, and the same as a page in a real browser.

use pawl_integration_tests::cluster::{Cluster, Http, eventually, has_tools, http_get};

use crate::cluster;

const NAME: &str = "<h1>secret&amp;\"";

/// With a conflict on [`NAME`], and without `b`.
fn troubled() -> Cluster {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.declare("/secret-section");
    a.ok("volume add-replica data b --only /secret-section");
    a.sync_and_pause("b");
    [a, b].iter().for_each(|node| node.put(&format!("/secret-section/{NAME}"), &node.name));
    a.resume_and_sync("b");
    b.kill();
    eventually("b is missed", || {
        a.ok("status").contains("b, which has a replica of data, is out of reach")
    });
    cluster
}

#[test]
fn the_status_leads_with_what_is_wrong_and_its_page_names_files_only_for_a_token() {
    let cluster = troubled();
    let a = &cluster["a"];
    let status = a.ok("status");
    let lead = Vec::from_iter(status.lines().skip(1).take(2));
    assert!(lead[0].contains("`pawl node remove b`"), "{status}");
    assert!(lead[1].contains("`pawl conflicts list data`"), "{status}");

    let (code, public) = http_get(a.http, "/").unwrap();
    assert!(
        code == 200 && public.contains("has conflicts (1)") && !public.contains("secret"),
        "{public}"
    );
    a.ok("volume create other --on a");
    let [token, other] =
        ["data", "other"].map(|volume| a.ok(&format!("token create {volume} --read-only")));
    assert_eq!(http_get(a.http, "/status/data").unwrap().0, 401);
    assert_eq!(Http::bearing(a.http, &other).send("GET /status/data", &[], b"").status, 401);
    let other_page = Http::bearing(a.http, &other).send("GET /status/other", &[], b"");
    assert!(!other_page.text().contains("secret"));

    if has_tools("chromium") {
        let page = cluster.sh(&format!(
            "timeout 60 chromium --headless --no-sandbox --disable-gpu --user-data-dir=browser --no-proxy-server \
             --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE {}' \
             --dump-dom 'http://anyone:{token}@{}/status/data'",
            a.http.ip(), a.http
        ));
        assert!(page.contains("<td>/secret-section/&lt;h1&gt;secret&amp;amp;"), "{page}");
        assert_eq!(page.matches("<h1>").count(), 1);
    }
}

#[test]
fn a_replica_is_not_shown_as_up_once_its_node_is_shown_as_unreachable() {
    let cluster = cluster("a,b", "a,b");
    let ([a, b], mut status) = (cluster.nodes(["a", "b"]), String::new());
    a.await_metric("pawl_replica_up", 2.0);
    b.stop();
    eventually("b is unreachable", || {
        status = a.ok("status");
        status.contains("unreachable")
    });
    assert!(status.contains("is out of reach") && status.contains(" down "), "{status}");
    assert!(!status.contains("refused"), "{status}");
}

#[test]
fn a_move_to_the_replica_here_or_from_a_removed_one_is_not_put_down_to_speed() {
    let cluster = cluster("a,b", "a");
    let b = &cluster["b"];
    b.ok("ls data:/");
    b.ok("volume add-replica data b");
    eventually("b has moved", || b.ok("status").contains("Switched away from a "));
    let status = b.ok("status");
    assert!(status.contains("because the replica here had begun to serve"), "{status}");
    b.ok("volume remove-replica data b");
    b.ok("ls data:/");
    b.await_log("switched away from a to b, because the replica here had begun to serve");
    b.await_log("switched away from b to a, because it no longer has a replica");
}
