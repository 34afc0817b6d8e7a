//! What goes in comes out.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{PermissionsExt, symlink},
        net::UnixListener,
    },
    path::Path,
    time::{Duration, SystemTime},
};

use pawl_integration_tests::cluster::{Noise, assert_same_tree, available, report, write_tree};

use crate::{cluster, configured};

#[test]
fn a_real_tree_goes_in_through_a_client_and_out_of_each_replica_alone() {
    let source = Path::new("/usr/include");
    skip_unless!(available("/usr/include", source.is_dir()));
    let cluster = cluster("a,b,c,client", "a,b,c");
    cluster["client"].ok("put -r /usr/include data:/include");
    cluster["client"].ok("sync data --timeout 2m");

    let replicas = cluster.nodes(["a", "b", "c"]);
    replicas.iter().for_each(|replica| replica.kill());
    for replica in replicas {
        replica.start();
        cluster["client"].ok(&format!("get -r data:/include from-{}", replica.name));
        let count = assert_same_tree(source, &cluster.path(&format!("from-{}", replica.name)));
        report(format_args!("{count} files, links and directories from {} alone", replica.name));
        replica.stop();
    }
}

#[test]
fn awkward_names_modes_times_and_links_survive() {
    let cluster = cluster("a,b", "a");
    let source = cluster.path("source");
    let names: [&[u8]; 7] = [
        b"not utf-8 \xff\xfe",
        "caf\u{e9}".as_bytes(),
        "cafe\u{301}".as_bytes(),
        b"line\nbreak",
        b"-dash:colon",
        b".x.conflict-a-00000000",
        &[b'n'; 255],
    ];
    let sizes = [0, 1, 4096, 4097, 32 << 10, 512 << 10, 3 << 20];
    let files = names
        .iter()
        .zip(sizes)
        .map(|(name, size)| (OsStr::from_bytes(name), Noise::bytes(size as u64, size)));
    write_tree(&source.join("locked"), files);
    fs::create_dir(source.join("empty")).unwrap();
    symlink("/nowhere", source.join("dangling")).unwrap();
    symlink("locked", source.join("to-directory")).unwrap();
    let old = File::create(source.join("from-1960")).unwrap();
    old.set_modified(SystemTime::UNIX_EPOCH - Duration::new(315_000_000, 7)).unwrap();
    old.set_permissions(Permissions::from_mode(0o400)).unwrap();
    fs::set_permissions(source.join("locked"), Permissions::from_mode(0o1555)).unwrap();

    // The second round lands on the first, on both sides.
    for _ in 0..2 {
        cluster["b"].ok("put -r source data:/deep/er");
        cluster["a"].ok("get -r data:/deep/er copy");
        assert_eq!(assert_same_tree(&source, &cluster.path("copy")), 13);
    }
    assert_eq!(cluster["a"].ok("conflicts list data"), "");
    assert!(cluster["a"].ls("/deep/er/locked").contains(&r"line\nbreak".to_owned()));
    for locked in [source.join("locked"), cluster.path("copy/locked")] {
        fs::set_permissions(locked, Permissions::from_mode(0o755)).unwrap();
    }
}

#[test]
fn what_cannot_be_copied_is_named_and_the_rest_is_copied() {
    let cluster = cluster("a", "a");
    write_tree(&cluster.path("source"), [("file", b"text".to_vec())]);
    let _socket = UnixListener::bind(cluster.path("source/socket")).unwrap();
    cluster["a"].run("put -r source data:/d").fails(1, "source/socket\" is not a file");
    assert_eq!(cluster["a"].ls("/d"), ["file"]);
}

#[test]
fn a_copy_never_follows_a_link_out_of_its_destination() {
    let cluster = cluster("a", "a");
    cluster["a"].put("/d/sub/file", "text");
    fs::create_dir_all(cluster.path("copy")).unwrap();
    fs::create_dir(cluster.path("outside")).unwrap();
    symlink("../outside", cluster.path("copy/sub")).unwrap();
    cluster["a"].run("get -r data:/d copy").fails(1, "copy/sub");
    assert_eq!(fs::read_dir(cluster.path("outside")).unwrap().count(), 0);
}

#[test]
fn memory_backends_serve_and_refill_from_a_peer() {
    let cluster =
        configured("[storage]\nmetadata = \"memory\"\nchunks = \"memory\"").with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put_noise("/big --copies all", 1, 1 << 20);
    for (node, peer) in [(b, a), (a, b)] {
        node.kill_and_restart();
        peer.ok("sync data");
        peer.assert_noise(&format!("/big --replica {}", node.name), 1, 1 << 20);
        assert!(
            !node.directory.join("replicas").exists() && !node.directory.join("chunks").exists()
        );
    }
}
