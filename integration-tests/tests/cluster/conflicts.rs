//! Concurrent writes are merged, or both kept.

use std::{collections::BTreeSet, fs, time::UNIX_EPOCH};

use pawl_integration_tests::cluster::{
    Cluster, Node, Noise, assert_same_tree, eventually, faketime, write_tree,
};

use crate::cluster;

/// Runs `apart` while a and b are cut off from each other, then lets them meet.
fn concurrently(cluster: &Cluster, apart: impl FnOnce(&Node, &Node)) {
    let [a, b] = cluster.nodes(["a", "b"]);
    a.sync_and_pause("b");
    apart(a, b);
    a.resume_and_sync("b");
}

fn in_conflict() -> Cluster {
    let cluster = cluster("a,b,client", "a,b");
    cluster["a"].put("/etc/app.conf", "base");
    concurrently(&cluster, |a, b| {
        a.put("/etc/app.conf", "from a");
        b.put("/etc/app.conf", "from b");
    });
    cluster
}

/// The contents of every file in `directory`.
fn contents(node: &Node, directory: &str) -> BTreeSet<String> {
    node.ls(directory).iter().map(|name| node.get(&format!("{directory}/{name}"))).collect()
}

#[test]
fn both_writes_are_kept_under_the_same_names_everywhere() {
    let cluster = in_conflict();
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    let names = a.ls("/etc");
    assert!(names[0].starts_with(".app.conf.conflict-") && names[1] == "app.conf", "{names:?}");
    for node in [a, b, client] {
        assert_eq!(node.ls("/etc"), names);
        assert_eq!(node.get("/etc/app.conf"), a.get("/etc/app.conf"));
        assert_eq!(contents(node, "/etc"), ["from a".to_owned(), "from b".to_owned()].into());
        let listed = node.json("conflicts list data");
        assert_eq!(listed, serde_json::json!([node.json("conflicts show data:/etc/app.conf")]));
        for version in listed[0]["versions"].as_array().unwrap() {
            let (path, author) =
                (version["path"].as_str().unwrap(), version["node"].as_str().unwrap());
            assert_eq!(node.get(path), format!("from {author}"));
        }
    }
    assert_eq!([a.metric("pawl_conflicts"), b.metric("pawl_conflicts")], [1.0, 1.0]);
}

#[test]
fn each_way_of_resolving_leaves_one_file() {
    let cluster = in_conflict();
    let [a, client] = cluster.nodes(["a", "client"]);
    fs::write(cluster.path("merged"), "merged").unwrap();
    client.run("conflicts resolve data:/etc/app.conf --keep client").fails(1, "no version");

    for way in 0..5 {
        let loser = format!("/etc/{}", client.ls("/etc")[0]);
        let (command, expected) = match way {
            0 => ("conflicts resolve data:/etc/app.conf --keep a".to_owned(), "from a".to_owned()),
            1 => ("conflicts resolve data:/etc/app.conf --keep b".to_owned(), "from b".to_owned()),
            2 => (
                "conflicts resolve data:/etc/app.conf --with merged".to_owned(),
                "merged".to_owned(),
            ),
            3 => (format!("rm data:{loser}"), client.get("/etc/app.conf")),
            _ => (format!("mv data:{loser} data:/etc/app.conf"), client.get(&loser)),
        };
        client.ok(&format!("{command} --copies all"));
        assert_eq!((a.ls("/etc").len(), a.get("/etc/app.conf")), (1, expected));
        assert_eq!((a.ok("conflicts list data"), a.metric("pawl_conflicts")), (String::new(), 0.0));
        a.run("conflicts show data:/etc/app.conf").fails(1, "has no conflict");
        concurrently(&cluster, |a, b| {
            a.put("/etc/app.conf", "from a");
            b.put("/etc/app.conf", "from b");
        });
    }
}

#[test]
fn overwriting_or_removing_the_winner_leaves_the_loser() {
    let cluster = in_conflict();
    let a = &cluster["a"];
    let loser = a.ls("/etc").remove(0);
    let text = a.get(&format!("/etc/{loser}"));
    a.put("/etc/app.conf", "newer");
    assert_eq!(contents(a, "/etc"), ["newer".to_owned(), text.clone()].into());
    a.ok("rm data:/etc/app.conf");
    assert_eq!((a.ls("/etc"), contents(a, "/etc")), (vec![loser], [text].into()));
}

#[test]
fn a_write_on_a_node_that_was_cut_off_and_stopped_is_merged_later() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/d/shared --copies all", "base");
    a.pause("b,c");
    a.put("/d/shared", "from a");
    a.put("/d/only-a", "only a");
    a.stop();
    b.put("/d/shared", "from b");
    c.put("/d/only-c", "only c");
    a.start();
    a.resume_and_sync("b");
    for node in [a, b, c] {
        let texts = contents(node, "/d");
        assert_eq!(texts, ["from a", "from b", "only a", "only c"].map(str::to_owned).into());
    }
}

#[test]
fn a_flapping_link_leaves_at_most_two_versions_for_each_author() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let assert_bounded = |node: &Node| {
        let versions = node.json("ls data:/");
        let files =
            Vec::from_iter(versions.as_array().unwrap().iter().filter(|v| v["type"] == "file"));
        let by = |author| files.iter().filter(|v| v["node"] == author).count();
        assert!(by("a") <= 2 && by("b") <= 2, "{versions}");
    };
    for round in 0..500 {
        match round % 10 {
            0 => drop(a.ok("peer pause b")),
            7 => drop(a.ok("peer resume b")),
            9 => [a, b].into_iter().for_each(assert_bounded),
            _ => {}
        }
        [a, b].iter().for_each(|node| node.put("/f", &format!("{} {round}", node.name)));
    }
    concurrently(&cluster, |a, b| [a, b].iter().for_each(|node| node.put("/f", &node.name)));
    assert_bounded(a);
    assert_eq!(a.ls("/"), b.ls("/"));
    let files = a.ls("/").into_iter().filter(|name| name != ".pawl-conflicts");
    let texts = BTreeSet::from_iter(files.map(|name| a.get(&format!("/{name}"))));
    assert!(texts.is_superset(&["a".to_owned(), "b".to_owned()].into()));
}

#[test]
fn the_same_tree_copied_onto_two_sides_is_no_conflict_and_no_traffic() {
    let cluster = cluster("a,b", "a,b");
    let file = |n: u64| {
        (format!("{}/{}/{n}", n % 2, n % 3), Noise::bytes(n, if n < 8 { 2 << 20 } else { 50 }))
    };
    write_tree(&cluster.path("tree"), (0..40).map(file));
    concurrently(&cluster, |a, b| {
        [a, b].iter().for_each(|node| drop(node.ok("put -r tree data:/tree")))
    });

    for node in cluster.nodes(["a", "b"]) {
        assert_eq!(node.ok("conflicts list data"), "");
        assert!(node.received() < f64::from(256 << 10));
        node.ok(&format!("get -r data:/tree from-{}", node.name));
        assert_same_tree(&cluster.path("tree"), &cluster.path(&format!("from-{}", node.name)));
    }
    // The two trees go on as one.
    cluster["a"].put("/tree/0/0/0", "new");
    cluster["a"].ok("mv data:/tree/1 data:/moved");
    cluster["a"].ok("rm -r data:/moved --copies all");
    assert_eq!(cluster["b"].ls("/tree"), ["0"]);
    assert_eq!(cluster["b"].get("/tree/0/0/0"), "new");
    assert_eq!(cluster["b"].ok("conflicts list data"), "");
}

#[test]
fn clocks_a_year_apart_and_stepping_back_decide_nothing() {
    skip_unless!(faketime("+0d").is_some());
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let restart = |node: &Node, offset| {
        node.stop();
        node.start_with(&faketime(offset).unwrap());
    };
    let written = |node: &Node| node.json("stat data:/f")["modified_seconds"].as_i64().unwrap();

    restart(a, "+365d");
    a.put("/f --copies all --wait 1m", "first");
    let mut previous = written(a);
    for (node, offset, text) in [(b, "+0", "second"), (a, "-365d", "third"), (a, "-730d", "fourth")]
    {
        restart(node, offset);
        node.put("/f --copies all --wait 1m", text);
        assert!(written(node) < previous - 300 * 24 * 3600, "the clock did not step back");
        previous = written(node);
        assert_eq!([a.get("/f"), b.get("/f")], [text, text]);
        assert_eq!(b.ls("/"), ["f"]);
    }
    a.ok("rm data:/f");
    [a, b].iter().for_each(|node| node.await_collected());
    assert!(b.ls("/").is_empty());
}

#[test]
fn a_clock_that_jumps_while_its_node_runs_decides_nothing() {
    let Some([preload, _, monotonic]) = faketime("+0") else { return };
    let cluster = cluster("a,b", "a,b");
    let ([a, b], clock) = (cluster.nodes(["a", "b"]), cluster.path("clock"));
    let set = |days: i64| {
        fs::write(cluster.path("next"), format!("{days:+}d")).unwrap();
        fs::rename(cluster.path("next"), &clock).unwrap();
    };
    set(0);
    a.stop();
    let file = ("FAKETIME_TIMESTAMP_FILE", clock.to_str().unwrap());
    a.start_with(&[preload, monotonic, file, ("FAKETIME_CACHE_DURATION", "1")]);
    for days in [365, -365, 0] {
        set(days);
        eventually("the clock has jumped", || {
            a.put("/f --copies all --wait 1m", "from a");
            let written = a.json("stat data:/f")["modified_seconds"].as_i64().unwrap();
            (written - UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 - days * 86_400).abs() < 3600
        });
        assert_eq!(b.get("/f"), "from a");
        b.put("/f --copies all --wait 1m", "from b");
        assert_eq!((a.ls("/").len(), a.get("/f")), (1, "from b".to_owned()));
    }
    a.ok("rm data:/f");
    [a, b].iter().for_each(|node| node.await_collected());
}
