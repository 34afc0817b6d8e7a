//! An entity that asks for just the version that it has seen.

use std::fs;

use pawl_integration_tests::cluster::{Node, Noise, can_mount, eventually};

use crate::{QUICK_SWEEPS, cluster, configured};

const SAME: &str = "--entity reader --consistency same-version";

#[test]
fn a_file_stays_as_it_was_seen_whatever_others_do_to_it() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, client] = cluster.nodes(["a", "client"]);
    let names = ["overwritten", "removed", "replaced"];
    names.iter().for_each(|name| a.put(&format!("/d/{name}"), "v1"));
    a.sync_and_pause("b");
    names.iter().for_each(|name| assert_eq!(client.get(&format!("/d/{name} {SAME}")), "v1"));
    a.put("/d/overwritten", "version 2");
    a.put("/draft", "version 2");
    a.ok("mv data:/draft data:/d/replaced");
    a.ok("rm data:/d/removed");
    client.kill_and_restart();
    // Having been served by a, it has seen nothing that b lacks.
    for replica in ["a", "b"] {
        for name in names {
            let text = client.get(&format!("/d/{name} {SAME} --replica {replica} --wait 0s"));
            assert_eq!(text, "v1");
        }
    }
    let listed = client.json(&format!("ls data:/d {SAME} --replica a"));
    assert_eq!(Vec::from_iter(listed.as_array().unwrap().iter().map(|it| &it["size"])), [2, 2, 2]);

    // What it reads at another level, and what it writes, it has seen too.
    assert_eq!(client.get("/d/replaced --entity reader --replica a"), "version 2");
    let over_unseen = format!("put - data:/d/overwritten {SAME} --replica a");
    client.feed(&over_unseen, &b"its own"[..]).fails(1, "has a newer version");
    client
        .run(&format!("rm data:/d/overwritten {SAME} --replica a"))
        .fails(1, "has a newer version");
    client.ok("view forget data:/d/overwritten --entity reader");
    client.feed(&over_unseen, &b"its own"[..]).ok();
    a.put_each(&["/d/overwritten", "/d/replaced"], "version 3");
    assert_eq!(client.get(&format!("/d/replaced {SAME}")), "version 2");
    assert_eq!(client.get(&format!("/d/overwritten {SAME}")), "its own");
    client.ok("view forget data:/d/overwritten --entity reader");
    assert_eq!(client.get(&format!("/d/overwritten {SAME} --replica a")), "version 3");

    let mut http = a.connect_http();
    http.get("/d?consistency=same-version").expect(400, "same-version is for");
}

#[test]
fn a_large_version_is_served_while_any_replica_retains_it() {
    let cluster = configured(QUICK_SWEEPS).with("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    let retain_briefly = |node: &Node| {
        node.stop();
        node.start_configured("retention = \"1s\"");
    };
    let used = |node: &Node| node.chunk_bytes();
    a.put_noise("/f", 1, 3 << 20);
    a.ok("sync data");
    let is_first = || client.try_get(&format!("/f {SAME}")).stdout == Noise::bytes(1, 3 << 20);
    assert!(is_first());
    a.put("/f", "small");
    a.ok("sync data");
    retain_briefly(a);
    eventually("a has let go of it", || used(a) < 1 << 20);
    b.await_collected();
    b.kill();
    client.try_get(&format!("/f {SAME} --wait 0s")).fails(75, "a lacks chunk");
    b.start();
    assert!(is_first());

    retain_briefly(b);
    eventually("both have let go of it", || used(a) + used(b) < 1 << 20);
    client.try_get(&format!("/f {SAME}")).fails(1, "no replica retains");
    client.ok("view forget data:/f --entity reader");
    assert_eq!(client.get(&format!("/f {SAME}")), "small");
}

#[test]
fn a_mount_keeps_the_versions_that_it_has_shown() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b", "a,b");
    let (a, mount) = (&cluster["a"], cluster["b"].mount(SAME));
    let read = |name| fs::read_to_string(mount.join(name)).unwrap();
    a.put("/f", "v1");
    cluster["b"].ok("sync data");
    assert_eq!(read("f"), "v1");
    fs::write(mount.join("own"), "mine").unwrap();
    a.ok("sync data");
    a.put_each(&["/f", "/own", "/new"], "version 2");
    cluster["b"].ok("sync data");
    assert_eq!(["f", "own", "new"].map(read), ["v1", "mine", "version 2"]);

    // It has not seen the other write, and so must not replace it.
    fs::write(mount.join("f"), "v3").unwrap();
    a.ok("sync data");
    assert_eq!(a.json("conflicts show data:/f")["versions"].as_array().unwrap().len(), 2);
}

#[test]
fn a_fixed_version_gives_way_to_its_removal_to_a_directory_and_to_forgetting_its_new_path() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    for path in ["/removed", "/replaced", "/d/f"] {
        a.put(path, "v1");
        assert_eq!(a.get(&format!("{path} {SAME}")), "v1");
    }
    ["rm data:/removed", "rm data:/replaced", "mv data:/d data:/e"]
        .iter()
        .for_each(|it| drop(a.ok(it)));
    a.put_each(&["/replaced/f", "/e/f"], "v2");

    a.ok(&format!("rm data:/removed {SAME}"));
    a.try_get(&format!("/removed {SAME}")).fails(1, "does not exist");
    assert_eq!(a.get(&format!("/replaced/f {SAME}")), "v2");
    a.ok("rm -r data:/replaced");
    a.try_get(&format!("/replaced {SAME}")).fails(1, "does not exist");
    assert_eq!(a.get(&format!("/e/f {SAME}")), "v1");
    a.ok("view forget data:/e --entity reader");
    assert_eq!(a.get(&format!("/e/f {SAME}")), "v2");

    a.ok("view share data --entity reader --on a");
    std::fs::create_dir(cluster.path("point")).unwrap();
    a.run(&format!("mount data point {SAME}")).fails(1, "same-version is for");
}

#[test]
fn a_name_stays_fixed_when_its_entity_puts_another_file_there() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put("/f", "first");
    a.put("/draft", "second");
    assert_eq!(a.get("/f --consistency same-version"), "first");
    a.ok("mv data:/draft data:/f");
    a.put("/f --entity other", "third");
    assert_eq!(a.get("/f --consistency same-version"), "second");
}
