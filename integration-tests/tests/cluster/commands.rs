//! The everyday behaviour of each command.

use std::{fs, io::Read, process::Stdio};

use pawl_integration_tests::cluster::{Run, eventually};
use serde_json::json;

use crate::{cluster, configured};

#[test]
fn files_are_made_moved_and_removed_as_on_a_disk() {
    let cluster = cluster("a,client", "a");
    let client = &cluster["client"];
    client.run("mkdir data:/d/e").fails(1, "/d does not exist");
    client.ok("mkdir -p data:/d/e");
    client.ok("mkdir -p data:/d/e");
    client.run("mkdir data:/d").fails(1, "already exists");
    fs::write(cluster.path("local"), "text").unwrap();
    client.ok("put local data:/d");
    client.ok("put local data:/new/");
    assert_eq!(client.ls("/d"), ["e", "local"]);
    assert_eq!(client.ls("/new"), ["local"]);

    client.try_put("/d", &b""[..]).fails(1, "is a directory");
    client.run("put local data:/d/local/below").fails(1, "/d/local is not a directory");
    client.run("put a data:/tree").fails(1, "copy it with -r");
    client.run("put missing data:/f").fails(1, "cannot read \"missing\"");
    client.run("get data:/d out").fails(1, "copy it with -r");
    client.run("get data:/missing local").fails(1, "does not exist");
    assert_eq!(fs::read_to_string(cluster.path("local")).unwrap(), "text");

    client.ok("mv data:/d/local data:/d/e");
    client.ok("mv data:/d/e data:/top");
    client.run("mv data:/top data:/top/inside").fails(1, "into itself");
    client.run("mv data:/top data:/new/local").fails(1, "is not a directory");
    client.run("mv data:/top other:/top").fails(1, "within one volume");
    client.put("/new/local", "replaced");
    client.ok("mv data:/top/local data:/new/local");
    assert_eq!((client.ls("/top").len(), client.get("/new/local")), (0, "text".to_owned()));

    client.run("rm data:/new").fails(1, "is not empty");
    client.run("rm -r data:/").fails(1, "fixed place");
    client.ok("rm data:/top");
    client.ok("rm -r data:/new");
    assert_eq!(client.ls("/"), ["d"]);
}

#[test]
fn listings_come_as_json() {
    let cluster = cluster("a,b", "b,a");
    let a = &cluster["a"];
    assert_eq!(a.json("ls data:/"), json!([]));
    a.put("/d/f --entity web", "12345");
    let file = a.json("stat data:/d/f");
    assert_eq!(a.json("ls data:/d"), json!([file]));
    for (key, value) in json!({"name": "f", "path": "/d/f", "type": "file", "size": 5, "mode": "0644", "node": "a", "entity": "web"}).as_object().unwrap() {
        assert_eq!(&file[key], value, "{key}");
    }
    let nodes = a.json("node list");
    assert_eq!((&nodes[1]["name"], &nodes[1]["connected"]), (&json!("b"), &json!(true)));
    assert_eq!(a.json("volume list")[0]["replicas"][0]["node"], "b");
    assert_eq!(a.json("status")["ready"], true);
}

#[test]
fn parallel_writes_on_one_node_do_not_conflict() {
    let cluster = cluster("a,b,client", "a,b");
    for node in cluster.nodes(["a", "client"]) {
        std::thread::scope(|scope| {
            for writer in 0..8 {
                scope.spawn(move || node.put(&format!("/{}/d/f", node.name), &writer.to_string()));
            }
        });
        assert_eq!(node.ls(&format!("/{}/d", node.name)), ["f"]);
    }
}

#[test]
fn any_node_can_invite_and_the_founder_can_before_it_serves() {
    let mut cluster = configured("");
    let early = cluster.add("a", "").ok("invite");
    cluster["a"].start();
    let b = cluster.next_place("b");
    // As it arrives by mail.
    let wrapped = format!("{}\r\n{}\r\n", &early[..70], &early[70..]);
    b.feed(&format!("join - {}", b.enrolment_flags()), wrapped.as_bytes()).ok();
    b.start();

    let elsewhere = configured("");
    let c = elsewhere.next_place("c");
    c.ok(&format!("join {} {}", b.ok("invite"), c.enrolment_flags()));
    c.start();
    eventually("c reaches b", || c.json("node list")[1]["connected"] == true);
}

#[test]
fn a_directory_too_deep_for_a_socket_address_works() {
    let mut cluster = configured("");
    let node = cluster.add(&"n".repeat(63), "");
    let deep = node.directory.with_file_name("d".repeat(200));
    std::os::unix::fs::symlink(&node.directory, &deep).unwrap();
    node.start_with(&[("PAWL_DIR", deep.to_str().unwrap())]);
    node.ok(&format!("--dir {} status", deep.display()));
}

#[test]
fn a_reader_that_stops_early_gets_no_complaint() {
    let cluster = cluster("a", "a");
    cluster["a"].put_noise("/big", 1, 8 << 20);
    let mut command = cluster["a"].command("get data:/big -");
    let mut get = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    get.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    assert_eq!(Run::new("get", get.wait_with_output().unwrap()).stderr, "");
}

#[test]
fn completions_and_man_pages_are_generated() {
    let cluster = configured("");
    let node = cluster.next_place("a");
    assert!(node.ok("completions bash").contains("add-replica"));
    node.ok("manpages man");
    assert!(fs::read_to_string(cluster.path("man/pawl-put.1")).unwrap().contains("copies"));
}

#[test]
fn an_embedded_node_can_be_stopped_and_started_again() {
    let mut cluster = configured("");
    let a = cluster.add("a", "");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for round in 0..3 {
        let node = runtime.block_on(pawl::Node::start(&a.directory)).unwrap();
        if round == 0 {
            a.ok("volume create data --on a");
        }
        a.put(&format!("/{round}"), "text");
        assert_eq!(a.ls("/").len(), round + 1);
        runtime.block_on(node.stop()).unwrap();
    }
}
