//! Deletions arrive, and what was deleted stays so.

use crate::cluster;

#[test]
fn deletes_reach_an_absent_replica_through_a_third() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    ["/kept", "/gone", "/d/gone"]
        .iter()
        .for_each(|path| a.put(&format!("{path} --copies all"), "v1"));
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
    a.kill();
    a.start();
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
    ["/d/e/edited", "/d/e/untouched", "/d/other/file"].iter().for_each(|path| a.put(path, "v1"));
    a.ok("sync data");
    a.ok("peer pause b");
    a.ok("rm -r data:/d");
    b.put("/d/e/edited", "v2");
    b.put("/d/created", "v1");
    a.ok("peer resume b");
    a.ok("sync data");
    for node in [a, b] {
        node.await_collected();
        assert_eq!(node.ls("/d"), ["created", "e"]);
        assert_eq!(node.ls("/d/e"), ["edited"]);
        assert_eq!(node.get("/d/e/edited"), "v2");
    }
}
