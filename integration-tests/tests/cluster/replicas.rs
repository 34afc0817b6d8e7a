//! Topologies, and replicas that come late or go back in time.

use std::{fs, process::Command};

use pawl_integration_tests::cluster::{Noise, assert_same_tree, eventually};

use crate::{QUICK_SWEEPS, cluster, configured};

#[test]
fn a_chain_whose_ends_never_meet_converges_and_collects() {
    // The ends advertise a port where nothing listens, so each can only dial the middle.
    let mut cluster = configured(QUICK_SWEEPS);
    cluster.add("b", "").start();
    for end in ["a", "c"] {
        let nowhere = format!("--advertise {}:9", cluster.next_place(end).listen.ip());
        cluster.add(end, &nowhere).start();
    }
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.ok("volume create data --on a,b,c");

    a.put_noise("/from-a --copies all", 1, 2 << 20);
    c.put("/from-c", "text");
    a.ok("sync data");
    c.assert_noise("/from-a", 1, 2 << 20);
    assert_eq!(a.get("/from-c"), "text");

    c.ok("rm data:/from-a");
    for node in [c, b, a] {
        eventually("the chunks go", || node.chunk_bytes() == 0);
        node.await_collected();
        assert_eq!(node.ls("/"), ["from-c"]);
    }
    assert_eq!(a.metric("pawl_peer_received_bytes_total{peer=\"c\"}"), 0.0);
    assert_eq!(c.metric("pawl_peer_received_bytes_total{peer=\"a\"}"), 0.0);
}

#[test]
fn a_new_replica_gets_what_the_log_no_longer_has() {
    let cluster = cluster("a,b,c", "a,b");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    let file =
        |n: u64| (format!("{}/{n}", n % 7), Noise::bytes(n, if n < 5 { 1 << 20 } else { 3000 }));
    a.put_tree((0..1500).map(file));
    [a, b].iter().for_each(|node| node.await_collected());

    c.pause("a,b");
    b.ok("volume add-replica data c");
    // Until it has caught up it does not pass for an empty volume, and its node uses the others.
    c.run("ls data:/ --replica c --wait 500ms").fails(75, "c is still catching up");
    assert_eq!(c.ls("/"), ["tree"]);
    a.run("sync data --timeout 200ms").fails(75, "no acknowledgement from c");

    c.resume("a");
    a.ok("sync data");
    a.kill();
    b.kill();
    c.ok("get -r data:/tree copy");
    assert_same_tree(&cluster.path("tree"), &cluster.path("copy"));
}

#[test]
fn a_restored_replica_keeps_its_new_writes_and_revives_nothing() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.put_each_everywhere(&["/deleted", "/edited"], "v1");
    b.stop();
    let backup = cluster.path("backup");
    assert!(
        Command::new("cp").arg("-a").arg(&b.directory).arg(&backup).status().unwrap().success()
    );
    b.start();
    b.put("/before", "text");
    b.ok("rm data:/deleted");
    b.ok("rm data:/edited");
    [b, a].iter().for_each(|node| node.await_collected());

    a.pause("b");
    b.stop();
    fs::remove_dir_all(&b.directory).unwrap();
    fs::rename(backup, &b.directory).unwrap();
    b.start();
    b.put("/after", "text");
    b.put("/edited", "v2");
    a.resume_and_sync("b");
    for node in [a, b] {
        // The edited file was collected long ago, and with it the knowledge of where it was.
        assert_eq!(node.ls("/"), ["after", "before", "lost+found"]);
        assert_eq!(node.get(&format!("/lost+found/{}", node.ls("/lost+found")[0])), "v2");
    }
}

#[test]
fn one_broken_volume_leaves_the_others_serving() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put("/f", "text");
    let chunks = fs::read_dir(a.directory.join("chunks")).unwrap().next().unwrap().unwrap().path();
    a.ok("volume create other --on a");
    a.stop();
    fs::rename(&chunks, cluster.path("aside")).unwrap();
    fs::write(&chunks, "not a directory").unwrap();
    a.start();

    a.try_get("/f").fails(1, "cannot be opened on this node");
    assert!(a.ok("status").contains("Problem: cannot open data"));
    a.feed("put - other:/f", &b"text"[..]).ok();

    fs::remove_file(&chunks).unwrap();
    fs::rename(cluster.path("aside"), &chunks).unwrap();
    eventually("the volume opens by itself", || a.try_get("/f").stdout == b"text");
}
