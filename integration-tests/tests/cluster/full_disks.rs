//! Disks that are full or nearly so, and the memory that filling a new replica takes.

use std::{
    fs,
    io::{self, ErrorKind},
    path::Path,
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Noise, can_mount, disk_usage, eventually, has_tools, is_root, report,
};

use crate::{QUICK_SWEEPS, cluster, configured};

const MIB: u64 = 1 << 20;

/// Running `nodes` with a replica each and default settings, of which `a` has a disk of `mebibytes`.
fn with_small_disk(nodes: &str, mebibytes: usize) -> Option<Cluster> {
    (can_mount() && is_root()).then(|| configured("").with_disk("a", mebibytes).with(nodes, nodes))
}

/// Writes files of `len` bytes until the disk is full, and returns how many of them are whole.
fn fill(mount: &Path, len: usize) -> u64 {
    let write = |number: u64| fs::write(mount.join(number.to_string()), Noise::bytes(number, len));
    let (count, error) = (0..).find_map(|number| Some((number, write(number).err()?))).unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    report(format_args!("{count} files of {len} bytes fit"));
    count
}

fn remove_all(mount: &Path, count: u64) -> io::Result<()> {
    (0..count).try_for_each(|number| fs::remove_file(mount.join(number.to_string())))
}

fn assert_has_not_failed(node: &Node) {
    assert!(!node.log().contains("ERROR"));
}

#[test]
fn a_disk_that_is_full_of_small_files_deletes_them_all_and_takes_new_ones() {
    let Some(cluster) = with_small_disk("a", 32) else { return };
    let (a, mount) = (&cluster["a"], cluster["a"].mount(""));
    let count = fill(&mount, 4000);
    assert!(count * 4000 > 6 * MIB);
    remove_all(&mount, count).unwrap();
    eventually("there is room", || fs::write(mount.join("new"), Noise::bytes(0, 10 << 20)).is_ok());
    assert_has_not_failed(a);
}

#[test]
fn a_full_disk_deletes_every_file_while_another_replica_holds_back_collection() {
    let Some(cluster) = with_small_disk("a,b", 20) else { return };
    let ([a, b], mount) = (cluster.nodes(["a", "b"]), cluster["a"].mount(""));
    b.stop();
    let count = fill(&mount, 0);
    remove_all(&mount, count).unwrap();
    b.start();
    a.await_in_step();
    assert!(b.ls("/").len() <= 1);
    assert_has_not_failed(a);
}

#[test]
fn small_files_are_deleted_after_another_program_has_taken_all_the_room() {
    let Some(cluster) = with_small_disk("a", 512) else { return };
    let (a, mount) = (&cluster["a"], cluster["a"].mount(""));
    for number in 0..4000 {
        fs::write(mount.join(number.to_string()), Noise::bytes(number, 4000)).unwrap();
    }
    cluster.sh("fallocate -l 370M a/other");
    let ballast = a.directory.join("replicas/ballast");
    eventually("the ballast has grown", || disk_usage(&ballast) > 16 * MIB);
    cluster.sh("! cat /dev/zero > a/filler 2> /dev/null");
    remove_all(&mount, 4000).unwrap();
    eventually("the space is back", || {
        disk_usage(&a.directory.join("replicas/keyspaces")) < 2 * MIB
    });
    assert_has_not_failed(a);
}

#[test]
fn a_file_that_is_overwritten_again_and_again_never_fills_the_disk() {
    let Some(cluster) = with_small_disk("a", 128) else { return };
    let (a, mount) = (&cluster["a"], cluster["a"].mount(""));
    for round in 0..20 {
        fs::write(mount.join("f"), Noise::bytes(round, 8 << 20)).unwrap();
    }
    for round in 20..40 {
        a.put_noise("/f", round, 8 * MIB);
    }
    a.assert_noise("/f", 39, 8 << 20);
}

#[test]
fn deleting_frees_all_space_on_a_file_system_with_large_blocks() {
    skip_unless!(is_root() && has_tools("mkfs.xfs"));
    let cluster = configured(QUICK_SWEEPS);
    cluster
        .sh("truncate -s 4G disk; mkfs.xfs -q -b size=65536 disk; mkdir a; mount -o loop disk a");
    let cluster = cluster.with("a", "a");
    let a = &cluster["a"];
    a.put_tree((0..400).map(|it| (it.to_string(), Noise::bytes(it, 20_000))));
    let usage = || a.chunk_bytes();
    assert!(usage() > 7 * MIB);
    a.ok("rm -r data:/tree");
    eventually("the space is back", || usage() < MIB / 4);
}

/// Adds a replica to a volume of `count` files of 4,000 bytes, and returns the most memory that it takes.
fn peak_of_a_new_replica(count: u64) -> u64 {
    let cluster = cluster("a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    let file = |number: u64| (format!("{}/{number}", number / 1000), Noise::bytes(number, 4000));
    a.put_tree((0..count).map(file));
    a.ok("volume add-replica data b");
    a.ok("sync data --timeout 10m");
    b.assert_noise("/tree/7/7000 --replica b", 7000, 4000);
    report(format_args!("{count} files took {} MiB", b.peak_memory() / MIB));
    b.peak_memory()
}

#[test]
#[ignore = "slow: it writes 120,000 files, and copies them to a new replica"]
fn adding_a_replica_to_many_small_files_takes_little_memory() {
    assert!(peak_of_a_new_replica(120_000) < 256 * MIB);
}
