//! What the other side has when the link to it is cut, or slow.

use std::{
    fs::{self, File},
    io::Write,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{
    Cluster, Noise, Relay, Run, can_mount, eventually, has_tools, report, write_tree,
};

use super::{mounted, programs::GIT};
use crate::configured;

/// While `work` is repeated on `a`, cuts `b` off again and again, and runs `check` there. Each
/// check prints how far the work has come.
fn cut_during(cluster: &Cluster, work: &str, check: &str) {
    let script = format!("n=0; until test -e stop; do n=$((n + 1)); {work}; done");
    let mut worker = cluster.spawn(&script);
    let (b, mut seen) = (&cluster["b"], Vec::new());
    eventually("many different cuts were checked", || {
        assert_eq!(worker.0.try_wait().unwrap(), None);
        b.pause("a");
        // A batch that had already come may still be applied, so only a steady state counts.
        let state = || cluster.sh("find mnt/b -printf '%p %s %C@\\n' 2>&1 || true");
        let before = state();
        let run =
            cluster.shell(&format!("rm -rf copy; cp -r mnt/b copy; {check}")).output().unwrap();
        if state() == before {
            seen.push(Run::new(check, run).ok());
            seen.dedup();
        }
        b.resume("a");
        std::thread::sleep(Duration::from_millis(37 * (seen.len() as u64 % 7)));
        seen.len() >= 12
    });
    fs::write(cluster.path("stop"), "").unwrap();
    assert!(worker.0.wait().unwrap().success());
    fs::remove_file(cluster.path("stop")).unwrap();
}

#[test]
fn a_repository_is_sound_at_every_cut() {
    let Some(cluster) = has_tools("git").then(|| mounted("a,b", "a,b")).flatten() else { return };
    cluster.sh(&format!("{GIT}; cd mnt/a; git init -q; git commit -q --allow-empty -m first; pawl --dir ../../a sync data"));
    let work =
        "(export HOME=$PWD; cd mnt/a; seq $n 3000 > f$((n % 3)); git add .; git commit -qm $n
        if ((n % 3 == 0)); then git gc -q --prune=now; fi)";
    cut_during(&cluster, work, "cd mnt/b; git fsck --strict --no-dangling >&2; git rev-parse HEAD");
}

#[test]
fn a_database_is_sound_at_every_cut() {
    skip_unless!(has_tools("sqlite3"));
    let Some(cluster) = mounted("a,b", "a,b") else { return };
    for mode in ["delete", "wal"] {
        cluster.sh(&format!(
            "sqlite3 mnt/a/{mode} 'pragma journal_mode={mode}; create table t(k, v); create index i on t(k)'
            pawl --dir a sync data"
        ));
        let insert = "insert into t select random(), randomblob(900) from generate_series(1, 10);";
        let work = format!(
            "sqlite3 -bail mnt/a/{mode} 'pragma wal_autocheckpoint=20; {}' > /dev/null",
            insert.repeat(6)
        );
        // On a copy, because opening it would roll back, which is a write that conflicts.
        let check = format!(
            "test \"$(sqlite3 copy/{mode} 'pragma integrity_check; select count(*) % 10 from t')\" = $'ok\\n0'
            sqlite3 copy/{mode} 'select count(*) from t'"
        );
        cut_during(&cluster, &work, &check);
    }
}

/// Two replicas, mounted, that reach each other only through a relay.
fn apart() -> Option<(Cluster, Relay)> {
    let (cluster, relay) = can_mount().then(|| configured("").with_relay("a,b"))?;
    cluster.nodes(["a", "b"]).iter().for_each(|node| drop(node.mount("")));
    Some((cluster, relay))
}

#[test]
fn a_log_that_is_never_closed_keeps_advancing_over_a_slow_link() {
    let Some((cluster, relay)) = apart() else { return };
    relay.set_delay(100);
    let mut log =
        File::options().create(true).append(true).open(cluster.path("mnt/a/log")).unwrap();
    let (mut written, mut sizes) = (Vec::new(), Vec::new());
    eventually("the other side has advanced five times", || {
        let line = Noise::bytes(written.len() as u64, 4000);
        log.write_all(&line).unwrap();
        written.extend(line);
        let there = fs::read(cluster.path("mnt/b/log")).unwrap_or_default();
        assert!(written.starts_with(&there) && sizes.last() <= Some(&there.len()));
        sizes.push(there.len());
        sizes.dedup();
        sizes.len() > 5
    });
}

#[test]
fn unpacking_does_not_wait_for_a_distant_peer() {
    let Some((cluster, relay)) = has_tools("tar").then(apart).flatten() else { return };
    let files = 200;
    let times = [0, 50, 1000].map(|delay| {
        let file = |n| (format!("{delay}/{}/{n}", n % 10), Noise::bytes(n + delay * files, 10_000));
        write_tree(&cluster.path("trees"), (0..files).map(file));
        cluster.sh(&format!("tar -C trees -cf tree.tar {delay}"));
        relay.set_delay(delay);
        let start = Instant::now();
        cluster.sh("tar -C mnt/a -xf tree.tar");
        let time = start.elapsed();
        relay.set_delay(0);
        cluster["a"].ok("sync data --timeout 2m");
        time
    });
    report(format_args!(
        "{files} files unpacked in {times:.1?}, with round trips of 0, 100 ms and 2 s"
    ));
    // The allowance is for a busy machine. Five round trips would use it up.
    assert!(times[2] < times[0] * 3 + Duration::from_secs(10));
    cluster.sh("diff -r trees mnt/b");
}

#[test]
fn a_log_that_grows_faster_than_its_link_keeps_advancing() {
    skip_unless!(can_mount());
    let cluster = configured("[peers]\nbandwidth.b = \"128KiB\"").with("a,b", "a,b");
    let [here, there] = cluster.nodes(["a", "b"]).map(|node| node.mount("").join("log"));
    let mut log = File::options().create(true).append(true).open(here).unwrap();
    let (mut written, mut sizes) = (Vec::new(), Vec::new());
    eventually("the other side has advanced four times, and is well behind", || {
        let line = Noise::bytes(written.len() as u64, 4000);
        log.write_all(&line).unwrap();
        written.extend(line);
        let arrived = fs::read(&there).unwrap_or_default();
        assert!(written.starts_with(&arrived) && sizes.last() <= Some(&arrived.len()));
        sizes.push(arrived.len());
        sizes.dedup();
        sizes.len() > 4 && written.len() - arrived.len() > 128 << 10
    });
}
