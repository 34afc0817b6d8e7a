//! More than a node is meant to take, under a cap on its memory.

use std::{
    io::{self, Read},
    os::unix::net::UnixStream,
    thread,
};

use pawl_integration_tests::cluster::{Cluster, Http, Noise, eventually, http_get, report};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::configured;

/// On what it has mapped for data, which counts the stacks of its threads in full.
const CAP: u64 = 1 << 30;

fn capped(settings: &str, nodes: &str, replicas: &str) -> Cluster {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cluster = configured(settings).with(nodes, replicas);
    nodes.split(',').for_each(|name| cluster[name].limit(Resource::Data, Some(CAP)));
    cluster
}

#[test]
fn connections_beyond_the_limits_are_turned_away_at_once() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    let answered =
        |mut http: Http| (http.send("GET /healthz", &[], &[]).status == 200).then_some(http);
    let idle = Vec::from_iter((0..1100).filter_map(|_| answered(Http::connect(a.http).unwrap())));
    assert!((1000..=1024).contains(&idle.len()));
    let refusal = Http::connect(a.http)
        .unwrap()
        .send("GET /healthz", &[], &[])
        .expect(503, "connections already");
    assert_eq!(refusal.headers["retry-after"], "1");
    drop(idle);
    eventually("there is room", || {
        http_get(a.http, "/healthz").is_ok_and(|(status, _)| status == 200)
    });

    let idle = Vec::from_iter(
        (0..520).map(|_| UnixStream::connect(a.directory.join("control.sock")).unwrap()),
    );
    a.run("ls data:/").fails(75, "commands already");
    drop(idle);
    eventually("there is room", || a.run("ls data:/").code == Some(0));
}

#[test]
fn sizes_and_depths_beyond_the_limits_are_refused() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    a.ok(&format!("mkdir -p data:{}", "/d".repeat(500)));
    a.run(&format!("mkdir -p data:{}", "/d".repeat(2049))).fails(2, "at most 4096 bytes");
    a.run(&format!("mkdir data:/{}", "n".repeat(256))).fails(2, "at most 255 bytes");
    a.feed("view import data -", io::repeat(b'x').take(64 << 20)).fails(1, "longer than any");
    let header = format!("Padding: {}", "x".repeat(200_000));
    assert!(
        Http::connect(a.http)
            .unwrap()
            .try_send("GET /healthz", &[&header], &[])
            .map_or(true, |reply| reply.status == 431)
    );
    a.put("/f", "text");
}

#[test]
fn writers_that_outrun_a_replica_are_slowed_and_nothing_grows() {
    let settings = "[client]\noutbox_size = \"4MiB\"\n[peers]\nbandwidth.a = \"16MiB\"";
    let cluster = capped(settings, "a,client", "a");
    let client = &cluster["client"];
    let token = client.ok("token create data");
    let write = |number: u64| {
        let mut http = Http::bearing(client.http, &token);
        eventually("it is written", || {
            match http
                .send(&format!("PUT /v1/files/data/{number}"), &[], &Noise::bytes(number, 300_000))
                .status
            {
                503 => false,
                status => [201, 204].contains(&status) || panic!("{status}"),
            }
        });
    };
    thread::scope(|scope| (0..200).for_each(|number| _ = scope.spawn(move || write(number))));
    report(format_args!(
        "200 writers at once: at most {} MiB on their node",
        client.peak_memory() >> 20
    ));
    assert!(client.peak_memory() < 384 << 20);
    client.ok("sync data");
    assert_eq!(cluster["a"].ls("/").len(), 200);
}
