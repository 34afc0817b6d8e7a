//! Commands that must not destroy unasked, misread an argument, or make a copy larger than its original.

use std::{fs, os::unix::fs::MetadataExt};

use pawl_integration_tests::cluster::{Noise, has_tools};
use pawl_storage::model::VolumeId;

use crate::cluster;

#[test]
fn a_node_is_removed_only_with_a_yes() {
    let mut cluster = cluster("a", "a");
    cluster.add("b", "--advertise none");
    let a = &cluster["a"];
    let nodes = || a.json_list("node list").len();
    a.run("node remove b").fails(2, "add --yes");
    a.feed("node remove b --force", &b"y\n"[..]).fails(2, "add --yes");
    assert_eq!(nodes(), 2);
    if has_tools("script") {
        let answer = |answer: &str| {
            let script =
                format!("echo {answer} | script -qec 'pawl --dir a node remove b' /dev/null");
            cluster.try_sh(&script).code
        };
        assert_eq!((answer("n"), nodes()), (Some(1), 2));
        assert_eq!((answer("y"), nodes()), (Some(0), 1));
    }
}

#[test]
fn a_dash_is_not_taken_for_a_directory() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    let init = format!("--dir - init {}", cluster.next_place("b").enrolment_flags());
    for command in
        ["backup create -", "backup restore -", "mount data -", "unmount -", "manpages -", &init]
    {
        a.run(command).fails(2, "write ./- for one of that name");
    }
    a.run("get -r data:/ -").fails(1, "is a directory");
    assert!(!cluster.path("-").exists());
    a.ok("backup create ./-");
}

#[test]
fn a_path_that_has_come_out_empty_does_not_remove_the_whole_volume() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put("/d/f", "text");
    for root in ["data", "data:", "data:/"] {
        a.run(&format!("rm -r {root}")).fails(1, "");
    }
    assert_eq!(a.get("/d/f"), "text");
}

#[test]
fn get_keeps_holes() {
    let cluster = cluster("a", "a");
    let zeros = |len| vec![0; len];
    let bytes = [
        zeros(5_000_001),
        Noise::bytes(1, 10_000),
        zeros(300_000),
        Noise::bytes(2, 3),
        zeros(20 << 20),
    ]
    .concat();
    cluster["a"].try_put("/d/disk", &bytes[..]).ok();
    cluster["a"].ok("get data:/d/disk disk");
    cluster["a"].ok("get -r data:/d tree");
    for copy in ["disk", "tree/disk"].map(|name| cluster.path(name)) {
        assert!(fs::read(&copy).unwrap() == bytes);
        assert!(fs::metadata(&copy).unwrap().blocks() * 512 <= 256 << 10);
    }
}

#[test]
fn a_listing_that_leaves_out_a_volume_fails() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.stop();
    let chunks = format!("a/chunks/{}", VolumeId::of(&"data".parse().unwrap()));
    cluster.sh(&format!("rm -r {chunks}; touch {chunks}"));
    a.start();
    a.await_problem("cannot open data");
    for command in ["volume list", "view list", "view list data", "txn list"] {
        a.run(command).fails(1, "leaves out data");
    }
}
