//! Changes of what a replica holds, when they cross each other or a backup.

use std::thread;

use pawl_integration_tests::cluster::eventually;

use crate::{QUICK_SWEEPS, cluster, configured};

#[test]
fn a_late_order_to_fetch_on_demand_does_not_reach_the_last_full_copy() {
    let cluster = configured(QUICK_SWEEPS).with("a,c,d", "a");
    let [a, c, d] = cluster.nodes(["a", "c", "d"]);
    a.put_noise("/f", 1, 300_000);
    [a, c].iter().for_each(|node| node.stop());
    d.ok("volume add-replica data c --bodies on-demand");
    d.stop();
    [a, c].iter().for_each(|node| node.start());
    for command in [
        "volume add-replica data c",
        "sync data",
        "volume home data c",
        "volume remove-replica data a",
    ] {
        a.ok(command);
    }
    d.start();
    d.ok("volume create later --on c");
    c.ok("sync later");
    assert!(c.json("volume list")[0]["replicas"][0]["cache_bytes"].is_null());
    d.assert_noise("/f", 1, 300_000);
}

#[test]
fn a_backup_of_a_removed_replica_comes_back_with_what_is_written_to_it() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.stop();
    cluster.sh("cp -a b backup");
    b.start();
    b.ok("sync data");
    a.ok("volume remove-replica data b");
    [a, b].iter().for_each(|node| node.stop());
    cluster.sh("rm -r b; mv backup b");
    b.start();
    b.put("/new", "text");
    a.start();
    a.await_text("/new", "text");
    a.ok("volume remove-replica data b");
    assert_eq!(b.get("/new"), "text");
}

#[test]
fn a_replica_does_not_both_leave_and_become_the_home() {
    let cluster = cluster("a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    for volume in (0..4).map(|number| format!("v{number}")) {
        a.ok(&format!("volume create {volume} --on a,b"));
        a.ok(&format!("sync {volume}"));
        let codes = thread::scope(|scope| {
            let handover = scope.spawn(|| a.run(&format!("volume home {volume} b")).code);
            [b.run(&format!("volume remove-replica {volume} b")).code, handover.join().unwrap()]
        });
        assert_ne!(codes, [Some(0), Some(0)]);
        b.ok(&format!("stat {volume}:/ --consistency strong"));
    }
}

#[test]
fn a_bound_holds_for_the_writes_of_a_replica_that_has_left() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/f --copies all", "old");
    c.pause("a,b");
    a.pause("b");
    b.put("/f", "new");
    let start = std::time::Instant::now();
    eventually("the write is older than the bound", || {
        c.get("/f --consistency bounded:0s --entity other") == "new"
            && start.elapsed().as_secs() >= 2
    });
    a.resume("b");
    c.ok("volume remove-replica data b");
    c.try_get("/f --consistency bounded:2s --replica c --wait 0s").fails(75, "before the bound");
}

#[test]
fn a_replica_is_removed_only_once_its_writes_are_elsewhere() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.pause("b");
    b.put_noise("/f", 1, 1 << 20);
    a.run("volume remove-replica data b").fails(75, "the home must first confirm");
    b.put("/g", "still writable");

    a.resume("b");
    a.ok("volume remove-replica data b");
    b.kill();
    a.assert_noise("/f", 1, 1 << 20);
    assert_eq!(a.get("/g"), "still writable");
    a.run("volume remove-replica data a").fails(1, "has the last full copy");
}
