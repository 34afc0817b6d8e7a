//! A client holds back collection for as long as its writes need that, and no longer.

use pawl_integration_tests::cluster::{Cluster, Noise, can_mount, eventually};

use crate::{QUICK_SWEEPS, cluster, configured};

#[test]
fn a_client_that_stops_cleanly_holds_nothing_back() {
    for replicas in ["a", "a,b"] {
        let cluster = cluster("a,b,client", replicas);
        let [a, client] = cluster.nodes(["a", "client"]);
        client.put("/f", "text");
        client.stop();
        a.ok("rm data:/f");
        a.await_collected();
        assert!(!a.ok("status").contains("Collection"));
    }
}

/// Has a client append to a large file through `a` alone, and stop. Then `a` is lost, and `b` removes the file and sweeps.
fn append_through_a_replica_that_is_lost(lose: impl FnOnce(&Cluster)) {
    skip_unless!(can_mount());
    let cluster = configured(QUICK_SWEEPS).with("b,a,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    let used = || b.chunk_bytes() >> 20;
    a.ok("backup create backup");
    a.put_noise("/big", 1, 2 << 20);
    a.sync_and_pause("b");
    b.stop();
    client.mount("--replica a");
    cluster.sh("echo tail >> mnt/client/big; sync mnt/client/big");
    client.ok("unmount mnt/client");
    client.kill();
    a.kill();
    b.start();
    b.ok("rm data:/big");
    lose(&cluster);

    // What was written after the loss is no client's base, and goes as usual.
    b.ok("sync data --timeout 1m");
    b.put_noise("/later", 2, 8 << 20);
    b.ok("rm data:/later");
    eventually("the later file is swept", || used() < 4);
    assert!(b.ok("status").contains("client"));

    client.start();
    client.await_metric("pawl_outbox_updates", 0.0);
    b.ok("sync data");
    b.ok("check data");
    let name = match b.ls("/").remove(0) {
        found if found == "lost+found" => format!("{found}/{}", b.ls("/lost+found")[0]),
        name => name,
    };
    let expected = [Noise::bytes(1, 2 << 20), b"tail\n".to_vec()].concat();
    assert!(b.try_get(&format!("/{name}")).stdout == expected);
    b.await_collected();
}

#[test]
fn an_old_outbox_arrives_whole_after_its_replica_was_removed() {
    append_through_a_replica_that_is_lost(|cluster| {
        cluster["b"].ok("node remove a --yes --force");
    });
}

#[test]
fn an_old_outbox_arrives_whole_after_its_replica_was_emptied() {
    append_through_a_replica_that_is_lost(|cluster| {
        let a = &cluster["a"];
        a.erase(&["replicas", "views"]);
        a.start();
    });
}

#[test]
fn an_old_outbox_arrives_whole_after_its_replica_was_restored() {
    append_through_a_replica_that_is_lost(|cluster| {
        cluster.sh("rm -r a; pawl --dir a backup restore backup");
        cluster["a"].start();
    });
}
