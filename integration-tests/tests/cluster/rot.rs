//! Stored bits that flip.

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{Node, Noise, disk_usage, eventually, write_tree};

use crate::{cluster, configured};

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Flips two bits, which cannot be corrected, in each file under `part` of the node's directory that has `bytes`, where it last has them.
fn flip(node: &Node, part: &str, bytes: &[u8]) {
    let flipped = files(&node.directory.join(part))
        .into_iter()
        .filter(|path| !path.ends_with("ballast"))
        .filter_map(|path| {
            let at =
                fs::read(&path).ok()?.windows(bytes.len()).rposition(|window| window == bytes)?;
            fs::File::options()
                .write(true)
                .open(path)
                .unwrap()
                .write_all_at(&[bytes[0] ^ 6], at as u64)
                .ok()
        });
    assert!(flipped.count() > 0);
}

#[test]
fn a_damaged_chunk_is_never_served_and_is_repaired_from_a_peer() {
    let cluster = cluster("a,b", "a,b");
    let ([a, b], bytes) = (cluster.nodes(["a", "b"]), Noise::bytes(1, 10 << 20));
    a.feed("put - data:/directory/f --copies all", &bytes[..]).ok();
    a.ok("peer pause b");
    flip(a, "chunks", &bytes[9 << 20..][..16]);
    assert_eq!(a.run("get data:/directory/f copy --replica a --wait 0s").code, Some(75));
    assert!(a.try_get("/directory/f").stdout == bytes);
    let check = a.run("check data");
    assert!(
        check.code == Some(1)
            && String::from_utf8_lossy(&check.stdout).contains("Damaged on a: data:/directory/f"),
        "{check:?}"
    );
    a.await_problem("1 files of data are damaged");

    a.ok("peer resume b");
    b.ok("check data");
    assert_eq!((a.metric("pawl_scrub_repairs_total"), a.metric("pawl_problems")), (1.0, 0.0));

    // A read alone has it repaired too.
    flip(a, "chunks", &bytes[..16]);
    assert!(a.try_get("/directory/f").stdout == bytes);
    a.await_metric("pawl_scrub_repairs_total", 2.0);
    b.kill();
    assert!(a.try_get("/directory/f").stdout == bytes);
    assert_eq!(a.run("check data").code, Some(75));
}

#[test]
fn the_scrub_repairs_a_lost_pack_unasked_and_at_its_pace() {
    let cluster =
        configured("[storage]\nscrub_interval = \"1s\"\nscrub_rate = \"4MiB\"").with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.feed("put - data:/f --copies all", Noise::stream(1, 16 << 20)).ok();
    let start = Instant::now();
    files(&a.directory.join("chunks")).iter().for_each(|pack| fs::write(pack, "").unwrap());
    eventually("it is all back", || disk_usage(&a.directory.join("chunks")) >= 16 << 20);
    assert!(start.elapsed() > Duration::from_secs(2) && a.metric("pawl_scrub_errors_total") > 50.0);
    a.ok("check data");
    b.kill();
    assert!(a.try_get("/f").stdout == Noise::bytes(1, 16 << 20));
}

#[test]
fn a_damaged_journal_is_set_aside_and_what_it_has_lost_comes_from_a_peer() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    ["/first", "/second", "/third"]
        .iter()
        .for_each(|path| a.put(&format!("{path} --copies all"), &format!("the text of {path}")));
    [a, b].iter().for_each(|node| node.stop());
    flip(a, "replicas", b"the text of /second");
    a.start();
    a.await_problem("metadata was set aside");
    a.try_get("/third --wait 200ms").fails(75, "new enough");
    b.start();
    a.await_text("/third", "the text of /third");
    a.ok("check data");
    fs::remove_dir_all(a.directory.join("damaged")).unwrap();
    a.await_metric("pawl_problems", 0.0);
}

#[test]
fn a_damaged_table_is_never_served_and_its_replica_is_rebuilt_with_its_unsent_writes() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.ok("volume create other --on a");
    a.feed("put - other:/f", &b"only here"[..]).ok();
    // Enough for several tables, and then to have the oldest leave the cache.
    write_tree(&cluster.path("tree"), (0..2500).map(|n| (n.to_string(), Noise::bytes(n, 4000))));
    a.ok("put -r tree data:/tree");
    a.ok("sync data");
    a.await_collected();
    a.ok("peer pause b");
    a.feed("put - data:/unsent", Noise::stream(1, 100_000)).ok();
    a.stop();
    flip(a, "replicas/keyspaces", &Noise::bytes(7, 4000)[100..116]);
    a.start();
    let first = a.try_get("/tree/7 --wait 0s");
    assert!(first.code != Some(0) || first.stdout == Noise::bytes(7, 4000));
    a.run("check data");
    a.await_problem("metadata was set aside");
    a.ok("peer resume b");
    eventually("it has refilled", || a.run("sync data").code == Some(0));
    a.ok("check data");
    b.kill();
    assert!(
        a.try_get("/tree/7").stdout == Noise::bytes(7, 4000)
            && a.try_get("/unsent").stdout == Noise::bytes(1, 100_000)
    );
    assert_eq!(a.ok("get other:/f -"), "only here");
}

#[test]
fn a_store_whose_list_of_tables_is_lost_is_set_aside_whole() {
    let cluster = cluster("a,b", "a,b");
    let a = &cluster["a"];
    a.ok("volume create other --on a");
    a.feed("put - other:/f", &b"only here"[..]).ok();
    // Enough for a table.
    write_tree(&cluster.path("tree"), (0..1500).map(|n| (n.to_string(), Noise::bytes(n, 4000))));
    a.ok("put -r tree data:/tree");
    a.ok("sync data");
    a.stop();
    // Each manifest has this.
    flip(a, "replicas/keyspaces/1", b"level_count");
    a.start();
    a.await_problem("metadata was set aside");
    eventually("it has refilled", || a.run("sync data").code == Some(0));
    assert!(a.try_get("/tree/7 --replica a").stdout == Noise::bytes(7, 4000));
    let check = a.run("check other");
    assert!(check.code == Some(1) && check.stderr.contains("restore a backup"), "{check:?}");
    let has_it = |path| fs::read(path).unwrap().windows(9).any(|bytes| bytes == b"only here");
    assert!(files(&a.directory.join("damaged")).into_iter().any(has_it));
}

#[test]
fn a_node_whose_views_are_damaged_does_not_start_without_a_word() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    ["/first --entity the-first", "/second", "/third"].iter().for_each(|path| a.put(path, "text"));
    a.await_collected();
    a.put("/fourth", "text");
    a.stop();
    flip(a, "views", b"the-first");
    a.run("serve").fails(1, "Move it aside");
    fs::remove_dir_all(a.directory.join("views")).unwrap();
    a.start();
    assert_eq!(a.get("/third"), "text");
}

#[test]
fn a_sole_replica_that_has_lost_a_commit_says_so_and_keeps_the_later_ones() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    ["/first", "/second", "/third"]
        .iter()
        .for_each(|path| a.put(path, &format!("the text of {path}")));
    a.stop();
    flip(a, "replicas", b"the text of /second");
    a.start();
    a.await_problem("its last writes may be only in");
    let check = a.run("check data");
    let report = String::from_utf8_lossy(&check.stdout);
    assert!(check.code == Some(1) && report.contains("Damaged on a: data:/second"), "{check:?}");
    assert_eq!([a.get("/first"), a.get("/third")], ["the text of /first", "the text of /third"]);
    assert_ne!(a.try_get("/second --wait 0s").code, Some(0));
}
