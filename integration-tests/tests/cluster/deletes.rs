//! Deletions arrive, and what was deleted stays so.

use pawl_integration_tests::cluster::eventually;

use crate::{cluster, configured};

#[test]
fn deletes_reach_an_absent_replica_through_a_third() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put_each_everywhere(&["/kept", "/gone", "/d/gone"], "v1");
    c.stop();
    a.ok("rm data:/gone");
    a.ok("rm -r data:/d --copies 2");
    a.stop();
    c.start();
    b.put("/marker --copies 2", "text");
    assert_eq!(c.ls("/"), ["kept", "marker"]);

    a.start();
    a.ok("sync data");
    for node in [a, b, c] {
        node.await_collected();
        assert_eq!(node.ls("/ --entity new"), ["kept", "marker"]);
    }
}

#[test]
fn a_delete_outlives_a_restart_before_it_was_passed_on() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/f --copies all", "v1");
    b.stop();
    a.ok("rm data:/f");
    a.kill_and_restart();
    b.start();
    b.ok("sync data");
    assert!(a.ls("/").is_empty() && b.ls("/").is_empty());
}

#[test]
fn a_name_created_again_keeps_its_new_file_when_a_replica_returns() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/x --copies all", "old");
    c.stop();
    a.ok("rm data:/x");
    a.put("/x", "new");
    c.start();
    c.ok("sync data");
    for node in [a, b, c] {
        node.await_collected();
        assert_eq!((node.ls("/"), node.get("/x")), (vec!["x".to_owned()], "new".to_owned()));
    }
}

#[test]
fn an_edit_and_a_create_beat_a_concurrent_removal_of_their_directory() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put_each(&["/d/e/edited", "/d/e/untouched", "/d/other/file"], "v1");
    a.sync_and_pause("b");
    a.ok("rm -r data:/d");
    b.put("/d/e/edited", "v2");
    b.put("/d/created", "v1");
    a.resume_and_sync("b");
    for node in [a, b] {
        node.await_collected();
        assert_eq!(node.ls("/d"), ["created", "e"]);
        assert_eq!(node.ls("/d/e"), ["edited"]);
        assert_eq!(node.get("/d/e/edited"), "v2");
    }
}

#[test]
fn a_replica_that_is_away_beyond_the_log_is_named_keeps_its_edit_and_revives_nothing() {
    let cluster = configured("[storage]\nlog_updates = 20").with("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put_each_everywhere(&["/edited", "/deleted", "/d/deleted"], "v1");
    c.pause("a,b");
    c.put("/edited", "offline");
    c.stop();
    a.ok("rm data:/deleted");
    a.ok("rm -r data:/d");
    (0..40).for_each(|n| a.put("/busy", &n.to_string()));
    for node in [a, b] {
        node.await_text("/busy", "39");
        eventually("the log is cut, and c alone is named", || {
            node.metric("pawl_log_updates") <= 20.0
                && node.json("volume list")[0]["local"]["collection_waits_for"]
                    == serde_json::json!(["c"])
        });
        node.await_metric("pawl_collection_waiting{volume=\"data\",peer=\"c\"}", 1.0);
        assert!(node.metric("pawl_tombstones") > 0.0);
    }

    c.start();
    c.resume_and_sync("a,b");
    for node in [a, b, c] {
        node.await_collected();
        node.await_metric("pawl_collection_waiting", 0.0);
        assert_eq!(node.ls("/"), ["busy", "edited"]);
        assert_eq!(node.get("/edited"), "offline");
    }
}
