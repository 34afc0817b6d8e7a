//! Who replicates with whom, and how fast.

use std::time::Instant;

use pawl_integration_tests::cluster::{Node, Relay};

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
        node.start_configured("[peers]\nonly = [\"hub\"]");
    }
    let nodes @ [hub, a, b, hidden] = cluster.nodes(["hub", "a", "b", "hidden"]);
    hub.ok("volume create data --on hub,a,b,hidden");
    hidden.put_noise("/f --copies all", 1, 2 << 20);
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

    far.put_noise("/f --copies all", 1, 8 << 20);
    let crossed = from(a, "far") + from(b, "far");
    assert!((8e6..11e6).contains(&crossed), "{crossed} bytes crossed");

    // Whichever of `a` and `b` fetched the body, the other can fetch the next without it.
    for (gone, left) in [(a, b), (b, a)] {
        gone.kill();
        far.put_noise(&format!("/{} --copies 2 --wait 30s", left.name), 2, 1 << 20);
        gone.start();
    }
}

#[test]
fn a_limit_on_bandwidth_slows_bodies_and_not_reads() {
    let mut cluster = configured("");
    cluster
        .add("a", "")
        .start_configured("[peers]\nbandwidth.b = \"1MiB\"\nbandwidth.nobody = \"1MiB\"");
    let cluster = cluster.with("b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    assert!(a.ok("status").contains("names the peer nobody"));
    b.pause("c");
    let start = Instant::now();
    a.put_noise("/f", 1, 4 << 20);
    c.ok("stat data:/f --consistency bounded:0s");
    b.ok("stat data:/f --replica a");
    a.ok("sync data");
    // The first batch goes at once.
    assert!(start.elapsed().as_secs_f64() > 2.0);
    b.assert_noise("/f", 1, 4 << 20);
}
