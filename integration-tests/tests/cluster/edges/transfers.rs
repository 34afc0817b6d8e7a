//! Uploads that are refused, and clients that are slow.

use std::io::{Read, Write};

use pawl_integration_tests::cluster::{Http, Noise, eventually, report};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::exchange::{Head, begin};
use crate::cluster;

#[test]
fn a_refusal_reaches_a_client_that_sends_its_whole_body_first() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.put("/f", "text");
    let [writer, reader] = ["", "--read-only"].map(|it| a.ok(&format!("token create data {it}")));
    let body = vec![7; 20 << 20];
    for (bearer, request, header, status) in [
        (&*reader, "PUT /f", "A: b", 403),
        ("unknown", "PUT /f", "A: b", 401),
        (&writer, "PUT /f", "If-None-Match: *", 412),
        (&writer, "PUT /f?wait=soon", "A: b", 400),
        (&writer, "PUT /d/", "A: b", 400),
    ] {
        let mut stream = begin(a, bearer, request, &[header], body.len());
        stream.get_mut().write_all(&body).unwrap();
        let reply = Head::read(&mut stream);
        assert_eq!((reply.status, reply.all("Connection").next()), (status, Some("close")));
    }
    Http::connect(a.http).unwrap().send("PUT /nowhere", &[], &body).expect(404, "");

    let mut http = Http::bearing(a.http, &reader);
    http.put("/f", &body[..50_000]).expect(403, "read-only");
    http.get("/f").expect(200, "text");
}

#[test]
fn conditions_are_checked_before_the_body_is_asked_for_and_again_after_it() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    let bearer = a.ok("token create data");
    let ask = |condition| begin(a, &bearer, "PUT /f", &[condition, "Expect: 100-continue"], 3);
    assert_eq!(Head::read(&mut ask("If-Match: *")).status, 412);

    let mut overtaken = ask("If-None-Match: *");
    assert_eq!(Head::read(&mut overtaken).status, 100);
    a.put("/f", "first");
    overtaken.get_mut().write_all(b"new").unwrap();
    assert_eq!(Head::read(&mut overtaken).status, 412);
    assert_eq!(Head::read(&mut ask("If-None-Match: *")).status, 412);
    assert_eq!(a.get("/f"), "first");
}

#[test]
fn a_removed_node_does_not_say_that_a_file_is_gone() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let mut http = b.connect_http();
    a.ok("node remove b --yes");
    b.await_problem("has been removed");
    http.put("/f", b"text").expect(503, "has been removed");
}

/// Starts `uploads` and `downloads` that come to a halt, and then has some of them go on.
fn halt_transfers(uploads: usize, downloads: usize) {
    /// What docs/http.md promises.
    const BUDGET: u64 = 384 << 20;
    const BEFORE_HALT: usize = 700_000;
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cluster = cluster("a", "a");
    let (a, bytes) = (&cluster["a"], Noise::bytes(1, 4 << 20));
    let bearer = a.ok("token create data");
    let mut quick = Http::bearing(a.http, &bearer);
    let tag = quick.put("/f", &bytes).headers["etag"].clone();
    let before = a.memory("VmRSS");

    let mut readers = Vec::from_iter((0..downloads).map(|_| begin(a, &bearer, "GET /f", &[], 0)));
    readers.iter_mut().for_each(|reader| assert_eq!(Head::read(reader).status, 200));
    let mut writers = Vec::from_iter((0..uploads).map(|number| {
        let mut writer = begin(a, &bearer, &format!("PUT /{number}"), &[], bytes.len());
        writer.get_mut().write_all(&bytes[..BEFORE_HALT]).unwrap();
        writer
    }));

    // The last of the slow clients have had no share of the budget, and the first have lost theirs.
    for writer in writers.iter_mut().rev().take(2) {
        writer.get_mut().write_all(&bytes[BEFORE_HALT..]).unwrap();
        assert_eq!(Head::read(writer).all("Etag").next(), Some(&*tag));
    }
    quick.put("/g", &bytes).expect(201, "");
    assert!(quick.get("/g").body == bytes);
    for reader in readers.iter_mut().take(2) {
        let mut received = vec![0; bytes.len()];
        reader.read_exact(&mut received).unwrap();
        assert!(received == bytes);
    }
    let taken = a.peak_memory() - before;
    report(format_args!(
        "{uploads} slow uploads and {downloads} slow downloads took {} MiB",
        taken >> 20
    ));
    assert!(taken < BUDGET);

    drop((readers, writers));
    eventually("their connections and spools are closed", || {
        std::fs::read_dir(format!("/proc/{}/fd", a.pid())).unwrap().count() < 100
    });
}

#[test]
fn a_thousand_slow_clients_stay_within_the_budget_and_hold_up_nobody() {
    halt_transfers(500, 500);
}

#[test]
#[ignore = "slow: it moves 2 GB"]
fn a_thousand_slow_clients_of_one_kind_stay_within_the_budget() {
    halt_transfers(1000, 0);
    halt_transfers(0, 1000);
}
