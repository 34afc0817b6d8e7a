//! One volume inside another.

use std::{fs, io::ErrorKind};

use pawl_integration_tests::cluster::{Cluster, Http, can_mount, eventually};

use crate::cluster;

/// `inner`, which only b has, at `/d/in` of `data`, which only a has.
fn grafted() -> Cluster {
    let cluster = cluster("a,b,c", "a");
    cluster["a"].ok("volume create inner --on b");
    cluster["a"].ok("mkdir -p data:/d/in");
    cluster["a"].ok("volume graft inner data:/d/in");
    cluster
}

#[test]
fn a_grafted_volume_is_found_from_every_node_and_moves_with_its_directory() {
    let cluster = grafted();
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    c.put("/d/in/sub/f", "text");
    assert_eq!(b.ok("get inner:/sub/f -"), "text");
    assert_eq!(c.json("ls data:/d")[0]["volume"], "inner");
    a.ok("mv data:/d data:/e");
    a.ok("mv data:/e/in/sub/f data:/e/in");
    [a, b, c].iter().for_each(|node| assert_eq!(node.get("/e/in/f"), "text"));
    c.ok("get -r data:/ copy");
    assert_eq!(fs::read(cluster.path("copy/e/in/f")).unwrap(), b"text");

    let mut http = Http::bearing(c.http, &a.ok("token create data"));
    let reply = http.get("/e/in/a%20b?wait=1s").expect(307, "a token for inner");
    assert_eq!(reply.headers["location"], "/v1/files/inner/a%20b?wait=1s");

    a.run("mv data:/e/in/f data:/e").fails(1, "cannot move from the volume inner");
    a.run("rm -r data:/e").fails(1, "pawl volume ungraft");
    a.run("rm -r data:/e/in").fails(1, "pawl volume ungraft");
    a.run("volume graft inner data:/e").fails(1, "not empty");
    c.ok("volume ungraft inner data");
    assert_eq!((a.ls("/e").len(), b.ok("get inner:/f -")), (0, "text".to_owned()));
    c.run("volume ungraft inner data").fails(1, "is not grafted");
    c.ok("volume graft data inner:/outer");
}

#[test]
fn a_cycle_is_refused_and_one_that_a_partition_closes_is_not_followed() {
    let cluster = grafted();
    let [a, b] = cluster.nodes(["a", "b"]);
    a.ok("volume create third --on b");
    a.ok("volume graft third data:/d/in/third");
    for (volume, point) in
        [("data", "data:/x"), ("data", "inner:/x"), ("data", "third:/x"), ("inner", "data:/d/in/x")]
    {
        b.run(&format!("volume graft {volume} {point}")).fails(1, "inside itself");
    }

    a.ok("volume create left --on a");
    a.ok("volume create right --on b");
    b.ok("sync right");
    cluster["c"].stop();
    b.stop();
    a.ok("volume graft right left:/r");
    a.stop();
    b.start();
    b.ok("volume graft left right:/l");
    a.start();
    eventually("the cycle shows", || {
        a.run("ls left:/r/l").stderr.contains("is grafted inside itself")
    });
    a.ok("volume ungraft left right");
    assert_eq!(a.ok("ls left:/r"), "");
}

#[test]
fn a_mount_leads_into_a_grafted_volume() {
    skip_unless!(can_mount());
    let cluster = grafted();
    let mount = cluster["c"].mount("");
    cluster.sh("cd mnt/c/d; mkdir in/sub; echo text > in/sub/f; ln in/sub/f in/g; echo outer > f; cp f in/h; mv f in/moved");
    assert_eq!(cluster["b"].ok("ls inner:/"), "g\nh\nmoved\nsub");
    assert_eq!(cluster.sh("find mnt/c -printf '%i\\n' | sort -u | wc -l"), "7");
    assert_eq!(cluster.sh("cd mnt/c/d/in/sub; cat ../g; ls ../.."), "text\nin");
    let failure = |result: std::io::Result<()>| result.unwrap_err().kind();
    let (from, to) = (mount.join("d/in/g"), mount.join("g"));
    assert_eq!(failure(fs::rename(&from, &to)), ErrorKind::CrossesDevices);
    assert_eq!(failure(fs::hard_link(&from, &to)), ErrorKind::CrossesDevices);
    assert_eq!(failure(fs::remove_dir(mount.join("d/in"))), ErrorKind::ResourceBusy);

    // The kernel's caches of the inner volume are invalidated like any others.
    cluster["b"].feed("put - inner:/h", &b"a later version"[..]).ok();
    cluster["c"].ok("sync inner");
    assert_eq!(fs::read(mount.join("d/in/h")).unwrap(), b"a later version");
    fs::rename(mount.join("d/in"), mount.join("moved")).unwrap();
    assert_eq!(cluster["a"].get("/moved/g"), "text");
    cluster["c"].ok("volume ungraft inner data");
    assert!(!mount.join("moved").exists());
}

#[test]
fn no_concurrent_rename_brings_a_graft_back_and_forgetting_leads_through_one() {
    let cluster = grafted();
    let [a, b] = cluster.nodes(["a", "b"]);
    let same = "/d/in/f --entity reader --consistency same-version";
    a.put("/d/in/f", "v1");
    assert_eq!(a.get(same), "v1");
    b.put("/d/in/f", "v2");
    a.ok("view forget data:/d/in/f --entity reader");
    assert_eq!(a.get(same), "v2");

    a.ok("volume add-replica data b");
    a.sync_and_pause("b");
    b.ok("mv data:/d/in data:/moved");
    a.ok("volume ungraft inner data");
    a.resume_and_sync("b");
    assert_eq!([a.ls("/"), b.ls("/")], [["d"], ["d"]]);
}
