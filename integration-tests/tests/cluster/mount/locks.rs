//! Locks across nodes, one situation at a time. `sharing` has whole programs under faults.

use std::{
    fs::{self, File, TryLockError},
    io::{Read, Seek, Write},
    path::Path,
    thread,
};

use pawl_integration_tests::cluster::{
    Cluster, Http, Node, can_mount, eventually, has_tools, is_root,
};
use rustix::{
    fs::{FlockOperation, fcntl_lock},
    io::Errno,
    process::Signal,
};

use super::mounted;
use crate::cluster;

fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Opens `f` on `node`.
fn open_on(node: &Node) -> File {
    open(&node.mount_point().join("f"))
}

#[track_caller]
fn assert_busy(file: &File) {
    assert!(matches!(file.try_lock(), Err(TryLockError::WouldBlock)));
}

fn read(mut file: &File) -> String {
    let mut text = String::new();
    file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
    text
}

/// Two replicas and a client, with an empty file `f` that `a` owns.
fn with_file() -> Option<Cluster> {
    let cluster = mounted("a,b,client", "a,b")?;
    open_on(&cluster["a"]).lock().unwrap();
    cluster["a"].ok("sync data");
    Some(cluster)
}

#[test]
fn a_holder_keeps_out_the_others_and_the_next_sees_all_that_it_has_written() {
    let Some(cluster) = with_file() else { return };
    let nodes = cluster.nodes(["a", "b", "client"]);
    let (files, mut text) = (nodes.map(open_on), String::new());
    for turn in 0..9 {
        let (mut file, other) = (&files[turn % 3], nodes[turn % 3].mount_point().join("other"));
        file.lock().unwrap();
        assert_busy(&files[(turn + 1) % 3]);
        assert_eq!([read(file), fs::read_to_string(&other).unwrap_or_default()], [&*text; 2]);
        text += "word ";
        file.write_all(b"word ").and_then(|()| fs::write(other, &text)).unwrap();
        file.unlock().unwrap();
    }
    files.iter().for_each(|file| file.lock_shared().unwrap());
    files[0].unlock().unwrap();
    assert_busy(&files[0]);
    assert_eq!(cluster["a"].ls("/"), ["f", "other"]);
}

#[test]
fn record_locks_exclude_and_a_mapping_shows_what_the_last_holder_has_written() {
    let Some(cluster) = has_tools("python3").then(with_file).flatten() else { return };
    let script = "import fcntl, mmap, os, struct
a, b = [os.open(f'mnt/{node}/f', os.O_RDWR) for node in ('a', 'client')]
lock = lambda fd, command, kind: fcntl.fcntl(fd, command, struct.pack('hhqqi', kind, 0, 0, 0, 0))
lock(a, fcntl.F_OFD_SETLKW, fcntl.F_WRLCK); os.ftruncate(a, 4096); lock(a, fcntl.F_OFD_SETLK, fcntl.F_UNLCK)
maps = {}
for turn in range(10):
    mine, other = (a, b) if turn % 2 else (b, a)
    lock(mine, fcntl.F_OFD_SETLKW, fcntl.F_WRLCK)
    assert struct.unpack('hhqqi', lock(other, fcntl.F_OFD_GETLK, fcntl.F_RDLCK))[0] == fcntl.F_WRLCK
    if mine not in maps: maps[mine] = mmap.mmap(mine, 4096)
    maps[mine][0] += 1
    print(maps[mine][0], end='')
    lock(mine, fcntl.F_OFD_SETLK, fcntl.F_UNLCK)";
    fs::write(cluster.path("turns.py"), script).unwrap();
    assert_eq!(cluster.sh("python3 turns.py"), "12345678910");
    let [one, other] = cluster.nodes(["a", "b"]).map(open_on);
    fcntl_lock(&one, FlockOperation::LockExclusive).unwrap();
    assert_eq!(fcntl_lock(&other, FlockOperation::NonBlockingLockShared), Err(Errno::AGAIN));
}

#[test]
fn waiters_are_listed_can_be_killed_and_get_their_turns_when_the_holder_dies() {
    let Some(cluster) = has_tools("flock").then(with_file).flatten() else { return };
    let locks = || cluster["a"].json_list("lock list data");
    let await_count = |count| eventually("it is listed", || locks().len() == count);
    let holder = cluster.spawn("exec flock --no-fork mnt/a/f sleep 300");
    await_count(1);
    let killed = cluster.spawn("exec flock mnt/b/f echo killed >> order");
    await_count(2);
    let (held, wanted) = (&locks()[0], &locks()[1]);
    assert_eq!((&held["mode"], &held["holders"][0]), (&"exclusive".into(), &holder.0.id().into()));
    assert_eq!([&wanted["path"], &wanted["node"], &wanted["owner"]], ["/f", "b", "a"]);
    assert_eq!(wanted["wait"]["processes"][0], killed.0.id());
    drop(killed);
    await_count(1);
    let mut waiters = Vec::new();
    for node in ["b", "client"] {
        waiters.push(cluster.spawn(&format!("exec flock mnt/{node}/f echo {node} >> order")));
        await_count(1 + waiters.len());
    }
    // Those who take no lock do not wait.
    cluster.sh("cat mnt/b/f; echo text > mnt/client/f");
    drop(holder);
    waiters.iter_mut().for_each(|waiter| assert!(waiter.0.wait().unwrap().success()));
    assert_eq!(cluster.sh("cat order"), "b\nclient");
}

#[test]
fn a_program_that_is_killed_while_its_lock_is_on_the_way_leaves_none() {
    let Some(cluster) = has_tools("flock").then(with_file).flatten() else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    // The kernel keeps the inode.
    let _open = open_on(b);
    a.signal(Signal::STOP);
    let killed = cluster.spawn("exec flock -n mnt/b/f true");
    eventually("it waits for the owner", || {
        b.json("status")["volumes"][0]["lock_waits"][0].is_object()
    });
    drop(killed);
    a.signal(Signal::CONT);
    for node in [b, a] {
        let file = open_on(node);
        eventually("the lock is free", || file.try_lock().is_ok());
    }
}

#[test]
fn a_lock_outlives_the_restart_of_its_node() {
    let Some(cluster) = with_file() else { return };
    let other = open_on(&cluster["b"]);
    for node in cluster.nodes(["a", "client"]) {
        let held = open_on(node);
        held.lock().unwrap();
        node.ok("restart");
        assert_busy(&other);
        node.kill_and_restart();
        assert_busy(&other);
        held.unlock().unwrap();
        other.lock().and_then(|()| other.unlock()).unwrap();
    }
}

#[test]
fn an_owner_that_is_cut_off_goes_on_locking_until_the_lock_is_broken() {
    let Some(cluster) = with_file() else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    let [mut owner, mut other] = [a, b].map(open_on);
    a.pause("b,client");
    let before = a.requests();
    (0..100).for_each(|_| owner.lock().and_then(|()| owner.unlock()).unwrap());
    assert_eq!(a.requests(), before);
    owner.lock().unwrap();
    assert_busy(&other);
    other.try_lock_shared().unwrap();
    other.unlock().unwrap();
    b.await_metric(r#"pawl_lock_owner_away{volume="data"}"#, 1.0);
    assert!(b.run("status").stdout.windows(13).any(|it| it == b"their owner a"));

    b.ok("lock break data:/f");
    other.try_lock().unwrap();
    b.await_metric(r#"pawl_lock_owner_away{volume="data"}"#, 0.0);
    other.write_all(b"breaker").and_then(|()| other.sync_all()).unwrap();
    owner.write_all(b"deposed").and_then(|()| owner.sync_all()).unwrap();
    a.resume_and_sync("b,client");
    eventually("the deposed holder has lost it", || a.json_list("lock list data").len() == 1);
    assert_eq!(owner.unlock().unwrap_err().raw_os_error(), Some(Errno::IO.raw_os_error()));
    assert_eq!([a.get("/f"), b.get("/f")], ["breaker"; 2]);
    assert_eq!(b.json_list("conflicts list data").len(), 1);
}

#[test]
fn an_optimistic_volume_takes_a_lock_from_an_owner_that_is_away_and_any_from_one_that_is_removed() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    let [file, second] = ["f", "g"].map(|name| {
        open(&c.mount_point().join(name)).lock().unwrap();
        c.ok("sync data");
        open(&b.mount_point().join(name))
    });
    a.ok("volume set data --locks optimistic");
    c.kill_with_keeper();
    eventually("the lock is taken", || file.try_lock().is_ok());
    b.ok("volume set data --locks strict");
    assert_busy(&second);
    a.ok("node remove c --yes");
    eventually("the lock is taken", || second.try_lock().is_ok());
}

#[test]
fn a_new_lock_file_can_be_locked_while_the_removed_one_still_is() {
    let Some(cluster) = with_file() else { return };
    let mut held = Vec::new();
    for node in cluster.nodes(["a", "a", "b", "client"]) {
        let file = open_on(node);
        file.lock().unwrap();
        fs::remove_file(node.mount_point().join("f")).unwrap();
        node.ok("sync data");
        held.push(file);
    }
    held.iter().for_each(|file| file.unlock().unwrap());
}

#[test]
fn a_waiter_whose_lock_file_is_replaced_can_use_its_descriptor() {
    let Some(cluster) = with_file() else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    let mut waiter = open_on(b);
    cluster.sh("rm mnt/a/f; touch mnt/a/f");
    a.ok("sync data");
    waiter.lock().unwrap();
    assert_busy(&open_on(a));
    fs::metadata(b.mount_point().join("f")).unwrap();
    waiter
        .write_all(b"text")
        .and_then(|()| waiter.sync_all())
        .and_then(|()| waiter.unlock())
        .unwrap();
}

#[test]
fn a_node_with_a_full_disk_does_not_take_a_lock_that_it_could_not_hand_on() {
    skip_unless!(can_mount() && is_root());
    let cluster = crate::configured("").with_disk("b", 128).with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/f", "text");
    a.ok("sync data");
    let [healthy, full] = [a, b].map(|node| open(&node.mount("").join("f")));
    b.fill_disk();
    b.await_problem("full");
    full.lock().unwrap_err();
    healthy.try_lock().unwrap();
}

#[test]
fn a_reader_of_merged_appends_follows_a_truncation() {
    let Some(cluster) = with_file() else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.sync_and_pause("b");
    cluster.sh("echo a long line >> mnt/a/f; echo short >> mnt/b/f");
    let reader = File::open(b.mount_point().join("f")).unwrap();
    a.resume_and_sync("b");
    eventually("it has the other's line last", || read(&reader) == "short\na long line\n");
    cluster.sh(": > mnt/a/f; echo new >> mnt/a/f; pawl --dir a sync data");
    eventually("it has followed", || read(&reader) == "new\n");
}

#[test]
fn of_conditional_writes_that_race_on_three_nodes_one_succeeds() {
    let cluster = cluster("a,b,client", "a,b");
    let token = cluster["a"].ok("token create data");
    let mut all = cluster.nodes(["a", "b", "client"]).map(|node| Http::bearing(node.http, &token));
    all.iter_mut()
        .for_each(|http| _ = eventually("it knows the token", || http.get("/f").status == 404));
    let mut condition = "If-None-Match: *".to_owned();
    for round in 0..10u8 {
        let replies = thread::scope(|scope| {
            let (mut number, condition) = (0, &condition);
            let racers = all.each_mut().map(|http| {
                number += 1;
                scope.spawn(move || {
                    http.send("PUT /v1/files/data/f", &[condition], &[round, number])
                })
            });
            racers.map(|racer| racer.join().unwrap())
        });
        let (won, lost): (Vec<_>, Vec<_>) = replies.into_iter().partition(|it| it.status < 300);
        assert_eq!(Vec::from_iter(lost.iter().map(|it| it.status)), [412, 412]);
        condition = format!("If-Match: {}", won[0].headers["etag"]);
    }
    assert_eq!(cluster["a"].ls("/"), ["f"]);
}

#[test]
fn two_mounts_of_one_node_share_a_database_and_outlive_each_other() {
    skip_unless!(can_mount() && is_root() && has_tools("python3"));
    let Some(cluster) = mounted("a", "a") else { return };
    let script = "import sqlite3, subprocess, sys
db = sqlite3.connect('mnt/a/' + sys.argv[1], isolation_level=None)
db.execute('pragma journal_mode=' + sys.argv[1]); db.execute('create table t(v)')
for turn in range(5):
    db.execute('insert into t values (1)')
    subprocess.run(['sqlite3', 'second/' + sys.argv[1], 'insert into t values (2)'], check=True)
print(*db.execute('select count(*) from t').fetchone())";
    fs::write(cluster.path("turns.py"), script).unwrap();
    cluster.sh("mkdir second; pawl --dir a mount data second; pawl --dir a restart");
    assert_eq!(cluster.sh("python3 turns.py delete; python3 turns.py wal"), "10\n10");
    let file = open(&cluster.path("second/f"));
    cluster.sh("pawl --dir a unmount mnt/a; pawl --dir a restart; pawl --dir a mount data mnt/a; echo text > mnt/a/f");
    assert_eq!(read(&file), "text\n");
    cluster.sh("umount -l second; pawl --dir a restart; test -f second/f; pawl --dir a unmount second; test -f mnt/a/f");
}
