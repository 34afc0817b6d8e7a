//! Damage to the metadata of a volume's only replica, and a kill while the stores are created.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Noise, Process, eventually, has_tools, is_root,
};
use pawl_storage::backend::FjallMetadata;

use crate::{cluster, configured};

const DIRECTORIES: u64 = 100;
const FILES: u64 = 2 * DIRECTORIES;

/// A name that compression leaves as it is.
fn directory_name(number: u64) -> String {
    blake3::hash(&number.to_be_bytes()).to_hex()[..32].to_owned()
}

fn path_of(number: u64) -> String {
    format!("{}/{number}", directory_name(number % DIRECTORIES))
}

fn content_of(number: u64) -> Vec<u8> {
    Noise::bytes(number, 4000)
}

/// A stopped node with the only replica of a tree, and the path of the table that has all its rows.
fn stopped_with_a_table() -> (Cluster, PathBuf) {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put_tree((0..FILES).map(|it| (path_of(it), content_of(it))));
    a.stop();
    // Otherwise the journal would have a second copy of each row.
    FjallMetadata::open(&a.directory.join("replicas")).unwrap().rewrite().unwrap();
    let tables = fs::read_dir(a.directory.join("replicas/keyspaces/1/tables")).unwrap().flatten();
    let table = tables.max_by_key(|it| it.metadata().unwrap().len()).unwrap().path();
    (cluster, table)
}

fn change(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn last_position(bytes: &[u8], wanted: &[u8]) -> usize {
    bytes.windows(wanted.len()).rposition(|it| it == wanted).unwrap()
}

/// Starts `node`, has it find the damage, and returns the paths that `pawl check` then names.
fn start_and_check(node: &Node) -> BTreeSet<String> {
    node.start();
    node.run("check data");
    node.await_problem("metadata was set aside");
    node.await_problem("has no other full replica");
    let check = node.run("check data");
    let report = String::from_utf8_lossy(&check.stdout);
    assert!(check.code == Some(1) && !report.contains("sound"), "{check:?}");
    report
        .lines()
        .filter_map(|line| Some(line.strip_prefix("Damaged on a: data:")?.into()))
        .collect()
}

/// Every file of the tree must be whole, but for those that are `lost`.
fn assert_rest_is_whole(cluster: &Cluster, lost: &BTreeSet<String>) {
    cluster["a"].ok("get -r data:/tree copy");
    for number in 0..FILES {
        let copy = fs::read(cluster.path("copy").join(path_of(number))).ok();
        let is_lost = lost.contains(&format!("/tree/{}", path_of(number)));
        assert!(copy == (!is_lost).then(|| content_of(number)), "{}", path_of(number));
    }
}

#[test]
fn one_flipped_bit_in_the_only_replica_loses_no_file() {
    let (mut cluster, table) = stopped_with_a_table();
    change(&table, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    });
    assert_eq!(start_and_check(&cluster["a"]), BTreeSet::new());
    assert_rest_is_whole(&cluster, &BTreeSet::new());
    let client = cluster.add("client", "");
    client.start();
    client.await_volume();
    let check = client.run("check data");
    assert!(check.code == Some(1) && check.stderr.contains("no other full replica"), "{check:?}");
}

#[test]
fn a_table_that_fjall_cannot_open_loses_no_file() {
    let (cluster, table) = stopped_with_a_table();
    // This is in the block that describes it.
    change(&table, |bytes| {
        let description = last_position(bytes, b"item_count");
        bytes[description..].fill(0);
    });
    assert_eq!(start_and_check(&cluster["a"]), BTreeSet::new());
    assert_rest_is_whole(&cluster, &BTreeSet::new());
}

#[test]
fn a_lost_sector_in_the_only_replica_costs_only_its_files_and_those_are_named() {
    let (mut cluster, table) = stopped_with_a_table();
    change(&table, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle..][..4096].fill(0);
    });
    let a = &cluster["a"];
    let lost = start_and_check(a);
    assert!((1..=4).contains(&lost.len()), "{lost:?}");
    for path in &lost {
        assert_ne!(a.try_get(&format!("{path} --wait 0s")).code, Some(0));
        a.ok(&format!("rm data:{path}"));
    }
    assert_rest_is_whole(&cluster, &lost);

    a.erase(&["damaged"]);
    a.put("/new", "text");
    cluster.add("b", "").start();
    let [a, b] = cluster.nodes(["a", "b"]);
    a.await_ok("volume add-replica data b");
    b.await_text("/new", "text");
    a.ok("check data");
}

/// Where `find` finds the name of a directory in a table: the middle one of all those places.
fn middle_of_names(table: &[u8], find: impl Fn(&[u8], &[u8]) -> Option<usize>) -> usize {
    let names = (0..DIRECTORIES).step_by(5).map(directory_name);
    let mut places = Vec::from_iter(names.filter_map(|name| find(table, &name.as_bytes()[8..24])));
    places.sort();
    places[places.len() / 2]
}

#[test]
fn directories_whose_rows_are_lost_keep_their_files_and_become_private() {
    let (cluster, table) = stopped_with_a_table();
    change(&table, |bytes| {
        // The rows of the directories come before the index of names.
        let first = |bytes: &[u8], name: &[u8]| bytes.windows(name.len()).position(|it| it == name);
        let row = middle_of_names(bytes, first);
        bytes[row..][..16].fill(0);
    });
    let a = &cluster["a"];
    assert_eq!(start_and_check(a), BTreeSet::new());
    assert_rest_is_whole(&cluster, &BTreeSet::new());
    assert!(a.log().contains("is now private"));
    assert_ne!(cluster.sh("find copy -type d -perm 700"), "");
}

#[test]
fn a_lost_part_of_the_index_of_names_loses_no_file() {
    let (cluster, table) = stopped_with_a_table();
    change(&table, |bytes| {
        let last = |bytes: &[u8], name: &[u8]| bytes.windows(name.len()).rposition(|it| it == name);
        let row = middle_of_names(bytes, last);
        bytes[row..][..16].fill(0);
    });
    assert_eq!(start_and_check(&cluster["a"]), BTreeSet::new());
    assert_rest_is_whole(&cluster, &BTreeSet::new());
}

#[test]
fn one_flipped_bit_in_the_views_loses_nothing() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put("/first --entity the-first", "text");
    a.await_collected();
    a.put("/second", "text");
    a.stop();
    change(&a.directory.join("views/0.jnl"), |bytes| {
        let name = last_position(bytes, b"the-first");
        bytes[name] ^= 1;
    });
    a.start();
    assert!(a.log().contains("all of it could be copied"));
    assert_eq!(a.get("/first --entity the-first"), "text");
}

#[test]
#[ignore = "slow: it starts a node some eighty times"]
fn a_node_that_is_killed_at_any_sync_of_its_first_start_starts_again() {
    skip_unless!(is_root() && has_tools("strace"));
    let cluster = configured("");
    let node = cluster.place("a", 0);
    node.ok(&format!("init {}", node.enrolment_flags()));
    // This file is written once both stores are open.
    let has_opened = || node.directory.join("backend").exists();
    for sync in 1.. {
        let mut strace = Command::new("strace");
        strace.args(["-f", "-o", "/dev/null", "-e", "trace=fsync", "-e"]);
        strace.arg(format!("inject=fsync:signal=KILL:when={sync}"));
        strace.arg(cluster.program()).arg("serve").env("PAWL_DIR", &node.directory);
        let mut killed = Process(strace.stderr(Stdio::null()).spawn().unwrap());
        eventually("it is killed", || killed.0.try_wait().unwrap().is_some());
        let was_last = has_opened();
        node.start();
        node.kill();
        assert!(!node.directory.join("damaged").exists(), "at sync {sync}");
        if was_last {
            assert!(sync > 10);
            return;
        }
        cluster.sh("rm -r a/replicas a/views a/backend");
    }
}
