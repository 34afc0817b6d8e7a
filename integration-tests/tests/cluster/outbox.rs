//! Writes from a node without a replica.

use std::{
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{Cluster, Node, Noise, Process, eventually};
use rustix::process::Signal;

use crate::{QUICK_SWEEPS, cluster, configured};

#[test]
fn a_client_outlives_the_one_replica_that_had_its_write() {
    let cluster = configured(QUICK_SWEEPS).with("a,b,c,client", "a,b,c");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    a.pause("b,c");
    client.put_noise("/d/f --replica a", 1, 1 << 20);
    assert_eq!(client.metric("pawl_outbox_updates"), 2.0);
    b.try_get("/d/f").fails(1, "does not exist");

    a.kill();
    client.kill_and_restart();
    eventually("the write reaches b", || b.try_get("/d/f").stdout == Noise::bytes(1, 1 << 20));
    client.await_metric("pawl_outbox_updates", 0.0);
    eventually("the client drops the body", || client.chunk_bytes() == 0);

    a.start();
    a.resume_and_sync("b");
    assert_eq!(a.ls("/d"), ["f"]);
}

#[test]
fn copies_are_counted_before_put_returns() {
    let cluster = cluster("a,b,c,client", "a,b,c");
    let [a, c, client] = cluster.nodes(["a", "c", "client"]);
    for writer in [a, client] {
        writer.put("/f --copies all", &writer.name);
        assert_eq!(c.get("/f --consistency eventual"), writer.name);
    }
    c.stop();
    for writer in [a, client] {
        writer.put("/f --copies 2", "two");
        let put = |flags| writer.try_put(&format!("/f {flags}"), &b"three"[..]);
        put("--copies 4").fails(1, "3 replicas keep these files");
        put("--copies 0").fails(2, "1 or more");
        assert_eq!(writer.get("/f"), "two");
        put("--copies all --wait 200ms").fails(75, "on 2 of the 3 replicas");
        assert_eq!(writer.get("/f"), "three");
    }
}

#[test]
fn a_client_makes_its_copies_itself_when_the_replicas_are_apart() {
    let cluster = cluster("a,b,client", "a,b");
    cluster["a"].pause("b");
    cluster["client"].put("/f --copies all", "text");
    assert_eq!([cluster["a"].get("/f"), cluster["b"].get("/f")], ["text", "text"]);
}

#[test]
fn a_full_outbox_refuses_writes_until_it_drains() {
    let cluster = configured("[client]\noutbox_size = \"1MiB\"").with("a,b,client", "a,b");
    let [b, client] = cluster.nodes(["b", "client"]);
    // A replica of its own that cannot serve yet does not lift the limit.
    client.pause("a,b");
    client.ok("volume add-replica data client");
    b.stop();
    client.put_noise("/big", 1, 2 << 20);
    client.try_put("/more --wait 100ms", &b"text"[..]).fails(75, "the outbox is full");
    assert_eq!(client.ls("/"), ["big"]);
    b.start();
    client.put("/more --wait 1m", "text");
}

#[test]
fn a_writing_client_holds_back_collection_and_is_named() {
    let cluster = cluster("a,client", "a");
    let [a, client] = cluster.nodes(["a", "client"]);
    client.put("/f", "text");
    client.kill();
    a.ok("rm data:/f");
    a.await_metric("pawl_log_updates", 0.0);
    a.await_metric("pawl_tombstones", 1.0);
    assert_eq!(a.json("volume list")[0]["local"]["collection_waits_for"][0], "client");

    client.start();
    a.await_collected();
    a.await_metric("pawl_collection_waiting", 0.0);
}

#[test]
fn a_replica_that_lacks_a_write_is_not_counted_as_a_copy() {
    let cluster = cluster("a,b,c,client", "a,b,c");
    let [a, b, c, client] = cluster.nodes(["a", "b", "c", "client"]);
    c.pause("a,b");
    client.put("/first --copies 2 --replica a", "text");
    client.await_metric("pawl_outbox_updates", 0.0);
    [a, b].iter().for_each(|replica| replica.signal(Signal::STOP));

    // These are planned at c, which cannot take them, and leave the outbox by way of a and b.
    thread::scope(|scope| {
        for number in 0..12 {
            let put = format!("put - data:/{number} --copies all --wait 5s");
            scope.spawn(move || assert_eq!(client.feed(&put, &b"text"[..]).code, Some(75)));
        }
        client.await_metric("pawl_outbox_updates", 12.0);
        [a, b].iter().for_each(|replica| replica.signal(Signal::CONT));
    });
    assert!(c.ls("/").is_empty());
}

#[test]
fn an_entitys_writes_keep_their_order_across_restarts_and_routes() {
    let cluster = cluster("a,b,c,client", "a,b,c");
    let [a, c, client] = cluster.nodes(["a", "c", "client"]);
    c.pause("a,b");
    a.put("/object-of-a", "text");
    client.put("/object-of-client --copies 2 --replica a", "text");
    client.await_metric("pawl_outbox_updates", 0.0);
    client.restart();

    for writer in [a, client] {
        let put = format!("put - data:/reference-of-{} --replica c --wait 0s", writer.name);
        writer.feed(&put, &b"text"[..]).fails(75, "c lacks updates that this write depends on");
    }
    assert!(c.ls("/").is_empty());
    c.resume("a");
    [a, client].iter().for_each(|writer| drop(writer.ok("sync data")));
    assert_eq!(c.ls("/").len(), 4);
}

#[test]
fn waiting_for_copies_ends_in_time_and_holds_up_nobody() {
    let cluster = cluster("a,b,c", "a,b,c");
    let a = &cluster["a"];
    cluster["c"].stop();
    let mut patient =
        Process(a.command("mkdir -p data:/d/slow --copies all --wait 1h").spawn().unwrap());
    a.await_ok("stat data:/d/slow");

    assert_copies_are_given_up(a, "/d");
    assert_eq!(patient.0.try_wait().unwrap(), None);
}

#[test]
fn waiting_for_copies_ends_although_a_replica_of_another_section_keeps_fetching_bodies() {
    let cluster = cluster("a,b,edge", "a,b");
    let a = &cluster["a"];
    a.declare("/other");
    a.ok("volume add-replica data edge --only /other");
    a.ok("sync data");
    cluster["b"].stop();
    assert_copies_are_given_up(a, "/other");
}

/// While files keep being written in `busy`, a write in the root waits for all copies in vain.
fn assert_copies_are_given_up(node: &Node, busy: &str) {
    let mut hasty = node.command("mkdir data:/hasty --copies all --wait 2s");
    let (mut hasty, mut seed) = (Process(hasty.stderr(Stdio::null()).spawn().unwrap()), 0);
    eventually("it gives up", || {
        seed += 1;
        let put = format!("put - data:{busy}/{seed}/f --wait 0s");
        node.feed(&put, Noise::stream(seed, 200_000)).ok();
        hasty.0.try_wait().unwrap().is_some()
    });
    assert_eq!(hasty.0.wait().unwrap().code(), Some(75));
}

/// The client's entity `writer` has made a write that `b` lacks, and that has left the outbox.
fn with_a_write_that_b_lacks(settings: &str) -> Cluster {
    let cluster = configured(settings).with("a,b,c,client", "a,b,c");
    cluster["b"].pause("a,c");
    cluster["client"].put("/cause --entity writer --replica a --copies 2", "text");
    cluster["client"].await_metric("pawl_outbox_updates", 0.0);
    cluster
}

#[test]
fn an_access_that_a_replica_cannot_serve_ends_although_that_keeps_fetching_bodies() {
    let cluster = with_a_write_that_b_lacks(QUICK_SWEEPS);
    let [a, c, client] = cluster.nodes(["a", "c", "client"]);
    c.kill();
    a.put("/seen", "text");
    client.get("/seen --replica a");
    client.put("/first --replica a", "text");
    a.kill();
    let (large, body) = ("put - data:/large --replica b --wait 0s", Noise::stream(0, 4 << 20));
    client.feed(large, body).fails(75, "b lacks updates");

    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for seed in (1..).take_while(|_| !is_over.load(Relaxed)) {
                client.put_noise("/busy --entity busy", seed, 300_000);
            }
        });
        let accesses = ["mkdir data:/d", "stat data:/seen", "mkdir data:/e --entity writer"];
        let accesses = accesses.map(|command| {
            let mut access = client.command(&format!("{command} --replica b --wait 2s"));
            let mut access = Process(access.stderr(Stdio::null()).spawn().unwrap());
            scope.spawn(move || {
                eventually("it gives up", || access.0.try_wait().unwrap().is_some());
                access.0.wait().unwrap().code()
            })
        });
        let codes = accesses.map(|access| access.join().ok().flatten());
        is_over.store(true, Relaxed);
        assert_eq!(codes, [Some(75); 3]);
    });
}

#[test]
fn a_long_transfer_does_not_use_up_the_wait_of_its_write() {
    let cluster = with_a_write_that_b_lacks("[peers]\nbandwidth.client = \"2MiB\"");
    let [b, client] = cluster.nodes(["b", "client"]);
    let (size, received) = (20 << 20, || b.received());
    let (before, body) = (received(), Noise::stream(0, size));
    thread::scope(|scope| {
        scope.spawn(|| client.try_put("/large --entity writer --replica b --wait 8s", body).ok());
        eventually("b has the bytes, but not what the write depends on", || {
            received() > before + size as f64
        });
        let asked = client.requests();
        eventually("the client keeps trying", || client.requests() >= asked + 24.0);
        b.resume("a");
    });
}
