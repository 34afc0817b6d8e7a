//! Stored bits that flip.

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{Node, Noise, eventually};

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
            let file = fs::File::options().write(true).open(path).unwrap();
            file.write_all_at(&[bytes[0] ^ 6], at as u64).ok()
        });
    assert!(flipped.count() > 0);
}

#[test]
fn a_damaged_chunk_is_never_served_and_is_repaired_from_a_peer() {
    let cluster = cluster("a,b", "a,b");
    let ([a, b], bytes) = (cluster.nodes(["a", "b"]), Noise::bytes(1, 10 << 20));
    a.try_put("/directory/f --copies all", &bytes[..]).ok();
    a.pause("b");
    flip(a, "chunks", &bytes[9 << 20..][..16]);
    assert_eq!(a.run("get data:/directory/f copy --replica a --wait 0s").code, Some(75));
    assert!(a.try_get("/directory/f").stdout == bytes);
    a.assert_damaged("/directory/f");
    a.await_problem("1 files of data are damaged");

    a.resume("b");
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
    a.put_noise("/f --copies all", 1, 16 << 20);
    let start = Instant::now();
    files(&a.directory.join("chunks")).iter().for_each(|pack| fs::write(pack, "").unwrap());
    eventually("it is all back", || a.chunk_bytes() >= 16 << 20);
    assert!(start.elapsed() > Duration::from_secs(2) && a.metric("pawl_scrub_errors_total") > 50.0);
    a.ok("check data");
    b.kill();
    a.assert_noise("/f", 1, 16 << 20);
}

#[test]
fn a_damaged_journal_is_set_aside_and_what_it_has_lost_comes_from_a_peer() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    for path in ["/first", "/second", "/third"] {
        a.put(&format!("{path} --copies all"), &format!("the text of {path}"));
    }
    [a, b].iter().for_each(|node| node.stop());
    flip(a, "replicas", b"the text of /second");
    a.start();
    a.await_problem("metadata was set aside");
    a.try_get("/third --wait 200ms").fails(75, "new enough");
    b.start();
    a.await_text("/third", "the text of /third");
    a.ok("check data");
    a.erase(&["damaged"]);
    a.await_metric("pawl_problems", 0.0);
}

#[test]
fn a_damaged_table_is_never_served_and_its_replica_is_rebuilt_with_its_unsent_writes() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.ok("volume create other --on a");
    a.feed("put - other:/f", &b"only here"[..]).ok();
    // Enough for several tables, and then to have the oldest leave the cache.
    a.put_tree((0..2500).map(|n| (n.to_string(), Noise::bytes(n, 4000))));
    a.ok("sync data");
    a.await_collected();
    a.pause("b");
    a.put_noise("/unsent", 1, 100_000);
    a.stop();
    flip(a, "replicas/keyspaces", &Noise::bytes(7, 4000)[100..116]);
    a.start();
    let first = a.try_get("/tree/7 --wait 0s");
    assert!(first.code != Some(0) || first.stdout == Noise::bytes(7, 4000));
    a.run("check data");
    a.await_problem("metadata was set aside");
    a.resume("b");
    a.await_in_step();
    a.ok("check data");
    b.kill();
    a.assert_noise("/tree/7", 7, 4000);
    a.assert_noise("/unsent", 1, 100_000);
    assert_eq!(a.ok("get other:/f -"), "only here");
}

#[test]
fn a_store_whose_list_of_tables_is_lost_is_set_aside_whole() {
    let cluster = cluster("a,b", "a,b");
    let a = &cluster["a"];
    a.ok("volume create other --on a");
    a.feed("put - other:/f", &b"only here"[..]).ok();
    // Enough for a table.
    a.put_tree((0..1500).map(|n| (n.to_string(), Noise::bytes(n, 4000))));
    a.ok("sync data");
    a.stop();
    // Each manifest has this.
    flip(a, "replicas/keyspaces/1", b"level_count");
    a.start();
    a.await_problem("metadata was set aside");
    a.await_in_step();
    a.assert_noise("/tree/7 --replica a", 7, 4000);
    let check = a.run("check other");
    assert!(check.code == Some(1) && check.stderr.contains("restore a backup"), "{check:?}");
    let has_it = |path| fs::read(path).unwrap().windows(9).any(|bytes| bytes == b"only here");
    assert!(files(&a.directory.join("damaged")).into_iter().any(has_it));
}

#[test]
fn a_node_whose_views_are_damaged_does_not_start_without_a_word() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put_each(&["/first --entity the-first", "/second", "/third"], "text");
    a.await_collected();
    a.put("/fourth", "text");
    a.stop();
    flip(a, "views", b"the-first");
    a.run("serve").fails(1, "Move it aside");
    a.erase(&["views"]);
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
    a.assert_damaged("/second");
    assert_eq!([a.get("/first"), a.get("/third")], ["the text of /first", "the text of /third"]);
    assert_ne!(a.try_get("/second --wait 0s").code, Some(0));
}
