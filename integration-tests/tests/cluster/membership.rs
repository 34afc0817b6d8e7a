//! Nodes that join, move, and change the cluster at once.

use std::{thread, time::Instant};

use pawl_integration_tests::cluster::{Node, eventually, report, size};

use crate::cluster;

fn names(node: &Node) -> Vec<String> {
    node.json_column("node list", "name")
}

#[test]
fn invites_outlive_the_first_node_whose_name_can_be_taken_again() {
    let mut cluster = cluster("a,b", "a,b");
    cluster["a"].put("/f --copies all", "text");
    cluster["a"].kill();
    let invite = cluster["b"].ok("invite --uses 2");
    cluster.join("c", &invite).start();
    cluster["c"].ok("node remove a --yes");
    eventually("b has heard", || names(&cluster["b"]) == ["b", "c"]);

    let (successor, late) = (cluster.next_place("heir"), cluster.next_place("late"));
    successor.ok(&format!("join {invite} {}", successor.enrolment_flags().replace("heir", "a")));
    late.run(&format!("join {invite} {}", late.enrolment_flags())).fails(1, "already been used");
    successor.start();
    successor.ok("volume add-replica data a");
    successor.ok("sync data");
    assert_eq!(names(&successor), ["a", "b", "c"]);
    assert_eq!(successor.get("/f --replica a"), "text");
}

#[test]
fn a_node_changes_its_address_and_so_can_all_at_once() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let move_to = |node: &Node, port: u16| {
        let new = format!("{}:{port}", node.listen.ip());
        let moved = |line: &str| {
            if line.starts_with("listen") {
                format!("listen = \"{new}\"\n")
            } else {
                format!("{line}\n")
            }
        };
        node.edit_config(|config| config.lines().map(moved).collect());
        new
    };
    b.stop();
    let moved = move_to(b, b.listen.port() + 1000);
    b.start();
    eventually("a knows the new address", || a.ok("node list").contains(&moved));

    [a, b].iter().for_each(|node| node.stop());
    let (of_a, of_b) = (move_to(a, a.listen.port() + 1500), move_to(b, b.listen.port() + 1500));
    b.configure(&format!("[peers]\naddress.a = \"{of_a}\""));
    [a, b].iter().for_each(|node| node.start());
    eventually("a knows the new address", || a.ok("node list").contains(&of_b));
    a.put("/f --copies all", "text");
}

#[test]
fn changes_on_both_sides_of_a_partition_converge() {
    let mut cluster = cluster("a,b,c,d", "c,a,b");
    cluster["a"].put("/f --copies all", "text");
    cluster.nodes(["b", "c", "d"]).iter().for_each(|node| node.stop());
    let invite = cluster["a"].ok("invite");
    cluster.join("new", &invite).start();
    cluster["a"].ok("node remove c --yes");
    cluster["a"].ok("volume add-replica data d");
    cluster.nodes(["a", "new"]).iter().for_each(|node| node.stop());

    let [a, b, new] = cluster.nodes(["a", "b", "new"]);
    b.start();
    let namesake = cluster.next_place("namesake");
    namesake.ok(&format!(
        "join {} {}",
        b.ok("invite"),
        namesake.enrolment_flags().replace("namesake", "new")
    ));
    namesake.start();
    b.ok("node remove d --yes");
    b.ok("volume home data b --force");

    [a, new].iter().for_each(|node| node.start());
    let replicas = |node: &Node| node.ok("volume list");
    eventually("all agree", || {
        names(a).len() == 4
            && [b, new, &namesake]
                .iter()
                .all(|node| (names(node), replicas(node)) == (names(a), replicas(a)))
    });
    assert!(names(a)[..3] == ["a", "b", "new"] && names(a)[3].starts_with("new-"));
    namesake.put("/g --copies all --consistency strong", "text");
    [a, b].iter().for_each(|node| node.await_collected());
}

#[test]
fn a_fleet_converges() {
    let count = size(6, 30);
    let names = Vec::from_iter((0..count).map(|index| format!("n{index}")));
    let cluster = cluster(&names.join(","), &names.join(","));
    let nodes = Vec::from_iter(names.iter().map(|name| &cluster[name]));
    let received = || nodes.iter().map(|node| node.received()).sum::<f64>() / count as f64;
    nodes.iter().for_each(|node| node.await_collected());
    let (before, start) = (received(), Instant::now());
    thread::scope(|scope| {
        nodes
            .iter()
            .for_each(|node| _ = scope.spawn(|| node.put(&format!("/{}", node.name), "text")))
    });
    nodes.iter().for_each(|node| node.await_collected());
    report(format_args!(
        "{count} replicas, a write on each: {:.0} KiB to each, and stable after {:.1?}",
        (received() - before) / 1024.0,
        start.elapsed()
    ));
    assert!(nodes.iter().all(|node| node.ls("/").len() == count));
    nodes[0].ok("check data");
}

#[test]
fn a_replica_moves_to_another_host_and_a_client_that_was_away_finds_it() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    [b, client].iter().for_each(|node| node.stop());
    let new = cluster.address_of(3).to_string();
    b.edit_config(|config| config.replace(&b.listen.to_string(), &new));
    b.start();
    b.put("/f --copies all --wait 1m", "text");

    client.start();
    eventually("the client knows the new address", || client.ok("node list").contains(&new));
    a.kill();
    assert_eq!(client.get("/f --replica b --wait 1m"), "text");
}

#[test]
fn two_nodes_that_remove_each_other_leave_the_rest_agreed() {
    let cluster = cluster("a,b,c,d", "c,d");
    let [a, b, c, d] = cluster.nodes(["a", "b", "c", "d"]);
    c.put("/f --copies all", "text");
    [b, c, d].iter().for_each(|node| node.stop());
    a.ok("node remove b --yes");
    a.stop();
    b.start();
    b.ok("node remove a --yes");

    [a, c, d].iter().for_each(|node| node.start());
    // Either may be shut out before its removal of the other has spread. In the end, each node is a
    // member or knows that it has been removed.
    let is_settled = |node: &&Node| match names(c).contains(&node.name) {
        true => names(node) == names(c),
        false => String::from_utf8_lossy(&node.run("status").stdout).contains("has been removed"),
    };
    eventually("all agree", || names(c).len() < 4 && [a, b, d].iter().all(is_settled));
    d.put("/g --copies all --consistency strong --wait 1m", "text");
    for node in [c, d] {
        node.await_collected();
        assert_eq!(node.ls("/"), ["f", "g"]);
    }
}
