//! Nodes leave a replica that has failed, by themselves.

use std::{
    io::{Read, Write},
    process::Stdio,
    time::Duration,
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Noise, Process, Relay, disk_usage, eventually, replica_up, report,
};
use rustix::process::Signal;

use crate::{QUICK_SWEEPS, SLOWER_SWEEPS, cluster, configured};

fn in_use<'a>(cluster: &'a Cluster, client: &Node) -> &'a Node {
    let replicas = client.json("volume list")[0]["replicas"].take();
    let selected = replicas.as_array().unwrap().iter().find(|replica| replica["selected"] == true);
    &cluster[selected.unwrap()["node"].as_str().unwrap()]
}

fn client_leaves_its_replica_on(signal: Signal) {
    let cluster = cluster("a,b,c,client", "a,b,c");
    let client = &cluster["client"];
    client.put("/f --copies all", "v1");
    let victim = in_use(&cluster, client);
    victim.signal(signal);

    let noticed = std::thread::scope(|scope| {
        let watch =
            || eventually("the death shows", || client.metric(&replica_up(&victim.name)) == 0.0);
        let watch = scope.spawn(watch);
        assert_eq!(client.get("/f"), "v1");
        client.put("/f", "v2");
        assert_eq!(client.get("/f"), "v2");
        watch.join().unwrap()
    });
    report(format_args!("pawl_replica_up was 0 after {noticed:.1?}"));
    assert!(noticed < Duration::from_secs(10));
    assert_ne!(in_use(&cluster, client).name, victim.name);
    assert!(client.metric("pawl_replica_switches_total") >= 1.0);

    victim.kill_and_restart();
    client.await_metric(&replica_up(&victim.name), 1.0);
    assert_eq!(client.get(&format!("/f --replica {}", victim.name)), "v2");
}

#[test]
fn a_client_leaves_a_killed_replica() {
    client_leaves_its_replica_on(Signal::KILL);
}

#[test]
fn a_client_leaves_a_frozen_replica() {
    client_leaves_its_replica_on(Signal::STOP);
}

#[test]
fn a_download_outlives_its_replica_and_its_file() {
    const SIZE: usize = 48 << 20;
    let cluster = cluster("a,b,client", "a,b");
    let client = &cluster["client"];
    cluster["a"].put_noise("/big --copies all", 1, SIZE as u64);

    let mut get =
        Process(client.command("get data:/big -").stdout(Stdio::piped()).spawn().unwrap());
    let (mut stdout, mut bytes) = (get.0.stdout.take().unwrap(), vec![0; 1 << 20]);
    stdout.read_exact(&mut bytes).unwrap();
    client.put("/big --copies all", "replaced");
    in_use(&cluster, client).kill();
    stdout.read_to_end(&mut bytes).unwrap();
    assert!(get.0.wait().unwrap().success());
    assert!(bytes == Noise::bytes(1, SIZE));
}

#[test]
fn an_upload_that_is_cut_short_leaves_the_old_file() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put("/f", "old");
    let mut put = Process(a.command("put - data:/f").stdin(Stdio::piped()).spawn().unwrap());
    put.0.stdin.as_mut().unwrap().write_all(&Noise::bytes(1, 8 << 20)).unwrap();
    put.signal(Signal::KILL);
    a.await_metric("pawl_request_duration_seconds_count{interface=\"cli\",op=\"put\"}", 2.0);
    assert_eq!(a.get("/f"), "old");
}

#[test]
fn a_site_answers_locally_while_its_link_flaps() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    for round in 0..60 {
        if round % 5 == 0 {
            let signal = if round % 10 == 0 { Signal::STOP } else { Signal::CONT };
            [b, c].iter().for_each(|far| far.signal(signal));
        }
        a.put("/f --wait 0s", &round.to_string());
        assert_eq!(a.get("/f --wait 0s"), round.to_string());
    }
    assert_eq!(a.metric("pawl_replica_switches_total{volume=\"data\",reason=\"stale\"}"), 0.0);
    assert_eq!(in_use(&cluster, a).name, "a");
    a.ok("sync data");
    assert_eq!(c.get("/f"), "59");
}

#[test]
fn with_every_replica_gone_an_access_fails_in_time() {
    let cluster = cluster("a,client", "a");
    cluster["a"].signal(Signal::STOP);
    let client = &cluster["client"];
    client.try_get("/f --wait 100ms").fails(75, "no replica can serve /f");
    client.run("sync data --timeout 100ms").fails(75, "not in step");
}

#[test]
fn a_reader_that_rests_keeps_its_version_through_sweeps() {
    const SIZE: usize = 24 << 20;
    let cluster = configured(SLOWER_SWEEPS).with("a,client", "a");
    let (a, client) = (&cluster["a"], &cluster["client"]);
    a.put_noise("/big", 1, SIZE as u64);
    let mut get =
        Process(client.command("get data:/big -").stdout(Stdio::piped()).spawn().unwrap());
    let (mut stdout, mut bytes) = (get.0.stdout.take().unwrap(), vec![0; 1]);
    stdout.read_exact(&mut bytes).unwrap();
    a.ok("rm data:/big");

    let chunks = a.directory.join("chunks");
    for seed in 2..5 {
        a.put_noise("/garbage", seed, 8 << 20);
        a.ok("rm data:/garbage");
        eventually("a sweep has run", || disk_usage(&chunks) < SIZE as u64 + (4 << 20));
    }
    stdout.read_to_end(&mut bytes).unwrap();
    assert!(bytes == Noise::bytes(1, SIZE));
    eventually("the body goes after all", || disk_usage(&chunks) == 0);
}

#[test]
fn a_transfer_that_is_interrupted_goes_on_from_where_it_was() {
    const SIZE: u64 = 256 << 20;
    let cluster = configured(QUICK_SWEEPS).with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let stored = || b.chunk_bytes();
    a.put_noise("/big", 1, SIZE);
    eventually("a quarter has come", || stored() > SIZE / 4);
    a.stop();

    b.await_metric("pawl_peer_connected", 0.0);
    let mut abandoned = Process(b.command("put - data:/f").stdin(Stdio::piped()).spawn().unwrap());
    let before = stored();
    abandoned.0.stdin.as_mut().unwrap().write_all(&Noise::bytes(3, 32 << 20)).unwrap();
    drop(abandoned);
    eventually("a sweep has run", || stored() < before + (8 << 20));

    a.start();
    b.ok("sync data --timeout 2m");
    assert!(b.received() < 1.2 * SIZE as f64);
}

#[test]
fn a_client_follows_the_fastest_replica_that_is_new_enough() {
    // The client reaches each replica through a relay, and they do not reach each other.
    let mut cluster = configured("[switching]\nprobe_interval = \"100ms\"");
    cluster.add("hub", "").start();
    let relays = [1, 2].map(|index| Relay::new(cluster.address_of(3), cluster.address_of(index)));
    for (name, relay) in ["a", "b"].into_iter().zip(&relays) {
        cluster.add(name, &format!("--advertise {}", relay.address)).start();
    }
    let nowhere = format!("--advertise {}:9", cluster.address_of(3).ip());
    cluster.add("client", &nowhere).start();
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    client.ok("volume create data --on a,b");
    client.put("/same --copies all --wait 1m", "v1");

    for (fast, delays) in [("a", [0, 80]), ("b", [80, 0]), ("a", [0, 80])] {
        relays.iter().zip(delays).for_each(|(relay, millis)| relay.set_delay(millis));
        client.await_metric(
            &format!("pawl_replica_selected{{volume=\"data\",replica=\"{fast}\"}}"),
            1.0,
        );
    }
    assert!(client.metric("pawl_replica_switches_total{volume=\"data\",reason=\"faster\"}") >= 2.0);

    // One file that only the slow replica has does not move the rest of the volume there.
    b.put("/newer", "v2");
    a.try_get("/newer").fails(1, "does not exist");
    assert_eq!(client.get("/newer --replica b"), "v2");
    assert_eq!([client.get("/newer"), client.get("/same")], ["v2", "v1"]);
    assert_eq!(client.metric("pawl_replica_switches_total{volume=\"data\",reason=\"stale\"}"), 1.0);
    assert_eq!(in_use(&cluster, client).name, "a");
}

#[test]
fn a_link_that_works_one_way_is_taken_for_cut_and_heals() {
    let (cluster, relay) = configured("").with_relay("a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    [a, b].iter().for_each(|node| node.await_metric("pawl_replica_up", 2.0));
    relay.set_one_way();
    [a, b].iter().for_each(|node| node.put(&format!("/{} --wait 0s", node.name), "text"));
    for (node, other) in [(a, "b"), (b, "a")] {
        node.await_metric(&replica_up(other), 0.0);
        let put = format!("put - data:/twice-{} --copies all --wait 200ms", node.name);
        node.feed(&put, &b"text"[..]).fails(75, "on 1 of the 2 replicas");
    }

    relay.set_cut(false);
    a.ok("sync data --timeout 2m");
    [a, b].iter().for_each(|node| assert_eq!(node.ls("/"), ["a", "b", "twice-a", "twice-b"]));
}
