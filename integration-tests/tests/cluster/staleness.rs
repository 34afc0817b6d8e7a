//! Requests that bound how old their answer may be.

use std::{
    fs,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{Http, can_mount, eventually};

use crate::{cluster, configured};

#[test]
fn nothing_that_was_acknowledged_before_the_bound_is_missing() {
    const BOUND: Duration = Duration::from_millis(500);
    let cluster = configured("[switching]\nprobe_interval = \"100ms\"").with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let mut http = Http::bearing(b.http, &a.ok("token create data"));
    a.put("/f --copies all", "0");
    let (mut acknowledged, mut late) = (vec![Instant::now()], 0);
    for verb in ["pause", "resume", "pause"] {
        a.ok(&format!("peer {verb} b"));
        let start = Instant::now();
        while start.elapsed() < 3 * BOUND {
            a.put("/f", &acknowledged.len().to_string());
            acknowledged.push(Instant::now());
            let began = Instant::now();
            let shown = http.get("/f?consistency=bounded:500ms").expect(200, "");
            if let Some(&missed) = acknowledged.get(shown.text().parse::<usize>().unwrap() + 1) {
                assert!(began - missed <= BOUND, "it missed a write of {:?} ago", began - missed);
                late += 1;
            }
        }
    }
    assert!(late > 0, "the local replica never served within the bound");
}

#[test]
fn a_replica_that_is_out_of_reach_fails_only_the_requests_whose_bound_has_passed() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.put("/f", "text");
    assert_eq!(b.get("/f --consistency bounded:0s"), "text");
    let mount =
        can_mount().then(|| b.mount("--consistency bounded:100ms --wait 0s --entity mount"));
    mount.iter().for_each(|mount| assert_eq!(fs::read(mount.join("f")).unwrap(), b"text"));
    a.kill();
    b.try_get("/f --consistency bounded:0s --wait 0s").fails(75, "beyond the bound: a ");
    eventually("the mount fails", || mount.iter().all(|mount| fs::read(mount.join("f")).is_err()));
    let texts = [b.get("/f --consistency bounded:1h"), b.get("/f --consistency session")];
    assert_eq!(texts, ["text", "text"]);
    b.try_get("/f --consistency bounded:soon").fails(2, "bounded:DURATION");
}
