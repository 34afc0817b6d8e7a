//! Disks that fill, fail and stall, and what is synced before a write is acknowledged.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::Write,
    path::PathBuf,
    thread,
};

use pawl_integration_tests::cluster::{
    Http, Node, Noise, Process, can_mount, eventually, has_tools, http_get, is_root,
};
use rustix::process::Resource;

use crate::{QUICK_SWEEPS, cluster, configured};

fn can_trace() -> bool {
    is_root() && has_tools("strace")
}

#[test]
fn a_disk_that_another_program_fills_still_reads_and_deletes_and_resumes_unaided() {
    skip_unless!(can_mount() && is_root());
    let cluster = configured(QUICK_SWEEPS).with_disk("a", 128).with("a,b", "a,b");
    let ([a, b], mount) = (cluster.nodes(["a", "b"]), cluster["a"].mount(""));
    ["/kept", "/deleted"]
        .iter()
        .for_each(|path| a.put_noise(&format!("{path} --copies all"), 1, 200_000));
    cluster.sh("! cat /dev/zero > a/filler 2> /dev/null");

    let refusal = fs::write(mount.join("refused"), "text").unwrap_err().kind();
    assert_eq!(refusal, std::io::ErrorKind::StorageFull);
    a.try_put("/refused", &b"text"[..]).fails(1, "disk is full");
    a.try_put("/refused", Noise::stream(2, 4 << 20)).fails(1, "disk is full");
    a.await_problem("Problem: the disk is full");
    assert!(a.failures("mount", "disk_full") > 0.0 && a.failures("cli", "disk_full") == 2.0);
    assert!(fs::read(mount.join("kept")).unwrap() == Noise::bytes(1, 200_000));
    fs::remove_file(mount.join("deleted")).unwrap();
    eventually("the deletion spreads", || b.ls("/") == ["kept"]);
    b.put_noise("/theirs", 3, 4 << 20);
    b.run("sync data --timeout 500ms").fails(75, "not in step");

    fs::remove_file(a.directory.join("filler")).unwrap();
    b.ok("sync data");
    fs::write(mount.join("more"), "text").unwrap();
    assert!(fs::read(mount.join("theirs")).unwrap() == Noise::bytes(3, 4 << 20));
    a.ok("check data");
    assert!(!a.log().contains("starting again"));
}

#[test]
fn a_failed_sync_is_never_acknowledged_and_the_node_starts_again_when_its_disk_is_back() {
    let Some(cluster) = (can_trace() && can_mount()).then(|| cluster("a,b", "a,b")) else { return };
    let ([a, b], mount) = (cluster.nodes(["a", "b"]), cluster["a"].mount(""));
    a.put("/before", "text");
    // The first write has only metadata, and the second fails at its chunks.
    for (round, len) in [(1, 10), (2, 100_000)] {
        let mut failing = a.trace("-e trace=fdatasync,fsync -e inject=fdatasync,fsync:error=EIO");
        assert_ne!(a.try_put(&format!("/during{round}"), Noise::stream(1, len)).code, Some(0));
        if round == 1 {
            a.await_problem("a write to the disk has failed");
            assert_eq!(http_get(a.http, "/readyz").unwrap().0, 503);
        }
        failing.terminate();
        eventually("it takes writes", || {
            a.try_put(&format!("/after{round} --copies all"), Noise::stream(2, len)).code == Some(0)
        });
    }
    assert!(a.log().contains("starting again"));
    assert_eq!(fs::read_to_string(mount.join("before")).unwrap(), "text");
    assert_eq!(b.get("/before"), "text");
    a.ok("check data");
}

#[test]
fn a_stalled_disk_fails_accesses_in_time_and_its_clients_go_elsewhere() {
    let Some(cluster) = can_trace().then(|| cluster("a,b,client", "a,b")) else { return };
    let [a, _, client] = cluster.nodes(["a", "b", "client"]);
    a.put("/f --copies all", "text");
    let mut stalling = a.trace("-e trace=fdatasync -e inject=fdatasync:delay_enter=600s");
    thread::scope(|scope| {
        let stuck = scope.spawn(|| a.try_put("/stuck", &b"text"[..]));
        client.put("/elsewhere --wait 1m", "text");
        a.await_problem("has finished no write");
        assert_eq!(http_get(a.http, "/readyz").unwrap().0, 503);
        assert_eq!(stuck.join().unwrap().code, Some(75));
    });
    stalling.terminate();
    eventually("it takes writes", || a.try_put("/after", &b"text"[..]).code == Some(0));
    a.await_text("/elsewhere", "text");
    assert!(!a.log().contains("starting again"));
}

#[test]
fn a_node_that_is_out_of_descriptors_loses_nothing_and_goes_on() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let open = fs::read_dir(format!("/proc/{}/fd", a.pid())).unwrap().count() as u64;
    let mut outcomes = Vec::new();
    for spare in 1..=4 {
        a.limit(Resource::Nofile, Some(open + spare));
        b.put_noise(&format!("/from-b{spare}"), spare, 300_000);
        outcomes.push((
            spare,
            a.try_put(&format!("/from-a{spare}"), Noise::stream(10 + spare, 300_000)).code,
        ));
    }
    a.limit(Resource::Nofile, None);
    let has_failed = outcomes.iter().any(|(_, code)| *code != Some(0));
    assert!(a.log().contains("Too many open files") || has_failed);
    b.await_in_step();
    for (spare, code) in outcomes {
        a.assert_noise(&format!("/from-b{spare}"), spare, 300_000);
        if code == Some(0) {
            b.assert_noise(&format!("/from-a{spare}"), 10 + spare, 300_000);
        }
    }
    a.ok("check data");
}

/// The mark of a write through a mount.
const WRITE_BEHIND: &str = "MARK6";

/// Whatever a node has written `mark` to while it `acknowledges` a write must be synced by then, along with the directory of a new
/// file. Each sync is held up, so that one which nobody waits for comes too late.
#[track_caller]
fn assert_synced(node: &Node, mark: &str, acknowledge: impl FnOnce()) {
    let mut tracer = node.trace("-y -s 8000 -e trace=write,writev,pwrite64,pwritev,openat,fsync,fdatasync -e inject=fsync,fdatasync:delay_enter=100ms");
    acknowledge();
    let trace = fs::read_to_string(node.directory.with_extension("trace")).unwrap();
    tracer.terminate();
    let path_in = |line: &str| {
        line.split(['<', '>'])
            .find(|part| part.starts_with(node.directory.to_str().unwrap()))
            .map(PathBuf::from)
    };
    let (mut dirty, mut synced, mut syncing) = (BTreeSet::new(), BTreeSet::new(), BTreeMap::new());
    for (thread, line) in trace.lines().filter_map(|line| line.split_once(' ')) {
        if line.contains("sync(") {
            syncing.extend(path_in(line).map(|path| (thread, (dirty.contains(&path), path))));
        }
        if line.contains("sync")
            && line.contains("= 0")
            && let Some((true, path)) = syncing.remove(thread)
        {
            dirty.remove(&path);
            synced.insert(path);
        } else if line.contains("O_CREAT") {
            dirty.extend(path_in(line).map(|path| path.parent().unwrap().to_owned()));
        } else if line.contains(mark) {
            dirty.extend(path_in(line).filter(|path| !synced.contains(path)));
        }
    }
    // A write-behind entry is durable in the outbox, even if the replica has not yet synced it.
    let is_in = |store: &str, path: &PathBuf| path.starts_with(node.directory.join(store));
    let is_safe_write_behind =
        mark == WRITE_BEHIND && synced.iter().any(|path| is_in("views", path));
    dirty.retain(|path| !(is_safe_write_behind && is_in("replicas", path)));
    assert!(!synced.is_empty() && dirty.is_empty(), "synced {synced:?}, and not {dirty:?}");
}

#[test]
fn files_and_directories_are_synced_before_a_write_is_acknowledged() {
    skip_unless!(can_trace() && can_mount());
    let cluster = cluster("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    let (mount, token) = (a.mount(""), a.ok("token create data"));
    let large = |mark: &str| mark.repeat(20_000);
    assert_synced(a, "MARK1", || a.put("/MARK1", &large("MARK1")));
    assert_synced(a, "MARK2", || a.put("/MARK2", "MARK2"));
    assert_synced(client, "MARK3", || client.put("/MARK3", &large("MARK3")));
    assert_synced(b, "MARK4", || a.put("/MARK4 --copies all", &large("MARK4")));
    assert_synced(a, "MARK5", || {
        _ = Http::bearing(a.http, &token).put("/MARK5", large("MARK5").as_bytes()).expect(201, "")
    });
    assert_synced(a, WRITE_BEHIND, || {
        let mut file = fs::File::create(mount.join(WRITE_BEHIND)).unwrap();
        file.write_all(large(WRITE_BEHIND).as_bytes()).and_then(|()| file.sync_all()).unwrap();
    });
}

#[test]
fn a_node_without_any_descriptor_says_so_and_serves_those_who_waited() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/before --copies all", "text");
    let mut early = a.connect_http();
    early.get("/before").expect(200, "text");

    a.limit(Resource::Nofile, Some(3));
    let mut command = Process(a.command("mkdir data:/waited").spawn().unwrap());
    let mut late = Http::connect(a.http).unwrap();
    late.begin("GET /healthz", &[], &[]).unwrap();
    eventually("it has said so", || {
        ["cannot accept a command", "cannot accept an HTTP"].iter().all(|it| a.log().contains(it))
    });
    early.get("/before").expect(200, "text");
    early.put("/refused", &Noise::bytes(1, 300_000)).expect(500, "Too many open files");
    b.put_noise("/theirs", 2, 300_000);

    a.limit(Resource::Nofile, None);
    assert!(command.0.wait().unwrap().success());
    assert_eq!(late.reply(false).unwrap().status, 200);
    b.await_in_step();
    assert_eq!(b.ls("/"), ["before", "theirs", "waited"]);
    a.assert_noise("/theirs --replica a", 2, 300_000);
    a.ok("check data");
    assert!(a.log().matches("cannot accept").count() < 100, "it has spun");
}
