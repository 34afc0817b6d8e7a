//! The migration from release one can be killed at any step, and leaves a directory that it cannot migrate as it is.

use std::{fs, process::Stdio};

use pawl_integration_tests::cluster::{
    Cluster, Node, Process, available, eventually, has_tools, is_root, report,
};

use super::{NODES, assert_whole, moved, unpacked};

const DONE: &str = "migrated the node's data";

/// Starts `node`, and has it killed as one of its threads makes its `count`th `call`. Says whether it had migrated by then.
fn migrates_before(cluster: &Cluster, node: &Node, (call, count): (&str, usize)) -> bool {
    let (name, log) = (&node.name, cluster.path("killed.log"));
    let traced = format!(
        "exec strace -D -f -o /dev/null -e {call} -e inject={call}:signal=KILL:when={count} pawl --dir {name} serve 2> killed.log"
    );
    fs::write(&log, "").unwrap();
    let mut process = Process(cluster.shell(&traced).stdout(Stdio::null()).spawn().unwrap());
    let said = || fs::read_to_string(&log).unwrap();
    eventually("the node is killed or has migrated", || {
        said().contains(DONE) || process.0.try_wait().unwrap().is_some()
    });
    assert!(!said().contains("pawl: "), "{}", said());
    said().contains(DONE)
}

#[test]
fn a_migration_that_is_killed_at_each_of_its_steps_goes_on_at_the_next_start() {
    let Some(cluster) = unpacked().filter(|_| has_tools("strace")) else { return };
    let mut kills = 0;
    for (name, index) in NODES {
        let node = moved(&cluster, name, index);
        // Each start finds what the last has left, and gets one sync further.
        for count in 1.. {
            let is_done = migrates_before(&cluster, &node, ("fsync,fdatasync", count));
            let identity = fs::read(node.directory.join("identity")).unwrap();
            // Its last byte says whether rows of the earlier release may be left.
            if is_done || (identity[0], identity.last()) == (2, Some(&0)) {
                break;
            }
            kills += 1;
        }
    }
    report(format_args!("the migrations were killed {kills} times"));
    assert!(kills >= 4 * NODES.len());
    assert_whole(&cluster);
}

#[test]
fn a_directory_without_room_to_migrate_is_left_for_the_old_release() {
    let Some(cluster) = unpacked().filter(|_| available("root", is_root())) else { return };
    moved(&cluster, "b", 1);
    let said = cluster.sh("mkdir small; unshare -m bash -euc '
        mount -t tmpfs -o size=12M small small; cp -a --sparse=always b small; sums() { find small/b -type f ! -name lock | sort | xargs cksum; }
        before=$(sums); pawl --dir small/b serve 2>&1 || echo exit $?; test \"$before\" = \"$(sums)\"'");
    assert!(said.contains("make room, or go on with that release") && said.ends_with("exit 1"));
}
