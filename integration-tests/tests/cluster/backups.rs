//! Nodes that are backed up, restored, emptied or copied.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{Noise, eventually};
use rustix::process::Signal;

use crate::{QUICK_SWEEPS, cluster, configured};

#[test]
fn a_backup_of_a_busy_node_is_of_one_moment() {
    let cluster = configured(QUICK_SWEEPS).with("a", "a");
    let (a, is_done) = (&cluster["a"], AtomicBool::new(false));
    let write = |version: u64| {
        a.put_noise("/body", version, 300_000);
        a.put("/version", &version.to_string());
    };
    write(0);
    a.put_noise("/large", 0, 20 << 20);
    thread::scope(|scope| {
        scope.spawn(|| (1..).take_while(|_| !is_done.load(Relaxed)).for_each(write));
        let made = ["backup create first", "backup create second"].map(|command| a.run(command));
        is_done.store(true, Relaxed);
        made.into_iter().for_each(|run| drop(run.ok()));
    });
    a.run("backup create first").fails(1, "is not empty");
    a.run("backup restore first").fails(1, "already running");
    a.kill();
    a.run("backup restore first").fails(1, "move it aside");
    a.run("backup restore nowhere").fails(1, "not a backup");
    a.run("serve --dir first").fails(1, "not a node's directory");
    for backup in ["first", "second"] {
        fs::remove_dir_all(&a.directory).unwrap();
        a.ok(&format!("backup restore {backup}"));
        a.start();
        a.ok("check data");
        let (version, body) =
            (a.get("/version").parse::<u64>().unwrap(), a.try_get("/body").stdout);
        assert!([version, version + 1].iter().any(|&it| body == Noise::bytes(it, 300_000)));
        a.assert_noise("/large", 0, 20 << 20);
        a.kill();
    }
}

#[test]
fn a_restored_replica_refuses_who_saw_newer_data_and_keeps_its_writes_from_before_and_after() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    b.put("/f --copies all", "v1");
    b.ok("backup create backup");
    b.put("/f", "v2");
    b.put_noise("/before", 1, 100_000);
    assert_eq!(client.get("/f --replica b"), "v2");
    [a, b, client].iter().for_each(|node| node.await_collected());

    a.stop();
    b.kill();
    fs::remove_dir_all(&b.directory).unwrap();
    b.ok("backup restore backup");
    b.start();
    eventually("the client reaches b", || {
        client.try_get("/f --entity stranger --wait 0s").stdout == b"v1"
    });
    client.try_get("/f --wait 200ms").fails(75, "b is older");
    b.put("/after", "text");

    a.start();
    b.ok("sync data");
    for node in [a, b, client] {
        assert_eq!(node.ls("/"), ["after", "before", "f"]);
        assert_eq!(node.get("/f"), "v2");
    }
    a.ok("check data");
}

#[test]
fn a_node_that_has_lost_only_its_replicas_keeps_its_views_through_a_restore() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put("/f", "v1");
    a.ok("backup create backup");
    a.put("/f", "v2");
    a.stop();
    a.erase(&["replicas"]);
    a.ok("backup restore backup");
    a.start();
    a.try_get("/f --wait 200ms").fails(75, "is older");
    assert_eq!(a.get("/f --entity stranger"), "v1");
}

#[test]
fn a_replica_that_starts_with_its_data_gone_deletes_nothing() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put_noise("/directory/f --copies all", 1, 100_000);
    for node in [b, a] {
        node.await_collected();
        node.kill();
        node.erase(&["replicas", "views", "chunks"]);
        node.start();
        node.await_in_step();
        for replica in [a, b] {
            replica.assert_noise(&format!("/directory/f --replica {}", replica.name), 1, 100_000);
        }
    }
}

#[test]
fn a_copy_that_runs_beside_its_original_is_reported_and_loses_no_write() {
    let cluster = cluster("a,b", "a,b");
    let ([a, b], twin) = (cluster.nodes(["a", "b"]), cluster.next_place("twin"));
    b.ok("backup create backup");
    twin.ok("backup restore backup");
    twin.move_from(b);
    twin.start();
    twin.put("/from-twin", "text");
    b.put("/from-b", "text");
    a.await_problem("two machines are running as b");
    ["/from-twin", "/from-b"].iter().for_each(|path| a.await_text(path, "text"));
    twin.stop();
    b.await_text("/from-twin", "text");
    a.await_ok("check data");
}

#[test]
fn a_backup_that_lacks_anything_says_so() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put_noise("/f", 1, 300_000);
    for (part, message) in [
        ("chunks", "missing or damaged"),
        ("replicas", "not a whole one"),
        ("views", "not a whole one"),
    ] {
        a.ok(&format!("backup create without-{part}"));
        fs::remove_dir_all(cluster.path(&format!("without-{part}/{part}"))).unwrap();
        cluster.next_place(part).run(&format!("backup restore without-{part}")).fails(1, message);
    }
    a.stop();
    cluster.sh("find a/chunks -type f -delete");
    a.start();
    a.run("backup create late").fails(1, "lacks");
}

#[test]
fn a_restore_in_place_keeps_the_chunks_of_what_was_moved_aside_and_can_be_run_again() {
    let cluster = configured(QUICK_SWEEPS).with("a", "a");
    let a = &cluster["a"];
    a.put("/f --entity early", "text");
    a.ok("backup create backup");
    a.put_noise("/late", 1, 300_000);
    a.stop();
    cluster.sh("mv a/replicas saved; : > a/views/0.jnl");
    a.run("backup restore backup").fails(1, "Move it aside");
    cluster.sh("rm -r a/views");
    a.ok("backup restore backup");
    a.start();
    assert!(a.ok("view list").contains("early"));
    a.await_problem("no space is freed");
    a.stop();
    cluster.sh("rm -r a/replicas; mv saved a/replicas");
    a.start();
    a.assert_noise("/late", 1, 300_000);
}

#[test]
fn a_snapshot_of_a_running_node_that_is_started_beside_it_loses_and_repeats_no_write() {
    let cluster = cluster("a,b", "a,b");
    let ([a, b], twin) = (cluster.nodes(["a", "b"]), cluster.next_place("twin"));
    b.put("/before --copies all", "before");
    a.pause("b");
    b.put("/unsent", "unsent");
    b.signal(Signal::STOP);
    cluster.sh("cp -a b twin");
    b.signal(Signal::CONT);
    twin.move_from(b);
    twin.start();
    [b, &twin].iter().for_each(|node| node.put("/f", &node.name));

    a.resume("b");
    a.await_problem("two machines are running as b");
    eventually("a has the writes of both", || a.ls("/").len() == 4);
    twin.stop();
    b.await_in_step();
    for node in [a, b] {
        let mut texts = Vec::from_iter(node.ls("/").iter().map(|it| node.get(&format!("/{it}"))));
        texts.sort();
        assert_eq!(texts, ["b", "before", "twin", "unsent"]);
    }
    a.await_ok("check data");
}
