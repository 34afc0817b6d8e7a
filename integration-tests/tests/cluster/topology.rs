//! Who replicates with whom, and how fast.

use std::time::Instant;

use pawl_integration_tests::cluster::{Node, Noise, Relay};

use crate::configured;

fn from(node: &Node, peer: &str) -> f64 {
    node.metric(&format!("pawl_peer_received_bytes_total{{peer=\"{peer}\"}}"))
}

#[test]
fn the_spokes_of_a_star_replicate_through_its_hub_and_may_only_dial_out() {
    let mut cluster = configured("");
    cluster.add("hub", "").start();
    for (spoke, flags) in [("a", ""), ("b", ""), ("hidden", "--advertise none")] {
        let node = cluster.add(spoke, flags);
        node.configure("[peers]\nonly = [\"hub\"]");
        node.start();
    }
    let nodes @ [hub, a, b, hidden] = cluster.nodes(["hub", "a", "b", "hidden"]);
    hub.ok("volume create data --on hub,a,b,hidden");
    hidden.feed("put - data:/f --copies all", Noise::stream(1, 2 << 20)).ok();
    b.ok("sync data");
    assert!(from(a, "hub") > 2e6 && from(a, "b") + from(a, "hidden") < 2e5);
    a.ok("rm data:/f");
    nodes.iter().for_each(|node| node.await_collected());

    hub.kill();
    a.put("/g", "text");
    a.run("sync data --timeout 1s").fails(75, "no acknowledgement from hub, b, hidden");
    hub.start();
    hidden.await_text("/g", "text");
}

#[test]
fn a_body_crosses_a_slow_link_once() {
    let mut cluster = configured("");
    cluster.add("hub", "").start();
    // Each node can be dialled by the next alone.
    let relays = [1, 2, 3]
        .map(|index| Relay::new(cluster.address_of(index % 3 + 1), cluster.address_of(index)));
    relays[1..].iter().for_each(|relay| relay.set_delay(20));
    for (name, relay) in ["a", "b", "far"].into_iter().zip(&relays) {
        cluster.add(name, &format!("--advertise {}", relay.address)).start();
    }
    let nodes @ [a, b, far] = cluster.nodes(["a", "b", "far"]);
    far.ok("volume create data --on far,a,b");
    far.ok("sync data");
    nodes.iter().for_each(|node| node.await_metric("pawl_replica_up", 3.0));

    far.feed("put - data:/f --copies all", Noise::stream(1, 8 << 20)).ok();
    let crossed = from(a, "far") + from(b, "far");
    assert!((8e6..11e6).contains(&crossed), "{crossed} bytes crossed");

    // Whichever of them has brought it, the other does not depend on that.
    for (gone, left) in [(a, b), (b, a)] {
        gone.kill();
        far.feed(
            &format!("put - data:/{} --copies 2 --wait 30s", left.name),
            Noise::stream(2, 1 << 20),
        )
        .ok();
        gone.start();
    }
}

#[test]
fn a_limit_on_bandwidth_slows_bodies_and_not_reads() {
    let mut cluster = configured("");
    cluster.add("a", "").configure("[peers]\nbandwidth.b = \"1MiB\"\nbandwidth.nobody = \"1MiB\"");
    cluster["a"].start();
    let cluster = cluster.with("b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    assert!(a.ok("status").contains("names the peer nobody"));
    b.ok("peer pause c");
    let start = Instant::now();
    a.feed("put - data:/f", Noise::stream(1, 4 << 20)).ok();
    c.ok("stat data:/f --consistency bounded:0s");
    b.ok("stat data:/f --replica a");
    a.ok("sync data");
    // The first batch goes at once.
    assert!(start.elapsed().as_secs_f64() > 2.0);
    assert!(b.try_get("/f").stdout == Noise::bytes(1, 4 << 20));
}
