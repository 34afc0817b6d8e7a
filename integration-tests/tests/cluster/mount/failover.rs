//! Replicas that die, freeze or fall behind under a mount.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::{fs::FileExt, process::ExitStatusExt},
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Noise, Process, can_mount, eventually, replica_up, report, write_tree,
};
use rustix::{io::Errno, process::Signal};

use super::mounted;
use crate::{SLOWER_SWEEPS, cluster, configured};

/// The replica that `client` uses, then the others.
fn by_use<'a, const N: usize>(cluster: &'a Cluster, replicas: [&str; N]) -> [&'a Node; N] {
    let mut replicas = cluster.nodes(replicas);
    replicas.sort_by_cached_key(|replica| {
        let series = format!("pawl_replica_selected{{volume=\"data\",replica=\"{}\"", replica.name);
        cluster["client"].metric(&series) == 0.0
    });
    replicas
}

fn errno<T: std::fmt::Debug>(outcome: std::io::Result<T>) -> Errno {
    Errno::from_io_error(&outcome.unwrap_err()).unwrap()
}

#[test]
fn a_copy_through_a_client_outlives_its_replica() {
    let Some(cluster) = mounted("a,b,c,client", "a,b,c") else { return };
    let size = |n: u64| [100, 20_000, 400_000][n as usize % 3];
    let files = (0..300).map(|n| (format!("{}/{n}", n % 10), Noise::bytes(n, size(n))));
    let files = files.chain([("large".to_owned(), Noise::bytes(300, 70 << 20))]);
    write_tree(&cluster.path("tree"), files);
    let mut copy = cluster.spawn("cp -r tree mnt/client/");
    eventually("the copy is under way", || {
        fs::read_dir(cluster.path("mnt/client/tree")).is_ok_and(|it| it.count() > 2)
    });
    let [victim, survivor, _] = by_use(&cluster, ["a", "b", "c"]);
    victim.kill();
    assert_eq!(copy.0.try_wait().unwrap(), None, "the copy was too quick");
    assert!(copy.0.wait().unwrap().success());
    cluster.sh("diff -r tree mnt/client/tree");
    victim.start();
    survivor.ok("sync data --timeout 2m");
    // A write that applied twice would show as a conflict.
    cluster.sh("for node in a b c; do diff -r tree mnt/$node/tree >&2; done");
}

#[test]
fn a_read_outlives_a_frozen_replica_and_fails_in_time_without_any() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b,client", "a,b");
    let (client, bytes) = (&cluster["client"], Noise::bytes(1, 48 << 20));
    cluster["a"].try_put("/f --copies all", &bytes[..]).ok();
    let mut file = File::open(client.mount("--wait 1s").join("f")).unwrap();
    let mut piece = vec![0; 8 << 20];
    file.read_exact(&mut piece).unwrap();
    let [first, second] = by_use(&cluster, ["a", "b"]);
    first.signal(Signal::STOP);
    file.read_exact(&mut piece).unwrap();
    assert!(piece == bytes[8 << 20..16 << 20]);

    second.signal(Signal::STOP);
    let start = Instant::now();
    let mut reader = cluster.spawn("exec cat mnt/client/f > /dev/null");
    assert_eq!(errno(file.read_exact_at(&mut piece, 32 << 20)), Errno::STALE);
    report(format_args!("a read without replicas failed after {:.1?}", start.elapsed()));
    assert_eq!(errno(fs::write(cluster.path("mnt/client/g"), "")), Errno::STALE);
    assert!(!reader.terminate().success());
    client.ok("unmount mnt/client");
    assert!(cluster.mounts().is_empty());
    assert!(start.elapsed() < Duration::from_secs(100));
}

#[test]
fn a_stale_replica_fails_one_file_and_serves_the_rest_of_its_directory() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    ["seen", "other"].iter().for_each(|name| a.put(&format!("/d/{name} --copies all"), "old"));
    a.put("/e/f --copies all", "old");
    a.pause("b");
    b.stop();
    ["seen", "new"].iter().for_each(|name| a.put(&format!("/d/{name}"), "fresh"));
    let directory = client.mount("--wait 1s").join("d");
    assert_eq!(fs::read(directory.join("seen")).unwrap(), b"fresh");

    // A new file that can never be created must not hold up the others either.
    fs::create_dir(directory.join("only-on-a")).unwrap();
    let _deferred = File::create(directory.join("only-on-a/f")).unwrap();
    let modified = fs::metadata(&directory).unwrap().modified().unwrap();
    a.kill();
    b.start();
    client.await_metric(&replica_up("b"), 1.0);
    assert_eq!(errno(fs::read(directory.join("seen"))), Errno::STALE);
    assert_eq!(fs::read(directory.join("other")).unwrap(), b"old");
    assert_eq!(fs::metadata(&directory).unwrap().modified().unwrap(), modified);
    assert_eq!(fs::read_dir(client.mount_point().join("e")).unwrap().count(), 1);
    a.start();
    eventually("it is served again", || {
        fs::read(directory.join("seen")).is_ok_and(|it| it == b"fresh")
    });
}

#[test]
fn fsync_waits_for_the_copies_that_the_mount_asks_for() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let file = File::create(a.mount("--copies all --wait 1s").join("f")).unwrap();
    a.pause("b");
    file.write_all_at(b"twice", 0).unwrap();
    assert_eq!(errno(file.sync_all()), Errno::TIMEDOUT);
    a.resume("b");
    eventually("it has its copies", || file.sync_all().is_ok());
    a.kill();
    assert_eq!(b.get("/f"), "twice");
}

#[test]
fn a_client_changes_a_large_file_cheaply_even_after_it_was_replaced() {
    skip_unless!(can_mount());
    let cluster = configured(SLOWER_SWEEPS).with("a,b,client", "a,b");
    let (nodes @ [a, b, client], mut bytes) =
        (cluster.nodes(["a", "b", "client"]), Noise::bytes(1, 64 << 20));
    a.try_put("/f --copies all", &bytes[..]).ok();
    let traffic = || nodes.iter().map(|it| it.received()).sum::<f64>();
    let (file, before) =
        (File::options().write(true).open(client.mount("").join("f")).unwrap(), traffic());
    let mut change = |offset: usize| {
        file.write_all_at(b"changed", offset as u64).and_then(|()| file.sync_all()).unwrap();
        bytes[offset..][..7].copy_from_slice(b"changed");
        client.ok("sync data");
    };
    change(30 << 20);
    report(format_args!("7 bytes in 64 MiB cost {} bytes among three nodes", traffic() - before));
    assert!(traffic() - before < 3e6);

    a.put("/f --copies all", "replaced");
    nodes.iter().for_each(|node| node.await_collected());
    change(50 << 20);
    assert!(b.try_get("/f").stdout == bytes);
    assert_eq!(b.get(&format!("/{}", b.ls("/")[0])), "replaced");
}

#[test]
fn a_page_that_a_far_client_has_only_fetched_ahead_is_not_in_its_view() {
    skip_unless!(can_mount());
    let (cluster, relay) = configured("").with_relay("b,hub");
    let [client, b] = cluster.nodes(["a", "b"]);
    (0..20).for_each(|n| b.put(&format!("/d/{n}"), "v1"));
    b.sync_and_pause("hub");
    b.put("/d/0", "v2");
    client.await_metric("pawl_replica_up", 2.0);
    relay.set_delay(15);
    let availability = "pawl_replica_availability_seconds{volume=\"data\",replica=\"b\"}";
    eventually("the replica is far", || client.metric(availability) > 0.015);
    client.mount("--replica b");
    cluster.sh("cat mnt/a/d/{1..19}");
    assert_eq!(client.get("/d/0 --replica hub"), "v1");
    assert_eq!(cluster.sh("cat mnt/a/d/0"), "v2");
    client.try_get("/d/0 --replica hub --wait 0s").fails(75, "is older");
}

#[test]
fn a_reader_that_waits_for_a_frozen_replica_ends_at_a_signal_and_holds_up_no_unmount() {
    skip_unless!(can_mount());
    let cluster = cluster("a,client", "a");
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put_noise("/f", 1, 48 << 20);
    client.mount("--wait 1m");
    let mut readers = [(); 2].map(|()| {
        let mut cat = cluster.shell("exec cat mnt/client/f");
        let mut cat = Process(cat.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        cat.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        cat
    });
    a.signal(Signal::STOP);
    for reader in &mut readers {
        let mut output = reader.0.stdout.take().unwrap();
        thread::spawn(move || io::copy(&mut output, &mut io::sink()));
    }
    let is_waiting = |reader: &Process| {
        fs::read_to_string(format!("/proc/{}/stat", reader.0.id())).unwrap().contains(") D ")
    };
    let mut streak = 0;
    eventually("both have read all that was fetched ahead", || {
        streak = if readers.iter().all(is_waiting) { streak + 1 } else { 0 };
        streak == 10
    });

    let ([signalled, patient], start) = (&mut readers, Instant::now());
    assert_eq!(signalled.terminate().signal(), Some(Signal::TERM.as_raw()));
    client.ok("unmount mnt/client");
    assert!(cluster.mounts().is_empty());
    assert!(start.elapsed() < Duration::from_secs(10));
    assert_eq!(patient.0.try_wait().unwrap(), None, "no read was under way");
    a.signal(Signal::CONT);
    eventually("the other reader ends", || patient.0.try_wait().unwrap().is_some());
}
