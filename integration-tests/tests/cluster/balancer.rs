//! A web tier: nginx in round robin, over nodes whose replicas lag.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{Cluster, Http, Process, has_tools, report, size};

use crate::cluster;

const USERS: usize = 8;

fn nginx(cluster: &Cluster) -> (Process, SocketAddr) {
    let servers =
        cluster.nodes(["a", "b", "c"]).map(|node| format!("server {};", node.http)).concat();
    let location =
        "proxy_pass http://pawl; proxy_http_version 1.1; proxy_set_header Connection '';";
    cluster.nginx(&format!("upstream pawl {{ {servers} keepalive 16; }}"), location)
}

/// One user's `writes`, each read back. Returns how many reads did not show theirs.
fn stale_reads(mut http: Http, user: usize, writes: usize, has_token: bool) -> usize {
    let mut view = "Pawl-View:".to_owned();
    let mut send = |request: String, body: &str| {
        let reply = http.send(&request, &[&view], body.as_bytes());
        assert!(reply.status < 300 || reply.status == 404, "{request}: {}", reply.text());
        if has_token {
            view = reply.view();
        }
        reply.text()
    };
    let is_stale = |n: &usize| {
        // Every other write is a new file, which is listed too. The rest replace one.
        let (directory, text) =
            (format!("/v1/files/data/{has_token}{user}/{}", n / 20), format!("text {n}"));
        let name = if n.is_multiple_of(2) { format!("new{n}") } else { "same".to_owned() };
        send(format!("PUT {directory}/{name}"), &text);
        send(format!("GET {directory}/{name}"), "") != text
            || (n.is_multiple_of(2) && !send(format!("GET {directory}"), "").contains(&name))
    };
    (0..writes).filter(is_stale).count()
}

#[test]
fn behind_round_robin_every_write_is_read_back_with_the_token_and_not_without() {
    skip_unless!(has_tools("nginx"));
    let cluster = cluster("a,b,c", "a,b,c");
    let ((_nginx, address), bearer) = (nginx(&cluster), cluster["a"].ok("token create data"));
    let (running, links) = (AtomicBool::new(true), [("a", "b"), ("b", "c"), ("c", "a")]);
    let set = |verb: &str, (node, peer): (&str, &str)| {
        drop(cluster[node].ok(&format!("peer {verb} {peer}")))
    };
    links.into_iter().for_each(|link| set("pause", link));
    let writes = size(1600, 10_000);
    let [with, without] = thread::scope(|scope| {
        // One link at a time is open, and only for a moment.
        scope.spawn(|| {
            for link in links.into_iter().cycle().take_while(|_| running.load(Relaxed)) {
                for (verb, millis) in [("resume", 50), ("pause", 150)] {
                    set(verb, link);
                    thread::sleep(std::time::Duration::from_millis(millis));
                }
            }
        });
        let stale = [(writes, true), (400, false)].map(|(writes, has_token)| {
            let user = |n| {
                let http = Http::bearing(address, &bearer);
                scope.spawn(move || stale_reads(http, n, writes / USERS, has_token))
            };
            Vec::from_iter((0..USERS).map(user))
                .into_iter()
                .map(|it| it.join().ok())
                .sum::<Option<usize>>()
        });
        running.store(false, Relaxed);
        stale.map(Option::unwrap)
    });
    let elsewhere = cluster
        .nodes(["a", "b", "c"])
        .map(|it| it.metric("pawl_replica_switches_total{volume=\"data\",reason=\"stale\"}"));
    report(format_args!(
        "stale reads: {with} of {writes} with the token, {without} of 400 without; served elsewhere: {elsewhere:?}"
    ));
    assert!(with == 0 && without > 0 && elsewhere.iter().sum::<f64>() > writes as f64 / 10.0);
}
