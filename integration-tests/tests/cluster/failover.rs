//! Nodes leave a replica that has failed, by themselves.

use std::{
    io::{Read, Write},
    process::Stdio,
    time::Duration,
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Noise, Process, eventually, replica_up, report,
};
use rustix::process::Signal;

use crate::cluster;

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

    victim.kill();
    victim.start();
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
    cluster["a"].feed("put - data:/big --copies all", Noise::stream(1, SIZE as u64)).ok();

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
