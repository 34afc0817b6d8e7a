//! Certificates, grants, and who may command a node.

use std::{
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    time::UNIX_EPOCH,
};

use pawl_integration_tests::cluster::{Http, Node, Run, eventually, faketime, is_root};

use crate::{cluster, configured};

const EXPIRY: &str = "pawl_certificate_expiry_timestamp_seconds";

#[test]
fn certificates_renew_by_themselves_and_an_expired_one_has_a_way_back() {
    let [Some(later), Some(much_later)] = ["+400d", "+1500d"].map(faketime) else { return };
    let mut cluster = cluster("a,b", "a,b");
    cluster.add_restricted("edge").start();
    let all @ [a, b, edge] = cluster.nodes(["a", "b", "edge"]);
    let first = a.metric(EXPIRY);
    let hours = (first as u64 - UNIX_EPOCH.elapsed().unwrap().as_secs()) / 3600 - 1;
    let last_hours = format!("+{hours}h");
    let status = a.command("status").envs(faketime(&last_hours).unwrap()).output().unwrap();
    assert!(Run::new("status", status).ok().contains("expires within a day"));
    let restart = |environment: &[_]| {
        all.iter().for_each(|node| node.stop());
        all.iter().for_each(|node| node.start_with(environment));
    };
    restart(&later);
    all.iter().for_each(|node| {
        _ = eventually("it is renewed", || node.metric(EXPIRY) > first + 399.0 * 86_400.0)
    });
    edge.put("/f --copies all", "v1");

    restart(&much_later);
    b.await_ok("sync data --timeout 1s");
    edge.await_problem("pawl node renew");
    edge.try_get("/f --wait 0s").fails(75, "unreachable");
    edge.stop();
    let mut renew = edge.command(&format!("node renew {}", a.ok("invite")));
    Run::new("node renew", renew.envs(much_later).output().unwrap()).ok();
    edge.start_with(&much_later);
    assert_eq!(edge.get("/f"), "v1");
    edge.run("invite").fails(1, "restricted");
}

#[test]
fn a_restricted_node_uses_only_what_it_is_granted() {
    let mut cluster = cluster("a", "a");
    cluster["a"].ok("volume create secret --on a");
    cluster["a"].feed("put - secret:/f", &b"text"[..]).ok();
    cluster.add_restricted("edge").start();
    let [a, edge] = cluster.nodes(["a", "edge"]);
    edge.put("/f", "text");
    edge.run("ls secret:/").fails(1, "not granted");
    assert!(!edge.ok("status").contains("secret"));
    for command in [
        "invite",
        "node remove a",
        "volume create own --on a",
        "volume add-replica data edge",
        "token create data",
    ] {
        edge.run(command).fails(1, "restricted");
    }

    a.ok("volume grant secret edge");
    assert_eq!(edge.ok("get secret:/f -"), "text");
    a.ok("volume revoke secret edge");
    eventually("the grant is gone", || edge.run("ls secret:/").stderr.contains("not granted"));
    a.run("volume grant secret a").fails(1, "is a full member");

    a.ok("volume add-replica data edge");
    edge.ok("sync data");
    a.run("volume revoke data edge").fails(1, "has a replica");
    a.stop();
    edge.restart();
    edge.put("/offline", "text");
    a.start();
    a.await_text("/offline", "text");
    a.await_ok("volume remove-replica data edge");
    a.ok("volume revoke data edge");
}

#[test]
fn another_user_cannot_command_a_node_even_if_its_socket_is_open() {
    skip_unless!(is_root());
    let cluster = cluster("a", "a");
    let (a, program) = (&cluster["a"], cluster.path("pawl"));
    fs::copy(cluster.program(), &program).unwrap();
    for path in [cluster.path(""), a.directory.clone(), a.directory.join("control.sock")] {
        fs::set_permissions(path, Permissions::from_mode(0o777)).unwrap();
    }
    // Another test's child may still have the copy open for writing.
    let mut output = None;
    eventually("the copy runs", || {
        output = std::process::Command::new(&program)
            .args(["ls", "data:/", "--dir"])
            .arg(&a.directory)
            .uid(65534)
            .output()
            .ok();
        output.is_some()
    });
    Run::new("ls", output.unwrap()).fails(1, "only root and the user");
    fs::set_permissions(&a.directory, Permissions::from_mode(0o700)).unwrap();
    let mut shut_out = std::process::Command::new(&program);
    shut_out.args(["status", "--dir"]).arg(&a.directory).uid(65534);
    Run::new("status", shut_out.output().unwrap()).fails(1, "only root and the user");
}

#[test]
fn keys_are_private_on_disk_and_no_secret_is_logged() {
    let mut cluster = configured("");
    let mode = |node: &Node| {
        fs::metadata(node.directory.join("identity")).unwrap().permissions().mode() & 0o777
    };
    let a = cluster.add("a", "");
    assert_eq!(mode(a), 0o600);
    fs::set_permissions(a.directory.join("identity"), Permissions::from_mode(0o644)).unwrap();
    a.start_with(&[("PAWL_LOG", "debug,pawl=trace")]);
    assert_eq!(mode(a), 0o600);
    let invite = a.ok("invite");
    cluster.join("b", &invite).start_with(&[("PAWL_LOG", "debug,pawl=trace")]);
    let [a, b] = cluster.nodes(["a", "b"]);
    a.ok("volume create data --on a,b");
    let token = a.ok("token create data");
    Http::bearing(b.http, &token).put("/f", b"text").expect(201, "");
    Http::bearing(b.http, &format!("{token}x")).get("/f").expect(401, "");

    for node in [a, b] {
        let (log, identity) = (node.log(), fs::read(node.directory.join("identity")).unwrap());
        // The authority's private key and the node's own each begin with the 32 bytes that matter.
        let keys = identity.windows(12).filter_map(|it| it.strip_prefix(&[0x04, 0x22, 0x04, 0x20]));
        let seal = crate::wire::identity(node).seal.0;
        let secrets = Vec::from_iter(keys.chain([&seal[..8]]));
        assert_eq!(secrets.len(), 3);
        let forms = Vec::from_iter(secrets.iter().flat_map(|key| {
            [
                format!("{key:?}").replace(['[', ']'], ""),
                String::from_iter(key.iter().map(|it| format!("{it:02x}"))),
                key.escape_ascii().to_string(),
            ]
        }));
        assert!(log.contains("started"));
        assert!(forms.iter().chain([&token, &invite]).all(|secret| !log.contains(secret)));
    }
}

#[test]
fn a_restricted_node_places_no_replicas_and_is_granted_only_what_exists() {
    let mut cluster = cluster("a,b", "a,b");
    cluster["a"].run("invite --only data,typo").fails(1, "there is no volume typo");
    let invite = cluster["a"].ok("invite --only data");
    let edge = cluster.join("edge", invite.trim());
    edge.start();
    edge.put("/f --copies all", "text");
    assert_ne!(edge.run("volume remove-replica data b").code, Some(0));
    assert_eq!(edge.get("/f --replica b"), "text");
}
