//! What release one has written opens whole, and what a later one has written is refused untouched.
//!
//! The samples are never written again. A release with a new format adds its own, with [`writing`].

mod fuzz;
mod migration;
mod writing;

use std::{
    collections::BTreeSet,
    fs,
    io::{Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    thread,
};

use data_encoding::BASE64;
use pawl_integration_tests::cluster::{Cluster, Http, Node, Reply, can_mount, has_tools};
use pawl_protocol::catalog::Fact;
use pawl_runtime::Invitation;
use pawl_storage::codec;
use pawl_transport::handshake::{Hello, Rebuff, Welcome};
use serde::{Serialize, de::DeserializeOwned};

use crate::configured;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/samples/1");

const NODES: [(&str, u8); 4] = [("a", 0), ("b", 1), ("client", 2), ("edge", 3)];

/// So that the samples' history does not expire.
const SETTINGS: &str = "[storage]\nhistory_age = \"1000years\"";

/// Prints all that a user can see of the volume on `a`.
const DESCRIBE_VOLUME: &str = "export PAWL_DIR=a
    pawl get -r data:/tree tree; find tree -mindepth 1 -printf '%p %y %m %T@ %l\\n' | sort; find tree -type f | sort | xargs sha256sum
    pawl ls data:/tree; pawl get data:/section/f -; pawl get data:/inner/f -";

/// The directories `a`, `b`, `client`, `edge` and `backup`, and the texts that go with them.
fn unpacked() -> Option<Cluster> {
    let cluster = has_tools("tar xz").then(|| configured(""))?;
    cluster.sh(&format!("tar -xf '{SAMPLES}/nodes.tar.xz' --no-same-owner"));
    Some(cluster)
}

/// Gives the node in the directory `name` the address with this `index`.
fn moved(cluster: &Cluster, name: &str, index: u8) -> Node {
    let node = cluster.place(name, index);
    let peers =
        ["a", "b", "client", "edge"].into_iter().zip(0..).filter(|&(_, other)| other != index);
    let peers = String::from_iter(
        peers.map(|(name, other)| format!("address.{name} = \"{}\"\n", cluster.address_of(other))),
    );
    let settings = format!(
        "listen = \"{}\"\nhttp = \"{}\"\n{SETTINGS}\n[peers]\n{peers}",
        node.listen, node.http
    );
    fs::write(node.directory.join("pawl.toml"), settings).unwrap();
    node
}

fn text(cluster: &Cluster, name: &str) -> String {
    fs::read_to_string(cluster.path("texts").join(name)).unwrap()
}

#[test]
fn the_directories_and_tokens_of_release_one_open_whole() {
    let Some(cluster) = unpacked() else { return };
    assert_whole(&cluster);
}

/// Starts the sample's nodes, and finds all that release one has left in them.
fn assert_whole(cluster: &Cluster) {
    let [a, b, client, edge] = NODES.map(|(name, index)| moved(cluster, name, index));
    edge.start();
    assert!(edge.get("/section/pinned").ends_with("99999\n100000"));
    assert_eq!(edge.json("status")["volumes"][0]["local"]["pinned"][0], "/section/pinned");
    edge.run("invite").fails(1, "restricted");
    client.start();
    assert_eq!(client.json("status")["volumes"][0]["outbox"], 1);
    b.start();
    assert_eq!(b.json("txn list")[0]["state"], "pending");
    assert_eq!(b.get("/pending"), "pending");
    b.try_get("/sent --entity reader --replica b --wait 0s").fails(75, "is older than");

    a.start();
    assert_eq!(cluster.sh(DESCRIBE_VOLUME), text(cluster, "survey"));
    assert!(a.json("status")["mounts"][0]["entity"] == "mounted");
    if can_mount() && has_tools("getfattr") {
        a.mount("");
        let linked = "cd mnt/a/tree; stat -c %h small; getfattr --only-values -n user.tag d/link";
        assert_eq!(cluster.sh(linked), "2\nvalue");
    }
    a.ok(&format!("restore data:/undone --at {}", text(cluster, "time")));
    assert_eq!(a.get("/undone"), "first");
    let mut http = Http::bearing(a.http, &text(cluster, "bearer"));
    let tag = |reply: Reply| reply.headers["etag"].clone();
    let old = http.get_with("/tree/large", &[&text(cluster, "session")]).expect(200, "");
    a.ok("put tree/large data:/again");
    let new_tag = tag(http.send("HEAD /v1/files/data/again", &[], &[]));
    assert_eq!(new_tag, text(cluster, "etag"), "equal bytes are cut or hashed anew");
    assert_eq!(tag(old), text(cluster, "etag"));
    client.ok(&format!("view import data {} --entity late", text(cluster, "view")));
    let reprinted = text(cluster, "invite").parse::<Invitation>().unwrap().to_string();
    assert_eq!(reprinted, text(cluster, "invite"));

    [&b, &client].iter().for_each(|node| node.await_in_step());
    assert_eq!([a.get("/pending"), b.get("/sent --replica b")], ["pending", "sent"]);
    client.await_metric("pawl_outbox_updates", 0.0);
    a.ok("check data");
}

#[test]
fn a_backup_of_release_one_is_restored() {
    let Some(cluster) = unpacked() else { return };
    cluster.sh("rm -r a; pawl --dir a backup restore backup");
    let a = moved(&cluster, "a", 0);
    a.start();
    assert_eq!(cluster.sh(DESCRIBE_VOLUME), text(&cluster, "survey"));
}

#[test]
fn a_newer_format_is_refused_and_left_as_it_is() {
    let Some(cluster) = unpacked() else { return };
    let a = moved(&cluster, "a", 0);
    for (file, at, untouched, command) in [
        ("a/identity", 0, "a", "serve"),
        ("a/views/version", 3, "a/views a/replicas a/chunks", "serve"),
        ("a/replicas/version", 3, "a/replicas a/chunks", "serve"),
        ("backup/backup", 0, "a backup", "backup restore backup"),
    ] {
        let (old, sums) = (
            fs::read(cluster.path(file)).unwrap(),
            format!("find {untouched} -type f ! -name lock | sort | xargs cksum"),
        );
        let mut new = old.clone();
        new[at] += 10;
        fs::write(cluster.path(file), new).unwrap();
        let before = cluster.sh(&sums);
        a.run(command).fails(1, "upgrade Pawl");
        assert_eq!(cluster.sh(&sums), before, "{file}");
        fs::write(cluster.path(file), old).unwrap();
    }
    assert!(!a.directory.join("damaged").exists());
}

/// The name of a message's variant.
fn name_of(message: &impl std::fmt::Debug) -> String {
    format!("{message:?}").chars().take_while(char::is_ascii_alphabetic).collect()
}

#[test]
fn the_facts_and_the_handshake_of_release_one_are_read_and_written_alike() {
    fn reread<T: Serialize + DeserializeOwned>(
        bytes: &[u8],
        name: impl Fn(&T) -> String,
    ) -> String {
        let message = codec::decode::<T>(bytes).unwrap();
        assert!(codec::encode(&message) == bytes);
        name(&message)
    }
    let mut numbers = BTreeSet::new();
    for line in fs::read_to_string(format!("{SAMPLES}/messages.txt")).unwrap().lines() {
        let [kind, name, bytes] = Vec::from_iter(line.split(' '))[..] else { panic!("{line}") };
        let bytes = BASE64.decode(bytes.as_bytes()).unwrap();
        let found = match kind {
            // A node speaks only its own version of the protocol.
            "request" | "response" | "refusal" => continue,
            "fact" => reread::<Fact>(&bytes, name_of),
            "hello" => reread::<Hello>(&bytes, |_| "-".to_owned()),
            "welcome" => reread::<Welcome>(&bytes, |_| "-".to_owned()),
            _ => reread::<Rebuff>(&bytes, name_of),
        };
        assert_eq!(found, name);
        numbers.insert((kind.to_owned(), bytes[1]));
    }
    assert!((0..11).all(|number| numbers.contains(&("fact".to_owned(), number))));
}

#[test]
fn a_command_of_release_one_is_told_that_it_is_too_old() {
    let Some(cluster) = unpacked() else { return };
    let a = moved(&cluster, "a", 0);
    a.start();
    for (number, command) in writing::COMMANDS.iter().enumerate() {
        let request = fs::read(cluster.path(&format!("texts/{number}.request"))).unwrap();
        let mut socket = UnixStream::connect(cluster.path("a/control.sock")).unwrap();
        socket.write_all(&request).unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).unwrap();
        assert_eq!(reply[4..7], FAILED, "{command}");
        assert!(String::from_utf8_lossy(&reply).contains("upgrade the program"), "{command}");
    }
}

/// How a failure begins on the control socket, in every release: the format, the reply and the kind.
const FAILED: [u8; 3] = [1, 2, 0];

#[test]
fn a_command_that_meets_a_node_of_release_one_says_to_restart_it() {
    let Some(cluster) = unpacked() else { return };
    let socket = UnixListener::bind(cluster.path("a/control.sock")).unwrap();
    // This is all that release one answers to a message that is none of its requests.
    let message = b"cannot read a message: it is malformed";
    let reply = [&FAILED[..], &[message.len() as u8], message].concat();
    let node = thread::spawn(move || {
        let (mut stream, _) = socket.accept().unwrap();
        stream.write_all(&[&(reply.len() as u32).to_be_bytes()[..], &reply].concat()).unwrap();
    });
    cluster.next_place("a").run("status").fails(1, "older release of Pawl; restart it");
    node.join().unwrap();
}
