//! Directories that are sections, wherever they are held.

use std::{fs, io::ErrorKind};

use pawl_integration_tests::cluster::{
    Cluster, Noise, assert_same_tree, can_mount, eventually, write_tree,
};

use crate::cluster;

#[test]
fn only_an_empty_directory_becomes_a_section_and_then_it_stays() {
    let cluster = cluster("a,b,c", "a,b");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/full/f", "text");
    a.run("volume section data:/full").fails(1, "/full is not empty");
    a.run("volume section data:/full/f").fails(1, "is not a directory");
    a.run("volume section data:/absent").fails(1, "does not exist");
    a.run("volume add-replica data c --only /full").fails(1, "/full is not a section");

    c.declare("/way/s,/way/s/inner,/way/s");
    eventually("b has heard", || {
        b.json("volume list")[0]["sections"] == serde_json::json!(["/way/s", "/way/s/inner"])
    });
    c.put("/way/s/d/f", "text");
    b.ok("sync data");
    b.run("mv data:/way/s/d/f data:/f").fails(1, "different sections");
    b.run("mv data:/way/s/d data:/way/s/inner/d").fails(1, "different sections");
    for command in ["mv data:/way data:/x", "mv data:/way/s data:/x", "rm data:/way/s/inner"] {
        b.run(command).fails(1, "has a fixed place");
    }
    b.run("get data:/way/s/d/absent -").fails(1, "/way/s/d/absent does not exist");
    assert_eq!(b.ls("/way/s"), ["d", "inner"]);

    let files = ["f", "s/g", "s/d/f", "s/inner/h"].map(|path| (path, Noise::bytes(1, 9000)));
    write_tree(&cluster.path("tree"), files);
    c.ok("put -r tree data:/way");
    a.ok("sync data");
    a.ok("get -r data:/way copy");
    assert_same_tree(&cluster.path("tree"), &cluster.path("copy"));
}

#[test]
fn a_write_that_had_not_heard_of_a_section_is_kept_beside_it() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.ok("mkdir data:/s");
    a.ok("sync data");
    a.stop();
    b.put("/s/early", "text");
    b.stop();
    a.start();
    a.ok("volume section data:/s");
    a.put("/s/late", "text");
    b.start();
    for node in [a, b] {
        node.ok("sync data");
        node.await_collected();
        let names = node.ls("/");
        assert!(names.len() == 2 && names[0].starts_with(".s.conflict-"), "{names:?}");
        assert_eq!([node.ls(&format!("/{}", names[0])), node.ls("/s")], [["early"], ["late"]]);
    }
}

#[test]
fn conflicts_are_found_in_every_section() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.declare("/s,/t");
    a.sync_and_pause("b");
    for node in [a, b] {
        ["/f", "/s/f", "/t/f"].iter().for_each(|path| node.put(path, &node.name));
    }
    a.resume_and_sync("b");
    assert_eq!(b.json_list("conflicts list data").len(), 3);
    b.ok("conflicts resolve data:/s/f --keep a");
    assert_eq!((b.get("/s/f"), b.metric("pawl_conflicts")), ("a".to_owned(), 2.0));
}

#[test]
fn a_mount_reads_through_to_other_sections_and_has_its_own_offline() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.declare("/homes/ann,/homes/bob");
    a.put("/homes/bob/f", "bob's");
    a.ok("volume add-replica data b --only /homes/ann");
    b.ok("sync data");
    let homes = b.mount("--wait 1s").join("homes");
    cluster.sh("cd mnt/b/homes; chmod 700 ann; mkdir ann/d; cp bob/f ann/d/f; echo top > ../f; mv ../f bob/moved");
    let modes = cluster.sh("cd mnt/b; find . -printf '%y %m %p\\n' | grep ann | sort");
    assert_eq!(modes, "d 700 ./homes/ann\nd 755 ./homes/ann/d\nf 644 ./homes/ann/d/f");
    let failure = |result: std::io::Result<()>| result.unwrap_err().kind();
    let (from, to) = (homes.join("bob/f"), homes.join("ann/f"));
    assert_eq!(failure(fs::rename(&from, &to)), ErrorKind::CrossesDevices);
    assert_eq!(failure(fs::hard_link(&from, &to)), ErrorKind::CrossesDevices);
    assert_eq!(failure(fs::rename(homes.join("ann"), homes.join("eve"))), ErrorKind::ResourceBusy);
    b.ok("sync data");
    assert_eq!(a.get("/homes/bob/moved"), "top");

    a.kill();
    b.kill_and_restart();
    assert_eq!(cluster.sh("cd mnt/b/homes/ann; echo offline > g; sync g; cat d/f"), "bob's");
    assert_eq!(failure(fs::read(homes.join("bob/f")).map(drop)), ErrorKind::StaleNetworkFileHandle);
    a.start();
    a.await_text("/homes/ann/g", "offline\n");
}

#[test]
fn a_new_file_whose_name_a_section_has_taken_is_kept() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let mount = b.mount("");
    a.pause("b");
    a.ok("mkdir data:/s");
    let mut file = fs::File::create(mount.join("s")).unwrap();
    a.ok("volume section data:/s");
    std::io::Write::write_all(&mut file, b"text").and(file.sync_all()).unwrap();
    a.resume_and_sync("b");
    let names = a.ls("/");
    assert!(names.len() == 2 && names[0].contains(".conflict-"), "{names:?}");
    assert_eq!(a.get(&format!("/{}", names[0])), "text");
}

/// Both sides of a partition create the volume `twice`, declare a section at their path, and write in it.
fn declare_apart(paths: [&str; 2]) -> Cluster {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.stop();
    for (node, other, path) in [(a, b, paths[0]), (b, a, paths[1])] {
        node.ok(&format!("volume create twice --on {}", node.name));
        node.ok(&format!("mkdir -p twice:{path}"));
        node.ok(&format!("volume section twice:{path}"));
        node.feed(&format!("put - twice:{path}/from-{}", node.name), &b"text"[..]).ok();
        node.stop();
        other.start();
    }
    b.start();
    for node in [a, b] {
        eventually("the catalogs meet", || {
            node.ok("volume list").lines().all(|it| !it.starts_with("twice") || it.contains(','))
        });
    }
    a.await_ok("sync twice");
    cluster
}

#[test]
fn one_section_that_both_sides_declare_has_the_files_of_both() {
    let cluster = declare_apart(["/d/s", "/d/s"]);
    for node in cluster.nodes(["a", "b"]) {
        assert_eq!([node.ok("ls twice:/d"), node.ok("ls twice:/d/s")], ["s", "from-a\nfrom-b"]);
        node.ok("check twice");
    }
}

#[test]
fn a_section_below_the_name_of_another_sides_section_stays_in_reach() {
    let cluster = declare_apart(["/s", "/s/t"]);
    for node in cluster.nodes(["a", "b"]) {
        node.ok(&format!("get -r twice:/ copy-{}", node.name));
        let found = cluster.sh(&format!("cd copy-{}; find . -type f | sort", node.name));
        let [displaced, kept] = Vec::from_iter(found.lines())[..] else { panic!("{found}") };
        assert!(displaced.starts_with("./.s.conflict-") && displaced.ends_with("/t/from-b"));
        assert_eq!(kept, "./s/from-a");
        assert!(node.ok("volume list").contains(displaced[1..].trim_end_matches("/from-b")));
        node.ok("check twice");
    }
}

#[test]
fn a_check_names_the_files_that_no_path_reaches() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    let deep = format!("/{}", "d".repeat(200)).repeat(12);
    a.put(&format!("/one{deep}/stranded"), "text");
    a.ok(&format!("mkdir -p data:/two{deep}"));
    a.ok(&format!("mv data:/one data:/two{deep}/one"));
    let check = a.run("check data");
    assert!(String::from_utf8_lossy(&check.stdout).contains("Out of reach on a: stranded"));
    assert!(check.code == Some(1) && check.stderr.contains("no path leads to some files"));
    a.ok(&format!("mv data:/two{deep}/one data:/one"));
    a.ok("check data");
}
