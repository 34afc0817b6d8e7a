//! Replicas that fetch bodies when they are read.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{
    Node, Noise, can_mount, disk_usage, eventually, report, size,
};

use crate::{QUICK_SWEEPS, cluster, configured};

fn bodies(node: &Node) -> u64 {
    node.chunk_bytes() + disk_usage(&node.directory.join("cache"))
}

#[test]
fn a_small_cache_reads_a_large_volume_and_what_is_pinned_offline() {
    let (cache, file) = (size(10, 100) << 20, size(3, 32) << 20);
    let cluster = configured(QUICK_SWEEPS).with("a,edge", "a");
    let [a, edge] = cluster.nodes(["a", "edge"]);
    let path = |n: u64| format!("/{}/{n}", if n == 0 { "pinned" } else { "rest" });
    let is_intact = |n| edge.try_get(&path(n)).stdout == Noise::bytes(n, file);
    (0..64).for_each(|n| a.put_noise(&path(n), n, file as u64));
    a.ok(&format!("volume add-replica data edge --bodies on-demand --cache {cache}"));
    edge.ok("sync data");
    assert_eq!(bodies(edge), 0);
    edge.ok("pin data:/pinned");

    let is_done = AtomicBool::new(false);
    let (intact, most) = thread::scope(|scope| {
        let samples = std::iter::repeat_with(|| bodies(edge))
            .inspect(|_| thread::sleep(std::time::Duration::from_millis(5)));
        let most = scope.spawn(|| samples.take_while(|_| !is_done.load(Relaxed)).max().unwrap());
        let intact = (0..64).all(is_intact);
        is_done.store(true, Relaxed);
        (intact, most.join().unwrap())
    });
    report(format_args!(
        "{} MiB read with at most {:.1} of {} MiB on disk",
        (64 * file) >> 20,
        most as f64 / 1048576.0,
        cache >> 20
    ));
    assert!(intact && most <= cache as u64 && most > cache as u64 / 2);

    a.kill();
    edge.kill_and_restart();
    assert!(is_intact(0) && is_intact(63));
    assert_eq!(edge.ls("/rest").len(), 63);
    edge.try_get("/rest/1 --wait 0s").fails(75, "edge lacks chunk");
}

#[test]
fn pins_follow_their_files_and_must_fit() {
    let cluster = configured(QUICK_SWEEPS).with("a,edge,client", "a");
    let [a, edge, client] = cluster.nodes(["a", "edge", "client"]);
    a.put_noise("/large", 1, 5 << 20);
    a.put_noise("/d/f", 2, 2 << 20);
    a.run("volume add-replica data edge --bodies all --cache 4MiB").fails(2, "--cache is for");
    a.ok("volume add-replica data edge --cache 4MiB");
    edge.ok("sync data");
    edge.run("pin data:/large").fails(1, "the cache has 4.0 MiB");
    edge.run("pin data:/absent").fails(1, "does not exist");
    edge.run("unpin data:/d").fails(1, "is not pinned");
    client.run("pin data:/d").fails(1, "does not hold");
    edge.ok("pin data:/d");
    a.run("volume add-replica data edge --cache 1MiB").fails(1, "what is pinned takes");

    // The new version is prefetched, and the old one is evicted.
    a.put_noise("/d/f", 3, 1 << 20);
    eventually("only the new version is there", || (1 << 20..3 << 19).contains(&bodies(edge)));
    a.kill();
    edge.assert_noise("/d/f", 3, 1 << 20);
    edge.ok("unpin data:/d");
    eventually("it has gone", || bodies(edge) == 0);

    a.start();
    a.ok("volume add-replica data edge --bodies all");
    a.ok("sync data");
    a.kill();
    edge.assert_noise("/large", 1, 5 << 20);
}

#[test]
fn an_unsent_write_outlasts_any_cache() {
    let cluster = configured(QUICK_SWEEPS).with("a,edge", "a");
    let [a, edge] = cluster.nodes(["a", "edge"]);
    a.ok("volume add-replica data edge --cache 1MiB");
    edge.ok("sync data");
    a.kill();
    edge.put_noise("/f", 1, 4 << 20);
    edge.kill_and_restart();
    // A refused upload leaves chunks behind. Once they are gone, a sweep has run.
    edge.try_put("/f/g", Noise::stream(2, 4 << 20)).fails(1, "not a directory");
    eventually("a sweep has run", || bodies(edge) < 5 << 20);
    edge.assert_noise("/f", 1, 4 << 20);

    a.start();
    edge.ok("sync data");
    eventually("the edge has let go of it", || bodies(edge) <= 1 << 20);
    edge.kill();
    a.assert_noise("/f", 1, 4 << 20);
}

#[test]
fn a_mount_fetches_only_the_range_that_is_read_or_changed() {
    skip_unless!(can_mount());
    let cluster = configured(QUICK_SWEEPS).with("a,edge", "a");
    let [a, edge] = cluster.nodes(["a", "edge"]);
    let mut bytes = Noise::bytes(1, 64 << 20);
    a.try_put("/f", &bytes[..]).ok();
    a.ok("volume add-replica data edge --cache 16MiB");
    edge.ok("sync data");
    let (file, before) = (edge.mount("--wait 1s").join("f"), edge.received());
    cluster.sh("dd if=mnt/edge/f of=part bs=4096 skip=8192 count=1; printf change | dd of=mnt/edge/f bs=1 seek=5000000 conv=notrunc");
    assert!(fs::read(cluster.path("part")).unwrap() == bytes[32 << 20..][..4096]);
    edge.ok("sync data");
    assert!(edge.received() - before < f64::from(4 << 20));
    bytes[5_000_000..][..6].copy_from_slice(b"change");
    assert!(a.try_get("/f").stdout == bytes && fs::read(&file).unwrap() == bytes);

    a.kill();
    edge.kill_and_restart();
    assert!(fs::read(&file).is_err());
}

#[test]
fn a_body_that_cannot_be_had_holds_up_no_other_section_or_pin() {
    let cluster = cluster("a,c,d", "a");
    let [a, c, d] = cluster.nodes(["a", "c", "d"]);
    a.declare("/eu,/us");
    a.put_noise("/eu/f", 1, 300_000);
    ["c", "d"]
        .iter()
        .for_each(|node| drop(a.ok(&format!("volume add-replica data {node} --bodies on-demand"))));
    a.ok("sync data");
    a.stop();
    d.put_noise("/us/g", 2, 300_000);
    eventually("c has the name", || c.ls("/us --entity looker") == ["g"]);
    d.stop();
    c.put("/eu/mine", "text");
    a.start();
    a.await_text("/eu/mine", "text");
    c.run("pin data:/us").fails(75, "/us is pinned, but");
    c.ok("pin data:/eu/f");
    a.kill();
    c.assert_noise("/eu/f", 1, 300_000);
}

#[test]
fn its_log_is_bounded_while_one_keeper_is_away() {
    let cluster = configured("[storage]\nlog_updates = 20").with("a,b,edge", "a,b");
    let [a, b, edge] = cluster.nodes(["a", "b", "edge"]);
    a.ok("volume add-replica data edge --bodies on-demand");
    a.ok("sync data");
    b.kill();
    (0..40).for_each(|n| edge.put("/f", &n.to_string()));
    eventually("the log is short", || edge.metric("pawl_log_updates") <= 20.0);
}
