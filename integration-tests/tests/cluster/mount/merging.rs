//! Whole trees, changed on several sides at once.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use pawl_integration_tests::cluster::{Cluster, Node};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::mounted;

const PAIRS: [(&str, &str); 3] = [("a", "b"), ("a", "c"), ("b", "c")];

fn set_links(cluster: &Cluster, verb: &str) {
    PAIRS.iter().for_each(|(one, other)| drop(cluster[*one].ok(&format!("peer {verb} {other}"))));
}

/// Runs a script in the mount of each of `a`, `b` and `c` while they are apart, and then `check`
/// in each. Returns what that prints, which must be the same everywhere.
#[track_caller]
fn merge(cluster: &Cluster, scripts: [&str; 3], check: &str) -> String {
    let each = |scripts: [&str; 3]| {
        let mut scripts = scripts.into_iter();
        ["a", "b", "c"]
            .map(|node| cluster.sh(&format!("cd mnt/{node}\n{}", scripts.next().unwrap())))
    };
    cluster["a"].ok("sync data");
    set_links(cluster, "pause");
    each(scripts);
    set_links(cluster, "resume");
    cluster.sh("for node in a b c; do pawl --dir $node sync data; done");
    let [a, b, c] = each([check; 3]);
    assert_eq!([&a, &a], [&b, &c]);
    a
}

#[test]
fn a_glob_matches_one_file_of_a_conflict() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    cluster.sh("cd mnt/a; mkdir etc; echo 0 > etc/app.conf");
    let conflict = ["echo 1 > etc/app.conf", "echo 2 > etc/t; mv etc/t etc/app.conf", ""];
    let check = "echo etc/*.conf etc/*; sort etc/app.conf etc/.app.conf.conflict-*";
    assert_eq!(merge(&cluster, conflict, check), "etc/app.conf etc/app.conf\n1\n2");
}

#[test]
fn one_path_that_is_made_and_filled_on_every_side_is_one_directory() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    let fill = ["a", "b", "c"].map(|name| format!("mkdir -p p/q/r; echo {name} > p/q/r/{name}"));
    let filled = merge(&cluster, fill.each_ref().map(String::as_str), "echo $(find p | sort)");
    assert_eq!(filled, "p p/q p/q/r p/q/r/a p/q/r/b p/q/r/c");
    assert_eq!(merge(&cluster, ["rm -r p", "", ""], "ls -A"), "");
}

#[test]
fn directories_that_are_moved_into_each_other_both_stay_reachable() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    cluster.sh("cd mnt/a; mkdir x y; echo x > x/f; echo y > y/g");
    let check = "cat $(find . -name '[fg]' | sort); find . -name '[xy]'";
    let cycle = merge(&cluster, ["mv x y/", "mv y x/", ""], check);
    assert!(["x\ny\n./x\n./x/y", "y\nx\n./y\n./y/x"].contains(&&*cycle), "{cycle}");
}

#[test]
fn names_keep_every_byte() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    let long = "long=$(printf '\\xff%.0s' $(seq 255))";
    let scripts = [
        &format!("{long}; echo one > $long; echo nfc > $'\\xc3\\xa9'"),
        &format!("{long}; echo two > $long; echo nfd > $'e\\xcc\\x81'"),
        &format!(
            "{long}; touch x$long 2>&1 | grep -a 'File name too long' || test ${{PIPESTATUS[1]}} = 0"
        ),
    ];
    let check =
        format!("{long}; cat $'\\xc3\\xa9' $'e\\xcc\\x81'; sort $long .*conflict-*; ls -A | wc -l");
    assert_eq!(merge(&cluster, scripts.map(String::as_str), &check), "nfc\nnfd\none\ntwo\n4");
}

#[test]
fn an_edit_and_a_create_survive_a_removal_in_every_order_of_meeting() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        cluster.sh("cd mnt/a; mkdir -p d/e/f d/g; echo old | tee d/e/edited d/e/f/gone d/g/gone");
        cluster["a"].ok("sync data");
        set_links(&cluster, "pause");
        cluster.sh("cd mnt; rm -r a/d; echo edit >> b/d/e/edited; echo create > c/d/e/f/new");
        for (one, other) in order.map(|index| PAIRS[index]) {
            cluster[one].resume(other);
            // Each has had all that the other has, once it has the other's later mark.
            cluster.sh(&format!(
                "for pair in '{one} {other}' '{other} {one}'; do
                    set -- $pair; ls -RA mnt/$1 > /dev/null || true; mark=$(basename $(mktemp -p mnt/$1))
                    timeout 120 sh -c \"until test -e mnt/$2/$mark; do sleep 0.01; done\"
                done"
            ));
        }
        for node in ["a", "b", "c"] {
            cluster[node].ok("sync data");
            let tree = cluster
                .sh(&format!("cd mnt/{node}; echo $(find d | sort) $(cat d/e/edited d/e/f/new)"));
            assert_eq!(
                tree, "d d/e d/e/edited d/e/f d/e/f/new old edit create",
                "in order {order:?}"
            );
        }
        cluster.sh("rm -r mnt/a/*");
    }
}

/// Every path below `root`, with its text unless it is a directory.
fn tree(root: &Path) -> BTreeMap<PathBuf, Option<String>> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(directory) = pending.pop() {
        for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
            let text = (!path.is_dir()).then(|| fs::read_to_string(&path).unwrap());
            pending.extend(text.is_none().then(|| path.clone()));
            found.insert(path.strip_prefix(root).unwrap().to_owned(), text);
        }
    }
    found
}

/// Does something at random, and notes in `kept` the texts that nobody has knowingly removed.
fn act(node: &Node, rng: &mut ChaCha8Rng, kept: &mut BTreeSet<String>) {
    let mut any_path = || {
        let names = (0..rng.random_range(1..=3)).map(|_| ["p", "q", "r"][rng.random_range(0..3)]);
        node.mount_point().join(PathBuf::from_iter(names))
    };
    let (path, other) = (any_path(), any_path());
    let text = format!("{:016x}", rng.random::<u64>()).repeat(rng.random_range(1..500));
    // Overwriting also drops all but the newest of the writer's own losers.
    let replaced = |path: &Path| {
        let prefix = format!(".{}.conflict-{}-", path.file_name().unwrap().display(), node.name);
        let beside = fs::read_dir(path.parent().unwrap()).into_iter().flatten().flatten();
        let own = beside.filter(|it| it.file_name().to_str().unwrap().starts_with(&prefix));
        let own = Vec::from_iter(own.map(|it| it.path()));
        let paths = own.iter().filter(|_| own.len() > 1).map(PathBuf::as_path).chain([path]);
        Vec::from_iter(paths.flat_map(fs::read_to_string))
    };
    let (ends, done) = match rng.random_range(0..12) {
        0..2 => (vec![], fs::create_dir_all(&path)),
        2..7 => (replaced(&path), fs::write(&path, &text).map(|()| _ = kept.insert(text))),
        7..9 if fs::read(&path).ok() != fs::read(&other).ok() || path.is_dir() => {
            (replaced(&other), fs::rename(&path, &other))
        }
        9 => (vec![], fs::hard_link(&path, &other)),
        10 if path.is_dir() => {
            (tree(&path).into_values().flatten().collect(), fs::remove_dir_all(&path))
        }
        _ => (Vec::from_iter(fs::read_to_string(&path)), fs::remove_file(&path)),
    };
    if done.is_ok() {
        ends.iter().for_each(|text| _ = kept.remove(text));
    }
}

#[test]
fn random_histories_converge_and_keep_every_write_that_nobody_removed() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    let (nodes, mut rng, mut kept) =
        (cluster.nodes(["a", "b", "c"]), ChaCha8Rng::seed_from_u64(1), BTreeSet::new());
    let mut conflicts = 0.0;
    for _ in 0..12 {
        set_links(&cluster, "pause");
        nodes.iter().for_each(|node| (0..25).for_each(|_| act(node, &mut rng, &mut kept)));
        let mut pairs = PAIRS;
        pairs.shuffle(&mut rng);
        pairs.iter().for_each(|(one, other)| cluster[*one].resume(other));
        let [a, b, c] = nodes.map(|node| {
            node.ok("sync data");
            tree(&node.mount_point())
        });
        assert!(
            a == b && b == c,
            "the trees differ: {:?}",
            [a, b, c].map(|it| Vec::from_iter(it.into_keys()))
        );
        let present = BTreeSet::from_iter(a.into_values().flatten());
        assert_eq!(kept.difference(&present).map(|lost| &lost[..16]).next(), None);
        conflicts += nodes[0].metric("pawl_conflicts");
    }
    assert!(conflicts > 0.0 && !kept.is_empty());
    // An empty log on every replica shows that nothing goes on mending.
    nodes.iter().for_each(|node| node.await_collected());
}
