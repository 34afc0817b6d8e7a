//! A replica that is empty, although its volume is not.

use crate::{cluster, configured};

#[test]
fn an_emptied_replica_serves_nothing_and_is_no_copy_until_it_has_caught_up() {
    // The cluster's first node has an empty catalog too, and cannot tell that from a new cluster's.
    for (emptied, other) in [("b", "a"), ("a", "b")] {
        let cluster = cluster("a,b,client", "a,b");
        let [emptied, other, client] = cluster.nodes([emptied, other, "client"]);
        other.put("/f", "text");
        other.ok("sync data");
        other.pause(&emptied.name);
        emptied.stop();
        emptied.erase(&["replicas", "views"]);
        emptied.start();
        emptied.await_problem("has been emptied");

        let own = format!("--replica {} --wait 0s", emptied.name);
        emptied.run(&format!("ls data:/ {own}")).fails(75, "catching up");
        client.try_get(&format!("/f --entity new {own}")).fails(75, "catching up");
        assert_eq!(emptied.get("/f"), "text");
        client.run(&format!("node remove {} --yes", other.name)).fails(1, "last full replica");
        emptied.run("volume begin-empty data").fails(1, "still serves");

        other.resume(&emptied.name);
        emptied.await_text("/f", "text");
        emptied.await_metric("pawl_problems", 0.0);
    }
}

#[test]
fn a_replica_that_was_away_when_its_volume_was_created_catches_up_before_it_serves() {
    let mut cluster = configured("");
    ["a", "b"].iter().for_each(|name| cluster.add(name, "").start());
    let [a, b] = cluster.nodes(["a", "b"]);
    a.await_ok("peer pause b");
    b.stop();
    a.ok("volume create data --on a,b");
    a.put("/f", "text");
    b.start();
    b.await_volume();
    b.run("ls data:/ --replica b --wait 0s").fails(75, "catching up");
    a.resume("b");
    b.await_text("/f", "text");
}

#[test]
fn a_volume_whose_only_replica_is_emptied_begins_again_only_when_it_is_told_to() {
    let mut cluster = cluster("a,b,gone", "b,gone");
    // A removal of long ago is no consent to this loss.
    cluster["a"].ok("node remove gone --yes");
    cluster["b"].put("/f", "text");
    cluster["b"].await_collected();
    cluster.add("late", "").start();
    let [a, b] = cluster.nodes(["a", "b"]);
    b.stop();
    b.erase(&["replicas"]);
    b.start();
    b.await_problem("pawl volume begin-empty data");
    a.run("ls data:/ --wait 1s").fails(75, "catching up");

    a.run("volume begin-empty data").fails(1, "no full replica");
    b.ok("volume begin-empty data");
    assert_eq!(a.ok("ls data:/ --entity new"), "");
    a.put("/g --entity new", "again");
}
