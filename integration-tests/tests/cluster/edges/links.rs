//! Finding a peer, and finding it again.

use std::{collections::BTreeSet, fs, net::UdpSocket, time::Duration};

use pawl_integration_tests::cluster::{Cluster, Node, Process, has_tools, is_root};

use crate::cluster;

/// Starts `node` with the file `hosts` as its `/etc/hosts`, and with a name server that never answers.
fn start_with_silent_dns(cluster: &Cluster, node: &Node) -> (Process, UdpSocket) {
    let server = UdpSocket::bind((node.listen.ip(), 53)).unwrap();
    server.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let script = format!(
        "printf 'nameserver {}\\noptions timeout:30 attempts:5\\n' > resolv.conf
         echo 'hosts: files dns' > nsswitch.conf; echo 'multi on' > host.conf; touch hosts
         exec unshare --mount sh -ec '
             for file in resolv.conf nsswitch.conf host.conf hosts; do mount --bind $file /etc/$file; done
             exec pawl --dir {name} serve 2>> {name}.log'",
        node.listen.ip(),
        name = node.name
    );
    let process = cluster.spawn(&script);
    node.await_ok("status");
    (process, server)
}

#[test]
fn silent_name_servers_hold_up_no_local_write() {
    /// More than a node has threads for its disk.
    const PEERS: u8 = 34;
    skip_unless!(is_root() && has_tools("unshare"));
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.stop();
    let (_serving, server) = start_with_silent_dns(&cluster, a);
    let invite = a.ok(&format!("invite --uses {PEERS}"));
    for number in 1..=PEERS {
        let peer = cluster.place(&format!("n{number}"), number);
        peer.ok(&format!("join {invite} {} --advertise n{number}.test:9", peer.enrolment_flags()));
    }
    let mut asked = BTreeSet::new();
    while asked.len() < PEERS.into() {
        let mut query = [0; 512];
        server.recv(&mut query).unwrap();
        // The first label of the name follows the header, behind its length.
        asked.insert(query[13..13 + usize::from(query[12])].to_vec());
    }
    a.put("/f", "text");
    assert_eq!(a.get("/f"), "text");
}

#[test]
fn every_address_of_a_name_is_tried_and_is_remembered_when_name_servers_fall_silent() {
    skip_unless!(is_root() && has_tools("unshare"));
    let mut cluster = cluster("a", "a");
    cluster.add("b", "--advertise none");
    let [a, b] = cluster.nodes(["a", "b"]);
    let dead = UdpSocket::bind(cluster.address_of(9)).unwrap();
    let hosts = format!("{} a.test\n{} a.test\n", cluster.address_of(9).ip(), a.listen.ip());
    fs::write(cluster.path("hosts"), hosts).unwrap();
    b.configure(&format!("[peers]\naddress.a = \"a.test:{}\"", a.listen.port()));
    let _serving = start_with_silent_dns(&cluster, b);
    b.put("/f", "text");
    // The first connection of `b` went to the address in its invite.
    let reconnect = || {
        a.restart();
        assert_eq!(b.get("/f --wait 30s"), "text");
    };
    reconnect();
    dead.set_nonblocking(true).unwrap();
    assert!(dead.recv(&mut [0]).is_ok(), "the dead address was not the first");

    fs::write(cluster.path("hosts"), "").unwrap();
    reconnect();
}

#[test]
fn a_client_that_cannot_be_dialled_is_told_at_once_that_its_replica_has_restarted() {
    let mut cluster = cluster("a", "a");
    cluster.add("client", "--advertise none").start();
    let [a, client] = cluster.nodes(["a", "client"]);
    client.put("/f", "text");
    a.kill_and_restart();
    assert_eq!(client.get("/f --wait 30s"), "text");
    assert!(client.log().contains("reset by peer"), "it waited for a timeout");
}
