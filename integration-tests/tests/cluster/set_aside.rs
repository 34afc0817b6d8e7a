//! The versions that a name has too many of are set aside, and never dropped.

use std::{collections::BTreeSet, fs};

use pawl_integration_tests::cluster::{Cluster, Node, can_mount};

use crate::cluster;

const ROUNDS: usize = 6;

/// Has `a` and `b` each `save` a new text in each of several partitions. Returns the texts that no later save has replaced.
fn flap(cluster: &Cluster, save: impl Fn(&Node, &str)) -> BTreeSet<String> {
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/d/f", "base");
    let mut unreplaced = BTreeSet::new();
    for round in 0..ROUNDS {
        a.ok("sync data");
        unreplaced.remove(&a.get("/d/f"));
        a.pause("b");
        for node in [a, b] {
            // Long enough to have chunks.
            let text = format!("{} {round} {}", node.name, "x".repeat(5000));
            save(node, &text);
            unreplaced.insert(text);
        }
        a.resume("b");
    }
    a.ok("sync data");
    unreplaced
}

/// The node and the text of each version that `conflicts show` has.
fn versions(node: &Node) -> Vec<(String, String)> {
    let shown = node.json("conflicts show data:/d/f");
    let each = |it: &serde_json::Value| {
        (it["node"].as_str().unwrap().to_owned(), node.get(it["path"].as_str().unwrap()))
    };
    shown["versions"].as_array().unwrap().iter().map(each).collect()
}

#[test]
fn every_version_that_nobody_has_replaced_is_kept() {
    let in_place = |node: &Node, text: &str| node.put("/d/f", text);
    let by_rename = |node: &Node, text: &str| {
        node.put(&format!("/{}", node.name), text);
        node.ok(&format!("mv data:/{} data:/d/f", node.name));
    };
    for save in [&in_place as &dyn Fn(&Node, &str), &by_rename] {
        let cluster = cluster("a,b,client", "a,b");
        let unreplaced = flap(&cluster, save);
        assert_eq!(unreplaced.len(), ROUNDS + 1);
        for node in cluster.nodes(["a", "b", "client"]) {
            let versions = versions(node);
            assert!(versions.iter().all(|(author, text)| text.starts_with(author)));
            assert!(BTreeSet::from_iter(versions.into_iter().map(|(_, text)| text)) == unreplaced);
            let names = node.ls("/d");
            assert!(names.len() <= 5 && names.iter().all(|it| it == "f" || it.starts_with('.')));
            assert!(node.ok("conflicts list data").starts_with("/d/f\t"));
        }
    }
}

#[test]
fn a_resolution_covers_the_versions_that_are_set_aside() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, client] = cluster.nodes(["a", "client"]);
    let is_resolved_as = |text: &str| {
        assert_eq!((client.ls("/d"), client.get("/d/f")), (vec!["f".to_owned()], text.to_owned()));
        assert_eq!(client.ok("conflicts list data"), "");
    };
    flap(&cluster, |node, text| node.put("/d/f", text));
    fs::write(cluster.path("merged"), "merged").unwrap();
    client.ok("conflicts resolve data:/d/f --with merged");
    is_resolved_as("merged");

    // Versions that are set aside outlive their name, and a resolution can give it to one of them.
    client.ok("sync data");
    flap(&cluster, |node, text| node.put("/d/f", text));
    for name in a.ls("/d").iter().filter(|name| *name != ".pawl-conflicts") {
        a.ok(&format!("rm data:/d/{name}"));
    }
    a.ok("sync data");
    assert_eq!(a.metric("pawl_conflicts"), 1.0);
    let (node, text) = versions(client).remove(0);
    client.run("conflicts resolve data:/d/f --keep client").fails(1, "no version");
    client.ok(&format!("conflicts resolve data:/d/f --keep {node}"));
    is_resolved_as(&text);
}

#[test]
fn old_descriptors_that_are_written_in_turn_all_keep_their_versions_and_their_mode() {
    let Some(cluster) = can_mount().then(|| cluster("a,b", "a,b")) else { return };
    cluster.nodes(["a", "b"]).iter().for_each(|node| drop(node.mount("")));
    let found = cluster.sh("export PAWL_DIR=b; mkdir -m 750 mnt/a/d
        for fd in 3 4 5 6; do echo version $fd > mnt/a/d/f; chmod 600 mnt/a/d/f; pawl sync data; eval \"exec $fd<> mnt/b/d/f\"; done
        for fd in 3 4 5 6; do echo written $fd >&$fd; eval \"exec $fd>&-\"; done
        pawl sync data; cd mnt/b/d
        find . -type f -exec cat {} + | sort; find . -type f -printf '%m\\n' | sort -u; stat -c %a .pawl-conflicts");
    assert_eq!(found, "written 3\nwritten 4\nwritten 5\nwritten 6\n600\n750");
}
