//! Mistakes get a clear error, and harm nothing.

use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, UdpSocket},
    os::unix::net::UnixStream,
    time::{Duration, SystemTime},
};

use pawl_integration_tests::cluster::eventually;

use crate::{cluster, configured};

#[test]
fn a_bad_invite_is_refused_and_a_good_one_works_once() {
    let cluster = cluster("a", "a");
    let (a, b) = (&cluster["a"], cluster.next_place("b"));
    let join = |token: &str| b.run(&format!("join {token} {}", b.enrolment_flags()));
    let token = a.ok("invite");

    join("nonsense").fails(1, "not a Pawl invite");
    join(&token[..token.len() - 4]).fails(1, "part of it is missing");
    let (short, issued) = (a.ok("invite --expires 1s"), SystemTime::now());
    eventually("it has expired", || issued.elapsed().unwrap() > Duration::from_secs(2));
    join(&short).fails(1, "has expired");
    b.run(&format!("join {token} --name a --listen {}", b.listen)).fails(1, "already called a");
    b.run(&format!("join {token} --name b --listen {}", a.listen)).fails(1, "already in use");
    assert_eq!(a.json_list("node list").len(), 1);

    join(&token).ok();
    join(&token).fails(1, "already holds a node");
    let c = cluster.next_place("c");
    c.run(&format!("join {token} {}", c.enrolment_flags())).fails(1, "already been used");

    let forgotten = a.ok("invite");
    a.erase(&["invites"]);
    c.run(&format!("join {forgotten} {}", c.enrolment_flags())).fails(1, "did not issue");
}

#[test]
fn an_invite_pins_its_cluster() {
    let (ours, theirs) = (cluster("a", "a"), configured(""));
    let token = ours["a"].ok("invite");
    ours["a"].stop();
    let impostor = theirs.next_place("impostor");
    impostor.ok(&format!("init --name a --listen {} --http {}", ours["a"].listen, impostor.http));
    impostor.start();

    let b = ours.next_place("b");
    b.run(&format!("join {token} {}", b.enrolment_flags())).fails(1, "not in the same cluster");
    assert_eq!(impostor.json_list("node list").len(), 1);
}

#[test]
fn a_foreign_node_at_a_peers_address_is_named_as_such() {
    let (ours, theirs) = (cluster("a,b", "a,b"), configured(""));
    ours["b"].stop();
    let stranger = theirs.next_place("stranger");
    stranger.ok(&format!("init --name b --listen {} --http {}", ours["b"].listen, stranger.http));
    stranger.start();
    eventually("a says why", || ours["a"].ok("node list").contains("not in the same cluster"));
    ours["a"].put("/f", "text");
}

#[test]
fn a_port_in_use_and_a_second_serve_are_refused() {
    let mut cluster = configured("");
    let a = cluster.add("a", "");
    let udp = UdpSocket::bind(a.listen).unwrap();
    a.run("serve").fails(1, &format!("cannot listen on UDP {}", a.listen));
    drop(udp);
    let tcp = TcpListener::bind(a.http).unwrap();
    a.run("serve").fails(1, &format!("cannot listen on TCP {}", a.http));
    drop(tcp);

    a.run("status").fails(1, "start it with `pawl serve`");
    a.start();
    a.run("serve").fails(1, "already running");
    a.run(&format!("init {}", a.enrolment_flags())).fails(1, "already running");
    a.ok("status");
    a.stop();
    a.run(&format!("init {}", a.enrolment_flags())).fails(1, "already holds a node");
    a.run("--dir nowhere status").fails(1, "pawl init");
}

#[test]
fn a_mistyped_key_is_named_with_its_line() {
    let mut cluster = configured("");
    let a = cluster.add("a", "");
    a.configure("[storage]\nmetdata = \"fjall\"");
    let line = fs::read_to_string(a.directory.join("pawl.toml")).unwrap().lines().count();
    a.run("serve").fails(1, &format!("pawl.toml: line {line}: unknown field `metdata`"));
}

#[test]
fn data_on_disk_is_not_abandoned_for_a_memory_backend() {
    let cluster = cluster("a", "a");
    cluster["a"].stop();
    cluster["a"].configure("[storage]\nmetadata = \"memory\"");
    cluster["a"].run("serve").fails(1, "has data on disk");
}

#[test]
fn unknown_names_and_forbidden_paths_are_refused() {
    let cluster = cluster("a,b", "a");
    let a = &cluster["a"];
    for command in [
        "ls nope:/",
        "sync nope",
        "conflicts list nope",
        "view forget nope",
        "view list nope",
        "volume add-replica nope b",
    ] {
        a.run(command).fails(1, "there is no volume nope");
    }
    a.feed("put - nope:/f", &b"text"[..]).fails(1, "there is no volume nope");
    a.run("volume create v --on a,nobody").fails(1, "there is no node nobody");
    a.run("volume create v --on a,a").fails(1, "none twice");
    a.run("volume create data --on b").fails(1, "already exists");
    a.run("volume create ../v --on a").fails(2, "not a valid volume name");
    a.run("peer pause a").fails(1, "is this node");
    a.run("ls data:/ --replica b").fails(1, "b has no replica of data");
    a.run("ls data:/d/../../etc").fails(2, "may not contain \"..\"");
    a.run(&format!("mkdir data:/{}", "n".repeat(256))).fails(2, "at most 255 bytes");
    a.run("ls /no/volume").fails(2, "expected VOLUME:/path");
    a.run("ls data:/ --wait soon").fails(2, "--wait");
    a.ok("ls data:/ --wait 500000000000years");
    assert_eq!(a.json_list("volume list").len(), 1);
}

#[test]
fn nonsense_on_the_control_socket_is_answered_and_survived() {
    let cluster = cluster("a", "a");
    for (bytes, complaint) in
        [(&[0xff; 4][..], "over the limit"), (&[0, 0, 0, 2, 1, 99], "malformed")]
    {
        let mut socket = UnixStream::connect(cluster["a"].directory.join("control.sock")).unwrap();
        socket.write_all(bytes).unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).unwrap();
        assert!(String::from_utf8_lossy(&reply).contains(complaint));
    }
    cluster["a"].put("/f", "text");
}

#[test]
fn a_token_works_as_editors_save_it_and_a_prepared_configuration_is_not_overwritten() {
    let cluster = cluster("a", "a");
    let utf16 = |text: String| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let forms: [&dyn Fn(String) -> Vec<u8>; 3] = [
        &|token| format!("\u{feff}{token}\r\n").into(),
        &|token| format!("“{token}”").into(),
        &|token| utf16(format!("\u{feff}{token}\r\n")),
    ];
    for (number, form) in forms.iter().enumerate() {
        let node = cluster.next_place(&format!("n{number}"));
        node.feed(
            &format!("join - {}", node.enrolment_flags()),
            &form(cluster["a"].ok("invite"))[..],
        )
        .ok();
    }
    let prepared = cluster.next_place("prepared");
    cluster.sh("mkdir prepared; echo '[client]' > prepared/pawl.toml");
    prepared.run(&format!("init {}", prepared.enrolment_flags())).fails(1, "would be overwritten");
    assert_eq!(cluster.sh("cat prepared/pawl.toml"), "[client]");
}

#[test]
fn a_node_that_logs_json_says_in_json_why_it_cannot_start() {
    let cluster = cluster("a", "a");
    let output = cluster["a"].command("serve").env("PAWL_LOG_FORMAT", "json").output().unwrap();
    let line: serde_json::Value = serde_json::from_slice(&output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(line["message"].as_str().unwrap().contains("already running"));
}

#[tokio::test]
async fn a_session_can_be_dropped_in_async_code() {
    let cluster = cluster("a", "a");
    let client = pawl::Client::new(&cluster["a"].directory);
    let put =
        move || client.session("data").and_then(|mut it| it.put("/f", &b"text"[..]).map(|()| it));
    drop(tokio::task::spawn_blocking(put).await.unwrap().unwrap());
    assert_eq!(cluster["a"].get("/f"), "text");
}
