//! Nodes that leave for good.

use std::fs;

use pawl_integration_tests::cluster::{Noise, Process, eventually, http_get};

use crate::{QUICK_SWEEPS, cluster, configured};

#[test]
fn a_destroyed_node_is_removed_and_replaced_without_an_answer() {
    let mut cluster = configured(QUICK_SWEEPS).with("a,b,c", "b,a,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put_each_everywhere(&["/kept", "/deleted"], "text");
    b.kill();
    a.ok("rm data:/deleted");
    a.await_metric("pawl_collection_waiting{volume=\"data\",peer=\"b\"}", 1.0);

    let warning = a.run("node remove b --dry-run").stderr;
    let says_all =
        ["does not answer", "will be lost", "another home"].iter().all(|it| warning.contains(it));
    assert!(says_all, "{warning}");
    assert_eq!(a.json_list("node list").len(), 3);
    a.run("node remove a --yes").fails(1, "run the command on another");
    a.ok("node remove b --yes");
    [a, c].iter().for_each(|node| node.await_collected());
    c.put("/strong --consistency strong", "text");
    assert!(!http_get(a.http, "/metrics").unwrap().1.contains("\"b\""));

    // The removed node is started again by accident.
    b.start();
    b.await_problem("has been removed");
    assert!(!b.ok("status").contains("out of reach"));
    b.try_put("/late", &b"text"[..]).fails(1, "takes no writes");
    b.try_get("/deleted").fails(1, "has been removed");
    assert_eq!(b.get("/deleted --replica b"), "text");

    let d = cluster.add("d", "");
    d.start();
    d.ok("volume add-replica data d");
    d.ok("sync data");
    assert_eq!(d.ls("/ --replica d"), ["kept", "strong"]);
    d.ok("check data");
}

#[test]
fn what_was_seen_only_on_a_removed_node_is_let_go_and_what_followed_it_is_kept() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    a.put("/f --copies all", "v1");
    a.pause("b");
    b.put("/f", "v2");
    b.put("/lost/first", "text");
    assert_eq!(client.get("/f --replica b"), "v2");
    client.put("/lost/second --replica b", "mine");
    client.put("/later --replica b", "mine too");
    b.kill();
    client.try_get("/f --wait 0s").fails(75, "new enough");

    a.ok("node remove b --yes");
    eventually("the client goes on", || client.try_get("/f --wait 0s").stdout == b"v1");
    client.await_collected();
    assert!(client.log().contains("lost for good"));
    assert_eq!(a.get("/later"), "mine too");
    assert_eq!(a.get(&format!("/lost+found/{}/second", a.ls("/lost+found")[0])), "mine");

    // The client has given up only what the removed node had. It refuses any later loss.
    client.put("/f", "v3");
    client.await_collected();
    a.stop();
    a.erase(&["replicas"]);
    a.start();
    a.await_problem("begin-empty");
    a.ok("volume begin-empty data");
    client.try_get("/f --wait 6s").fails(75, "new enough");
}

#[test]
fn forgetting_frees_the_writes_that_wait_for_what_an_emptied_replica_had() {
    let cluster = cluster("hub,a,client", "a");
    let [a, client] = cluster.nodes(["a", "client"]);
    client.put("/first", "text");
    client.await_collected();
    a.stop();
    client.await_metric("pawl_replica_up", 0.0);
    a.erase(&["replicas"]);
    a.start();
    a.await_problem("begin-empty");
    a.ok("volume begin-empty data");
    client.await_metric("pawl_replica_up", 1.0);
    client.try_put("/second --consistency eventual --wait 0s", &b"text"[..]).fails(75, "outbox");
    client.ok("view forget data");
    client.await_metric("pawl_outbox_updates", 0.0);
    assert_eq!(client.ls("/"), ["second"]);
}

#[test]
fn a_running_node_hands_on_what_it_has_and_the_last_copy_goes_only_by_force() {
    let cluster = cluster("a,b,c", "b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    b.put_noise("/f", 1, 8 << 20);
    assert!(a.run("node remove b --yes").stderr.contains("has handed on all"));
    c.assert_noise("/f", 1, 8 << 20);
    b.await_problem("has been removed");

    a.run("node remove c --yes").fails(1, "last full replica");
    a.ok("node remove c --yes --force");
    a.ok("volume add-replica data a");
    a.put("/anew --consistency strong", "text");
    assert_eq!(a.ls("/"), ["anew"]);
}

#[test]
fn a_removed_client_holds_back_no_collection() {
    let cluster = cluster("a,client", "a");
    let [a, client] = cluster.nodes(["a", "client"]);
    client.put("/f", "text");
    client.kill();
    a.ok("rm data:/f");
    a.await_metric("pawl_collection_waiting{volume=\"data\",peer=\"client\"}", 1.0);
    a.ok("node remove client --yes");
    a.await_collected();
}

#[test]
fn a_cause_that_went_with_a_removed_client_is_given_up_once_every_node_has_answered() {
    let cluster =
        configured("[peers]\nbandwidth.client = \"64KiB\"").with("a,edge,client,away", "a");
    let [a, edge, client, away] = cluster.nodes(["a", "edge", "client", "away"]);
    a.declare("/cause,/effect");
    a.ok("volume add-replica data edge --only /effect");
    [a, edge, client].iter().for_each(|node| drop(node.ok("sync data")));
    fs::write(cluster.path("large"), Noise::bytes(1, 16 << 20)).unwrap();
    let _cause = Process(client.command("put large data:/cause/f").spawn().unwrap());
    client.await_metric("pawl_outbox_updates", 1.0);
    client.put("/effect/f --replica edge", "text");
    a.await_metric("pawl_imprecise_sections", 1.0);
    assert_eq!(a.get("/effect/f --consistency session"), "text");
    client.kill();
    away.stop();

    a.ok("node remove client --yes");
    a.run("ls data:/cause --consistency session --wait 6s").fails(75, "is older");
    away.start();
    a.await_metric("pawl_imprecise_sections", 0.0);
    assert_eq!(a.ok("ls data:/cause --consistency session"), "");
}

#[test]
fn a_file_whose_bytes_went_with_a_removed_node_holds_up_nothing_after_it() {
    let cluster = cluster("a,b,small", "a,b");
    let [a, b, small] = cluster.nodes(["a", "b", "small"]);
    a.ok("volume add-replica data small --bodies on-demand");
    a.sync_and_pause("b,small");
    b.put_noise("/large", 1, 1 << 20);
    eventually("small has its name", || small.ls("/ --replica small") == ["large"]);
    small.put("/after", "text");
    b.kill();
    a.ok("node remove b --yes");
    a.resume("small");
    a.await_text("/after", "text");
    a.assert_damaged("/large");
    a.ok("rm data:/large");
    a.ok("check data");
}

#[test]
fn a_node_that_was_away_while_all_others_were_replaced_raises_no_conflict() {
    let mut cluster = cluster("n0,old", "n0,old");
    cluster["old"].put("/f --copies all", "old");
    cluster["old"].stop();
    for generation in 1..=3 {
        let (leaving, name) = (format!("n{}", generation - 1), format!("n{generation}"));
        let invite = cluster[&leaving].ok("invite");
        let new = cluster.join(&name, &invite);
        new.start();
        new.ok(&format!("volume add-replica data {name}"));
        new.await_text("/f", &if generation == 1 { "old".to_owned() } else { leaving.clone() });
        new.put("/f", &name);
        cluster[&leaving].kill();
        cluster[&name].ok(&format!("node remove {leaving} --yes"));
    }
    let [old, newest] = cluster.nodes(["old", "n3"]);
    old.start();
    old.await_text("/f", "n3");
    newest.ok("sync data");
    assert_eq!([old.ls("/"), newest.ls("/")], [["f"], ["f"]]);
    old.await_collected();
    newest.ok("check data");
}

#[test]
fn replicas_that_have_not_caught_up_are_no_copies_and_go_on_when_forced() {
    let cluster = cluster("b,a,c", "a");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/f", "text");
    for node in [b, c] {
        node.pause("a");
        b.ok(&format!("volume add-replica data {}", node.name));
    }
    b.run("node remove a --yes").fails(1, "last full replica");
    b.ok("node remove a --yes --force");
    eventually("c serves", || {
        c.run("mkdir data:/anew --copies all --wait 1s").code == Some(0)
            || c.run("stat data:/anew").code == Some(0)
    });
    b.ok("sync data");
    assert_eq!(b.ls("/").len(), 1);
}

#[test]
fn a_running_node_goes_with_writes_of_its_own_only_by_force() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    b.put("/f --copies all", "text");
    c.kill();
    assert!(a.run("node remove b --dry-run").stderr.contains("has handed on all"));
    a.pause("b");
    b.put("/late", "text");
    a.run("node remove b --yes").fails(75, "nowhere else");
    a.ok("node remove b --yes --force");
}

#[test]
fn a_node_that_was_removed_while_it_was_down_does_not_forget_that() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.stop();
    a.ok("node remove b --yes");
    b.start();
    b.await_problem("has been removed");
    [a, b].iter().for_each(|node| node.kill());
    b.start();
    b.try_put("/late", &b"text"[..]).fails(1, "takes no writes");
}
