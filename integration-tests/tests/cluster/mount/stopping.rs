//! Every way in which a mount ends, while programs write to it.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt},
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{
    Cluster, Noise, can_mount, disk_usage, eventually, is_root, make_writable, replica_up,
};

use super::mounted;
use crate::{QUICK_SWEEPS, configured};

fn open_log(path: &Path) -> File {
    File::options().create(true).append(true).open(path).unwrap()
}

fn lines(count: usize) -> String {
    (0..count).map(|number| format!("{number}\n")).collect()
}

/// Has a program write numbered lines to `mnt/a/log` until it gets an error, which `end` must cause. Returns how many it wrote.
fn log_through(cluster: &Cluster, end: impl FnOnce(&dyn Fn())) -> usize {
    let (mut log, written) = (open_log(&cluster.path("mnt/a/log")), AtomicUsize::new(0));
    let await_more = || {
        let before = written.load(Relaxed);
        eventually("the program writes", || written.load(Relaxed) > before + 100);
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            while log.write_all(format!("{}\n", written.load(Relaxed)).as_bytes()).is_ok() {
                written.fetch_add(1, Relaxed);
            }
        });
        await_more();
        end(&await_more);
    });
    written.into_inner()
}

#[test]
fn a_stop_keeps_each_write_that_succeeded_however_the_mount_has_ended() {
    let Some(cluster) = mounted("a", "a") else { return };
    let a = &cluster["a"];
    for unmount in ["true", "pawl --dir a unmount mnt/a", "fusermount3 -uz mnt/a"] {
        let written = log_through(&cluster, |await_more| {
            cluster.sh(unmount);
            await_more();
            a.stop();
        });
        a.start();
        assert!(a.try_get("/log").stdout == lines(written).as_bytes(), "after `{unmount}`");
        a.ok("rm data:/log");
        if a.json("status")["mounts"][0].is_null() {
            a.mount("");
        }
    }
}

#[test]
fn an_aborted_connection_keeps_each_write_that_succeeded() {
    let Some(cluster) = is_root().then(|| mounted("a", "a")).flatten() else { return };
    let written = log_through(&cluster, |_| drop(cluster.sh("umount -f mnt/a || true")));
    // The write that was under way may have been made.
    eventually("the lines are published", || {
        cluster["a"].try_get("/log").stdout.starts_with(lines(written).as_bytes())
    });
    cluster["a"].ok("unmount mnt/a");
    cluster.sh("rmdir mnt/a");
}

#[test]
fn an_embedded_node_starts_again_while_a_program_has_a_file_open() {
    skip_unless!(can_mount());
    let mut cluster = configured("");
    let (a, runtime) = (cluster.add("a", ""), tokio::runtime::Runtime::new().unwrap());
    let node = runtime.block_on(pawl::Node::start(&a.directory)).unwrap();
    a.ok("volume create data --on a");
    let mut log = open_log(&a.mount("").join("log"));
    log.write_all(b"kept").unwrap();
    runtime.block_on(node.stop()).unwrap();
    assert_eq!(log.write_all(b" refused").unwrap_err().kind(), ErrorKind::NotConnected);

    let node = runtime.block_on(pawl::Node::start(&a.directory)).unwrap();
    assert_eq!(a.get("/log"), "kept");
    runtime.block_on(node.stop()).unwrap();
}

#[test]
fn writes_while_the_replica_is_away_outlive_a_kill_a_stop_and_an_unmount() {
    let Some(cluster) = mounted("a,client", "a") else { return };
    let [a, client] = cluster.nodes(["a", "client"]);
    // The client has none of this file's chunks, so it cannot tell what the new version is.
    let mut large = Noise::bytes(1, 2 << 20);
    a.try_put("/large", &large[..]).ok();
    let path = |name: &str| client.mount_point().join(name);
    let mut log = open_log(&path("log"));
    log.write_all(b"before\n").and_then(|()| log.sync_all()).unwrap();
    let patched = File::options().write(true).open(path("large")).unwrap();
    client.await_metric("pawl_outbox_updates", 0.0);

    a.kill();
    log.write_all(b"during\n").unwrap();
    patched.write_all_at(b"patched", 1 << 20).and_then(|()| patched.set_len(3 << 19)).unwrap();
    large[1 << 20..][..7].copy_from_slice(b"patched");
    large.truncate(3 << 19);
    client.await_metric("pawl_outbox_updates", 2.0);
    client.kill_and_restart();
    client.await_metric("pawl_outbox_updates", 2.0);
    client.stop();
    a.start();
    client.start();
    assert_eq!(fs::read_to_string(path("log")).unwrap(), "before\nduring\n");
    client.ok("sync data");
    assert!(a.try_get("/large").stdout == large);

    // Nothing is published twice, and the last writes before a stop are kept too.
    a.put("/large", "replaced");
    let mut log = open_log(&path("log"));
    a.stop();
    client.await_metric(&replica_up("a"), 0.0);
    log.write_all(b"mounted\n").unwrap();
    client.ok("unmount mnt/client");
    log.write_all(b"unmounted\n").unwrap();
    client.stop();
    a.start();
    client.start();
    client.ok("sync data");
    assert_eq!(a.get("/log"), "before\nduring\nmounted\nunmounted");
    assert_eq!(a.ls("/"), ["large", "log"]);
    assert_eq!(a.get("/large"), "replaced");
    client.await_metric("pawl_outbox_updates", 0.0);
}

#[test]
fn writes_to_a_version_that_every_replica_has_dropped_are_kept_beside_the_file() {
    skip_unless!(can_mount());
    let cluster = configured(QUICK_SWEEPS).with("a,client", "a");
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put_noise("/f", 1, 1 << 20);
    let file = File::options().write(true).open(client.mount("").join("f")).unwrap();
    a.kill();
    file.write_all_at(b"precious", 500_000).unwrap();
    client.await_metric("pawl_outbox_updates", 1.0);
    // While a file is open, its writes wait for their version.
    client.kill_with_keeper();
    a.start();
    a.put("/f", "replaced");
    let chunks = a.directory.join("chunks");
    eventually("the old version is swept", || disk_usage(&chunks) < 200_000);

    client.start();
    client.await_in_step();
    let (names, mut expected) = (a.ls("/"), vec![0; 1 << 20]);
    expected[500_000..][..8].copy_from_slice(b"precious");
    assert!(names[0].starts_with(".f.partial-") && client.log().contains(&names[0]), "{names:?}");
    assert!(a.try_get(&format!("/{}", names[0])).stdout == expected);
    assert_eq!(a.get("/f"), "replaced");
}

#[test]
fn a_mount_point_refuses_writes_until_it_is_unmounted() {
    skip_unless!(can_mount() && is_root());
    let cluster = crate::cluster("a", "a");
    let (a, point) = (&cluster["a"], cluster["a"].mount_point());
    fs::create_dir_all(&point).unwrap();
    fs::set_permissions(&point, fs::Permissions::from_mode(0o1777)).unwrap();
    let mode = || fs::metadata(&point).unwrap().mode() & 0o7777;
    let refusal = || fs::create_dir(point.join("d")).unwrap_err().kind();
    let assert_ordinary = || {
        assert_eq!(mode(), 0o1777);
        fs::create_dir(point.join("d")).and_then(|()| fs::remove_dir(point.join("d"))).unwrap();
    };
    a.run("mount nothing mnt/a").fails(1, "nothing");
    assert_ordinary();

    a.mount("");
    a.stop();
    assert_eq!((refusal(), mode()), (ErrorKind::PermissionDenied, 0o1555));
    a.start();
    a.ok("unmount mnt/a");
    assert_ordinary();

    // As after a crash of the machine.
    a.mount("");
    a.kill_with_keeper();
    cluster.sh("umount mnt/a");
    assert_eq!(refusal(), ErrorKind::PermissionDenied);
    a.ok("unmount mnt/a");
    assert_ordinary();

    // As after the loss of the node's directory.
    a.start();
    a.mount("");
    a.ok("backup create backup");
    a.stop();
    fs::remove_dir_all(&a.directory).unwrap();
    a.ok("backup restore backup");
    a.start();
    a.ok("unmount mnt/a");
    assert_ordinary();
}

#[test]
fn what_lies_beneath_a_mount_is_named() {
    let Some(cluster) = mounted("a", "a") else { return };
    let a = &cluster["a"];
    a.stop();
    make_writable(&a.mount_point());
    fs::write(a.mount_point().join("precious"), "text").unwrap();
    a.start();
    a.await_problem("hides files beneath it that are in no volume, such as [\"precious\"]");
    assert!(a.log().contains("precious"));
    assert_eq!(a.json("status")["mounts"][0]["hidden"][0], "precious");

    cluster.sh("pawl --dir a unmount mnt/a; mv mnt/a/precious .; pawl --dir a mount data mnt/a");
    assert_eq!(a.metric("pawl_problems"), 0.0);
}
