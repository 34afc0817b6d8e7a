//! Unmodified programs that use the same files on two replicas and a client at once, while nodes are killed and cut off.

use std::{collections::BTreeSet, fs, thread, time::Duration};

use pawl_integration_tests::cluster::{
    Cluster, Weather, can_mount, eventually, has_tools, is_root, report, size,
};

use super::programs::GIT;
use crate::configured;

const NODES: [&str; 3] = ["a", "b", "client"];

/// Longer than a lease, and than it takes to notice that a node is away.
const CUT: Duration = Duration::from_secs(4);

#[derive(PartialEq)]
enum Faults {
    Cuts,
    CutsAndKills,
}

fn start(tools: &str) -> Option<Cluster> {
    let can_run = can_mount() && is_root() && has_tools(tools);
    let cluster = can_run.then(|| configured("").on_lan(3).with("a,b,client", "a,b"))?;
    cluster.nodes(NODES).iter().for_each(|node| drop(node.mount("")));
    Some(cluster)
}

fn sync(cluster: &Cluster) {
    cluster.nodes(NODES).repeat(2).iter().for_each(|node| node.await_ok("sync data"));
}

/// Runs `setup` in the mount of `a`, and then repeats `step` on every node, in its mount, with `$node` and a new `$n`.
/// Returns the lines that the steps have printed which have succeeded, and how many have failed.
fn repeat(cluster: &Cluster, faults: Faults, setup: &str, step: &str) -> (Vec<String>, usize) {
    cluster.sh(&format!("export top=$PWD; {GIT}; cd mnt/a; {setup}"));
    sync(cluster);
    fs::write(cluster.path("step"), step).unwrap();
    let mut workers = NODES.map(|node| {
        cluster.spawn(&format!(
            r#"export top=$PWD HOME=$PWD node={node} n=0; touch failed done-$node
            until test -e stop; do
                n=$((n + 1))
                if said=$(cd mnt/$node && bash -eu $top/step 2>> $top/errors); then echo "$said" >> done-$node; else echo >> failed; fi
                sleep 0.05
            done"#
        ))
    });
    let lines = |name: &str| {
        Vec::from_iter(
            fs::read_to_string(cluster.path(name)).unwrap_or_default().lines().map(str::to_owned),
        )
    };
    let await_progress = || {
        for name in NODES.map(|node| format!("done-{node}")) {
            let before = lines(&name).len();
            eventually(&format!("{name} grows"), || lines(&name).len() > before);
        }
    };
    for (index, node) in NODES.into_iter().enumerate().cycle().take(size(3, 12)) {
        await_progress();
        cluster.lan().isolate(index);
        thread::sleep(CUT);
        cluster.lan().change(|weather| *weather = Weather::default());
        if faults == Faults::CutsAndKills {
            await_progress();
            cluster[node].kill_and_restart();
        }
    }
    await_progress();
    fs::write(cluster.path("stop"), "").unwrap();
    workers.iter_mut().for_each(|worker| assert!(worker.0.wait().unwrap().success()));
    sync(cluster);
    let (done, failed) =
        (NODES.map(|node| lines(&format!("done-{node}"))).concat(), lines("failed").len());
    report(format_args!("{} steps have succeeded, and {failed} have failed", done.len()));
    (done, failed)
}

#[track_caller]
fn assert_no_conflict(cluster: &Cluster) {
    assert_eq!(cluster.sh("find mnt/a -name '*.conflict-*'"), "");
}

/// Has each holder add one to a counter, after `lock`, and before `unlock`.
fn count(lock: &str, unlock: &str) {
    let Some(cluster) = start("flock") else { return };
    let step =
        format!("{lock}; count=$(($(cat count) + 1)); echo $count > count; {unlock}; echo $count");
    let (done, failed) =
        repeat(&cluster, Faults::CutsAndKills, &format!("echo 0 > count; {lock}; {unlock}"), &step);
    assert_eq!(BTreeSet::from_iter(&done).len(), done.len(), "two holders have read one count");
    let last: usize = cluster.sh("cat mnt/b/count").parse().unwrap();
    // A step that a kill has interrupted may have counted.
    let interrupted = failed.min(size(3, 12));
    assert!(
        (done.len()..=done.len() + interrupted).contains(&last),
        "{last} after {} steps",
        done.len()
    );
    assert_no_conflict(&cluster);
}

#[test]
fn a_counter_is_exact() {
    count("exec 3>> lock; flock 3", "true");
}

#[test]
fn a_counter_is_exact_where_each_holder_removes_the_lock_file() {
    count(
        "while exec 3>> lock; flock 3 || exit; ! test lock -ef /dev/fd/3; do true; done",
        "rm lock",
    );
}

fn commit_in(modes: &[&str], faults: Faults) {
    let Some(cluster) = start("sqlite3") else { return };
    let all = modes.join(" ");
    let setup = format!(
        r#"for mode in {all}; do sqlite3 $mode "pragma journal_mode=$mode; create table t(k, v); create index i on t(k)"; done"#
    );
    let step = format!(
        r#"modes=({all}); mode=${{modes[n % ${{#modes[@]}}]}}
        sqlite3 -bail -cmd '.timeout 2000' $mode "pragma journal_mode=$mode; insert into t values ('$node-$n', randomblob(3000)); select count(*) from t" > /dev/null
        echo $mode $node-$n"#
    );
    let (done, _) = repeat(&cluster, faults, &setup, &step);
    assert_no_conflict(&cluster);
    let mut kept = String::new();
    for mode in modes {
        assert_eq!(
            cluster.sh(&format!(
                "sqlite3 -cmd '.timeout 20000' mnt/b/{mode} 'pragma integrity_check'"
            )),
            "ok"
        );
        kept += &cluster.sh(&format!(r#"sqlite3 mnt/b/{mode} "select '{mode} ' || k from t""#));
        kept += "\n";
    }
    assert_kept(&done, &kept);
}

/// Checks that `kept` has each of the lines in `done` once.
#[track_caller]
fn assert_kept(done: &[String], kept: &str) {
    let wrong = Vec::from_iter(
        done.iter().filter(|line| kept.lines().filter(|it| it == line).count() != 1),
    );
    assert!(wrong.is_empty(), "of {}, these are lost or repeated: {wrong:?}", done.len());
}

#[test]
fn sqlite_keeps_every_commit() {
    commit_in(&["delete", "truncate", "persist", "wal"], Faults::CutsAndKills);
}

/// On no file system do these modes survive a crash.
#[test]
fn sqlite_keeps_every_commit_without_a_journal_on_disk() {
    commit_in(&["memory", "off"], Faults::Cuts);
}

#[test]
fn a_bare_repository_keeps_every_push_that_it_has_accepted() {
    let Some(cluster) = start("git") else { return };
    let setup = "git init -q --bare -b main repository; git -C repository config gc.auto 0; cd $top
        git init -q -b main work-a; git -C work-a commit -q --allow-empty -m first; git -C work-a push -q ../mnt/a/repository main
        cp -r work-a work-b; cp -r work-a work-client";
    let step = "repository=$PWD/repository; cd $top/work-$node
        git fetch -q $repository main; git reset -q --hard FETCH_HEAD; git commit -q --allow-empty -m $node-$n
        git push -q $repository main; echo $node-$n
        # A slower node would otherwise lose every race.
        sleep $((RANDOM % 4))";
    let (done, _) = repeat(&cluster, Faults::CutsAndKills, setup, step);
    assert_kept(
        &done,
        &cluster.sh("cd mnt/b/repository; git fsck --no-dangling; git log --format=%s main"),
    );
}

#[test]
fn pythons_logging_keeps_each_line() {
    let Some(cluster) = start("python3") else { return };
    let step = r#"python3 -c "
import logging, sys
class Handler(logging.FileHandler):
    def handleError(self, record): sys.exit(1)
handler = Handler('log'); logging.root.addHandler(handler)
for line in range(3): logging.warning('$node-$n-%d', line); print('$node-$n-%d' % line)
handler.close()""#;
    let (done, _) = repeat(&cluster, Faults::CutsAndKills, "true", step);
    let log = cluster.sh("cmp mnt/{a,b}/log; cmp mnt/{a,client}/log; cat mnt/a/log");
    assert_kept(&done, &log);
    let is_done = |line: &&str| done.iter().any(|it| it == line);
    let by_node = NODES
        .map(|node| Vec::from_iter(log.lines().filter(is_done).filter(|it| it.starts_with(node))));
    assert!(by_node.concat() == done, "a writer's lines are out of order");
    assert_no_conflict(&cluster);
}

#[test]
fn cargo_builds_with_a_shared_home() {
    let Some(cluster) = start("git") else { return };
    let tools = std::path::Path::new(env!("CARGO")).parent().unwrap().display();
    let setup = format!(
        r#"mkdir cargo; cd $top; PATH={tools}:$PATH; cargo new -q --lib library; git -C library add .; git -C library commit -qm first
        for node in a b client; do cargo new -q use-$node; echo "library.git = 'file://$top/library'" >> use-$node/Cargo.toml; done"#
    );
    // Each step has cargo fetch and check out a new commit.
    let step = format!(
        "export CARGO_HOME=$PWD/cargo PATH={tools}:$PATH; flock $top/library git -C $top/library commit -q --allow-empty -m $node-$n
        cd $top/use-$node; cargo update -q; cargo build -q; target/debug/use-$node"
    );
    let (done, _) = repeat(&cluster, Faults::CutsAndKills, &setup, &step);
    assert!(done.iter().all(|line| line == "Hello, world!"));
    cluster.sh("git -C mnt/b/cargo/git/db/library-* fsck --no-dangling");
    assert_no_conflict(&cluster);
}
