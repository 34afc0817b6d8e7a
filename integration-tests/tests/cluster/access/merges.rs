//! Modes and owners that change on both sides of a partition.

use pawl_integration_tests::cluster::Cluster;

use super::{on, shared, sync};

/// Runs a script on `a` and one on `b` while they are apart.
#[track_caller]
fn apart(cluster: &Cluster, on_a: &str, on_b: &str) {
    sync(cluster);
    cluster["a"].pause("b");
    on(cluster, "a", on_a);
    on(cluster, "b", on_b);
    cluster["a"].resume("b");
    sync(cluster);
}

/// What `script` prints, which must be the same on both nodes.
#[track_caller]
fn on_both(cluster: &Cluster, script: &str) -> String {
    let [a, b] = ["a", "b"].map(|node| on(cluster, node, script));
    assert_eq!(a, b);
    a
}

#[test]
fn a_version_keeps_the_mode_that_it_was_written_under() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    on(&cluster, "a", "umask 077; echo old > conf");
    // The side that has made more writes wins.
    apart(
        &cluster,
        "echo secret > conf",
        "for i in 1 2 3; do echo clean > conf; done; chmod 644 conf",
    );
    let readable = "bob grep -rhs . . || true";
    assert_eq!(on_both(&cluster, readable), "clean");

    // The losing version stays private when the winner changes, and when it is renamed.
    for change in ["chmod 666 conf; chown 1002 conf", "echo clean > conf", "mv .conf.* kept"] {
        on(&cluster, "b", change);
        sync(&cluster);
        assert_eq!(on_both(&cluster, readable), "clean", "{change}");
    }
    assert_eq!(on_both(&cluster, "stat -c '%a %u' conf kept"), "666 1002\n600 0");
}

#[test]
fn a_chmod_closes_a_version_that_it_has_not_seen() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    on(&cluster, "a", "echo secret > conf");
    apart(&cluster, "chmod 600 conf; echo other secret > conf", "echo more >> conf");
    assert_eq!(on_both(&cluster, "stat -c %a conf .conf.*"), "600\n600");
}

#[test]
fn a_save_by_rename_does_not_undo_a_chmod_that_it_has_not_seen() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    on(&cluster, "a", "echo port=1 | tee once twice; chmod 755 twice");
    let save = "sed -i s/1/2/ once twice; sed -i s/2/3/ twice";
    apart(&cluster, "chmod 600 once; chmod o-rx twice", save);
    let merged = on_both(&cluster, "stat -c %a once twice; cat once twice");
    assert_eq!(merged, "600\n750\nport=2\nport=3");

    on(&cluster, "b", "chmod 644 once");
    sync(&cluster);
    assert_eq!(on_both(&cluster, "stat -c %a once"), "644");
}

#[test]
fn one_users_directories_merge_to_the_narrower_mode() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    let private = "for i in $(seq 10); do mkdir -m 700 d$i; echo secret > d$i/key; done";
    apart(&cluster, private, "for i in $(seq 10); do mkdir -p d$i/cache; done");
    assert_eq!(on_both(&cluster, "stat -c %a d* | uniq; echo d7/*"), "700\nd7/cache d7/key");
    assert_eq!(cluster["a"].ok("conflicts list data"), "");

    on(&cluster, "b", "chmod 750 d*");
    sync(&cluster);
    assert_eq!(on_both(&cluster, "stat -c %a d* | uniq"), "750");
}

#[test]
fn two_users_directories_of_one_name_stay_apart_and_are_listed() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    let make = |user| {
        format!(
            "mkdir -m 1777 tmp; {user} mkdir -m 700 tmp/d; {user} sh -c 'echo {user} > tmp/d/f'"
        )
    };
    apart(&cluster, &make("alice"), &make("bob"));
    let readable = "alice grep -rhs . . || true; echo and; bob grep -rhs . . || true";
    assert_eq!(on_both(&cluster, readable), "alice\nand\nbob");
    for node in cluster.nodes(["a", "b"]) {
        assert!(node.ok("conflicts list data").starts_with("/tmp/d\t"));
        let shown = node.json("conflicts show data:/tmp/d");
        assert_eq!(shown["versions"].as_array().unwrap().len(), 2);
    }

    cluster["a"].run("conflicts resolve data:/tmp/d --keep a").fails(1, "move it elsewhere");
    on(&cluster, "a", "mv tmp/.pawl-conflicts/.d.* tmp/other");
    sync(&cluster);
    assert_eq!(on_both(&cluster, readable), "alice\nand\nbob");
    assert_eq!(cluster["b"].ok("conflicts list data"), "");
}

#[test]
fn two_users_equal_files_stay_apart() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    on(&cluster, "a", "chmod 777 .");
    let make = |user| format!("{user} sh -c 'umask 077; echo same > f'");
    apart(&cluster, &make("alice"), &make("bob"));
    let readable = "alice grep -rhs . . || true; bob grep -rhs . . || true";
    assert_eq!(on_both(&cluster, readable), "same\nsame");
}

#[test]
fn a_merge_of_versions_has_the_narrowest_of_their_modes() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    apart(&cluster, "umask 077; echo secret > f", "for i in 1 2 3; do echo public > f; done");
    let merged = "cat f .f.* | pawl conflicts resolve data:/f --with -; stat -c %a f";
    assert_eq!(on(&cluster, "b", merged), "600");
}

#[test]
fn what_is_rescued_from_a_private_directory_stays_private() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    on(&cluster, "a", "install -d -m 700 -o 1001 home; alice sh -c 'echo secret > home/log'");
    sync(&cluster);
    let log = cluster["b"].mount_point().join("home/log");
    let mut log = std::fs::File::options().append(true).open(log).unwrap();
    on(&cluster, "a", "rm -r home");
    sync(&cluster);
    cluster.nodes(["a", "b"]).iter().for_each(|node| node.await_collected());
    std::io::Write::write_all(&mut log, b"more").unwrap();
    drop(log);
    sync(&cluster);
    let found =
        "stat -c %a lost+found lost+found/*; cat lost+found/*/log; bob grep -rhs . . || true";
    assert_eq!(on_both(&cluster, found), "700\n700\nsecret\nmore");
}

#[test]
fn a_save_that_moves_the_old_file_to_a_backup_name_does_not_undo_a_chmod() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    on(&cluster, "a", "echo secret | tee kept removed later");
    let save = "for f in kept removed later; do mv $f $f~; cp $f~ $f; done; rm removed~";
    apart(&cluster, "chmod 600 kept removed", save);
    // This chmod has seen the save, so it applies only to the backup.
    on(&cluster, "a", "chmod 600 later~");
    sync(&cluster);
    assert_eq!(on_both(&cluster, "echo $(stat -c %a kept kept~ removed later)"), "600 600 600 644");
}

#[test]
fn another_users_rename_does_not_take_a_secret_out_of_a_home() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    let prepare = "chmod 777 .; install -d -m 700 -o 1001 home
        alice sh -c 'mkdir d; touch f linked; ln linked home/linked'";
    on(&cluster, "a", prepare);
    let hide =
        "alice sh -c 'mv d f home; rm linked; echo secret | tee home/d/key home/f home/linked'";
    let rename =
        "for i in $(seq 20); do touch x; done; for f in d f linked; do bob mv $f $f.old; done";
    apart(&cluster, hide, rename);
    let readable = "bob grep -rhs . . || true; alice grep -rls secret . | sort";
    assert_eq!(on_both(&cluster, readable), "./home/d/key\n./home/f\n./home/linked\n./linked.old");
}

#[test]
fn different_users_private_versions_are_not_merged_into_one_users_file() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    on(&cluster, "a", "chmod 777 .");
    let make = |user| format!("{user} sh -c 'umask 077; echo {user} > f'");
    apart(&cluster, &make("alice"), &make("bob"));
    let merge = cluster["a"].feed("conflicts resolve data:/f --with -", &b"alice and bob"[..]);
    merge.fails(1, "private to different users");
    let readable = "alice grep -rhs . . || true; echo and; bob grep -rhs . . || true";
    assert_eq!(on_both(&cluster, readable), "alice\nand\nbob");
}
