//! Undo.

use std::fs;

use pawl_integration_tests::cluster::{
    Node, Noise, assert_same_tree, can_mount, eventually, has_tools, write_tree,
};

use crate::{cluster, configured};

fn now() -> String {
    format!("@{}", std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64())
}

fn await_history_within(node: &Node, bytes: u64) {
    eventually("the history fits", || {
        node.json("status")["volumes"][0]["local"]["history_bytes"].as_u64().unwrap() <= bytes
    });
}

/// Each as `NODE SIZE`, with its time.
fn versions(node: &Node, path: &str) -> (Vec<String>, Vec<String>) {
    let all = node.json_list(&format!("history data:{path}"));
    let text = |it: &serde_json::Value| it.as_str().unwrap().to_owned();
    all.iter()
        .map(|it| (format!("{} {}", text(&it["node"]), it["size"]), text(&it["time"])))
        .unzip()
}

#[test]
fn each_version_of_a_path_is_listed_and_comes_back_as_a_new_write() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    let before = now();
    a.put_noise("/d/f --copies all", 1, 300_000);
    b.put("/d/f --copies all", "two");
    a.put("/draft", "three");
    a.ok("mv data:/draft data:/d/f --copies all");
    b.ok("rm -r data:/d --copies all");
    let (listed, times) = versions(client, "/d/f");
    assert_eq!(listed, ["a 300000", "b 3", "a 5", "b null"]);

    client.ok(&format!("restore data:/d/f --at {} --copies all", times[0]));
    b.assert_noise("/d/f", 1, 300_000);
    a.ok(&format!("restore data:/d/f --at {}", times[2]));
    assert_eq!((a.get("/d/f"), versions(a, "/d/f").0.len()), ("three".to_owned(), 6));
    for time in [&before, &times[3]] {
        a.run(&format!("restore data:/d/f --at {time}")).fails(1, "did not exist at that time");
    }
    a.run("restore data:/d/f --at noon").fails(2, "expected a time");
    a.run("history data:/never").fails(1, "does not exist");
}

#[test]
fn one_restore_brings_back_a_tree_that_every_replica_has_deleted() {
    skip_unless!(can_mount() && has_tools("getfattr rsync"));
    let cluster = configured("[storage]\nsweep_interval = \"200ms\"").with("a,b,c", "a,b,c");
    let nodes @ [a, b, c] = cluster.nodes(["a", "b", "c"]);
    let path = |n: u64| format!("{}/{n}", ["wide", "d/e"][usize::from(n < 20)]);
    let files = (0..320).map(|n| (path(n), Noise::bytes(n, 7000 * (n as usize % 3))));
    write_tree(&cluster.path("tree"), files);
    [a, c].iter().for_each(|node| drop(node.mount("")));
    cluster.sh("cd tree; ln -s d/e link; ln d/e/1 hard; mkfifo pipe; mkdir -m 700 empty; chmod 600 d/e/2; setfattr -n user.tag -v x d d/e/4");
    cluster.sh("cp -a tree mnt/a/tree");
    a.ok("sync data");
    let time = now();
    b.put("/tree/d/e/1", "changed later");
    b.ok("rm -r data:/tree");
    b.ok("sync data");
    nodes.iter().for_each(|node| node.await_collected());
    b.put("/tree/added", "stays");

    c.ok(&format!("restore data:/tree --at {time}"));
    a.ok("sync data");
    assert_eq!(a.get("/tree/added"), "stays");
    let differences =
        cluster.sh("rsync -aHXcni --exclude added tree/ mnt/a/tree | grep -v ' \\./$' || true");
    assert_eq!(differences, "");
    fs::remove_file(cluster.path("tree/pipe")).unwrap();
    assert_same_tree(&cluster.path("tree/d"), &a.mount_point().join("tree/d"));
    assert_same_tree(&cluster.path("tree/wide"), &c.mount_point().join("tree/wide"));
    assert!(c.run(&format!("restore data:/tree --at {time}")).stderr.contains("Restored 0 files"));
}

#[test]
fn the_history_is_bounded_by_size_and_by_age() {
    let cluster = configured("[storage]\nsweep_interval = \"200ms\"\nhistory_size = \"2500KiB\"")
        .with("a", "a");
    let (a, used) = (&cluster["a"], || cluster["a"].chunk_bytes() >> 20);
    a.put_noise("/f", 0, 1 << 20);
    let first = now();
    (1..6).for_each(|seed| a.put_noise("/f", seed, 1 << 20));
    eventually("two old versions are left", || used() == 3);
    a.run(&format!("restore data:/f --at {first}")).fails(1, "reaches back only to");
    assert_eq!(versions(a, "/f").0.len(), 3);

    a.stop();
    a.start_configured("history_age = \"1s\"");
    eventually("none is", || used() == 1);
    assert_eq!((versions(a, "/f").0.len(), a.metric("pawl_history_bytes")), (1, 0.0));
}

#[test]
fn a_restore_spares_what_has_taken_a_name_and_says_what_it_has_left_out() {
    skip_unless!(can_mount());
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.mount("");
    a.put_each(&["/r/linked", "/r/file", "/r/directory/f", "/r/e/plain"], "then");
    a.put("/outside", "now");
    let time = now();
    cluster.sh("cd mnt/a/r; rm -r *; ln ../outside linked; mkdir file; ln -s e directory");
    a.run(&format!("restore data:/r --at {time}")).fails(1, "but 2 name(s)");
    let texts = ["/r/linked", "/r/e/plain", "/outside"].map(|it| a.get(it));
    assert_eq!(texts, ["then", "then", "now"]);
}

#[test]
fn a_replica_that_has_come_later_restores_from_another_or_says_that_it_cannot() {
    let cluster = cluster("a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/f", "one");
    let time = now();
    a.put("/f", "two");
    a.await_collected();
    a.ok("volume add-replica data b");
    b.ok("sync data");
    b.run(&format!("restore data:/f --at {time} --replica b")).fails(1, "reaches back only to");
    b.ok(&format!("restore data:/f --at {time}"));
    assert_eq!(b.get("/f"), "one");
}

#[test]
fn a_restore_leaves_a_later_link_to_the_file_alone() {
    let Some(cluster) = can_mount().then(|| cluster("a", "a")) else { return };
    let a = &cluster["a"];
    let mount = a.mount("");
    a.put("/tree/f", "first");
    let then = now();
    fs::write(mount.join("tree/f"), "second").unwrap();
    fs::hard_link(mount.join("tree/f"), mount.join("snapshot")).unwrap();
    a.ok("sync data");
    a.ok(&format!("restore data:/tree --at {then}"));
    assert_eq!([a.get("/tree/f"), a.get("/snapshot")], ["first", "second"]);
}

#[test]
fn the_loser_of_a_conflict_comes_back_by_its_time_by_its_name_and_with_its_tree() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/d/f --copies all", "base");
    a.pause("b");
    [a, b].iter().for_each(|node| node.put("/d/f", &format!("from {}", node.name)));
    a.resume_and_sync("b");
    let (names, then) = (a.ls("/d"), now());
    let loser = format!("/d/{}", names[0]);
    let texts = [a.get(&loser), a.get("/d/f")];

    a.ok(&format!("rm data:{loser}"));
    assert_eq!(versions(a, &loser).0.len(), 1);
    a.ok(&format!("restore data:{loser} --at {then}"));
    assert_eq!([a.get(&loser), a.get("/d/f")], texts);

    a.ok("rm -r data:/d");
    a.ok(&format!("restore data:/d --at {then}"));
    assert_eq!((a.ls("/d"), [a.get(&loser), a.get("/d/f")]), (names, texts));

    let (listed, times) = versions(a, "/d/f");
    for (version, time) in listed.iter().zip(times).skip(1).take(2) {
        a.ok(&format!("restore data:/d/f --at {time}"));
        assert_eq!(a.get("/d/f"), format!("from {}", &version[..1]));
    }
}

#[test]
fn a_removal_that_is_larger_than_the_history_is_restored_in_part_and_the_rest_is_named() {
    let cluster =
        configured("[storage]\nsweep_interval = \"200ms\"\nhistory_size = \"1MiB\"").with("a", "a");
    let a = &cluster["a"];
    let file = |n: u64| (format!("{}/{n}", n % 2), Noise::bytes(n, 100_000));
    a.put_tree((0..30).map(file));
    let then = now();
    a.ok("rm -r data:/tree");
    // Until they are collected, the tombstones have the bodies too.
    a.await_collected();
    await_history_within(a, 1 << 20);

    let restore = a.run(&format!("restore data:/tree --at {then}"));
    let mut kept = 0;
    for (path, bytes) in (0..30).map(file) {
        let is_named = restore.stderr.contains(&format!("history: data:/tree/{path}\n"));
        assert_ne!(a.try_get(&format!("/tree/{path}")).stdout == bytes, is_named, "{path}");
        kept += usize::from(!is_named);
    }
    assert!((8..=10).contains(&kept), "{kept}");
    restore.fails(1, &format!("no longer has the bytes of {} file", 30 - kept));
}

#[test]
fn a_restore_from_a_history_that_has_forgotten_names_says_so_and_brings_back_nothing_wrong() {
    let cluster = configured("[storage]\nsweep_interval = \"200ms\"\nhistory_size = \"16KiB\"")
        .with("a", "a");
    let a = &cluster["a"];
    write_tree(&cluster.path("tree"), (0..60).map(|n| (n.to_string(), b"then".to_vec())));
    a.ok("put -r tree data:/tree/many");
    a.put("/tree/~changed", "then");
    let then = now();
    a.put("/tree/~changed", "later");
    // So the history forgets that overwrite, and still has the file's removal.
    a.ok("rm -r data:/tree/many");
    a.ok("rm -r data:/tree");
    a.await_collected();
    await_history_within(a, 16 << 10);

    let restore = a.run(&format!("restore data:/tree --at {then}"));
    assert!(restore.stderr.contains("history: data:/tree/~changed"), "{}", restore.stderr);
    restore.fails(1, "may be missing");
    let names = a.ls("/tree/many");
    assert_eq!(a.ls("/tree"), ["many"]);
    let is_right = |name: &String| a.get(&format!("/tree/many/{name}")) == "then";
    assert!(!names.is_empty() && names.iter().all(is_right));
}
