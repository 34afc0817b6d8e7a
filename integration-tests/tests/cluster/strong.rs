//! Requests that the home puts into one order.

use std::{fs, io::ErrorKind, thread, time::Duration};

use parking_lot::Mutex;
use pawl_integration_tests::{
    cluster::{Http, Node, Noise, can_mount, eventually, report, size},
    linearizability::{Op, Requests, Told},
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{cluster, configured};

/// Reads, overwrites and swaps one file over HTTP.
fn use_register(mut http: Http, target: &str, seed: u64, requests: &Mutex<Requests>) {
    let (mut rng, mut last) = (ChaCha8Rng::seed_from_u64(seed), (0, "If-None-Match: *".to_owned()));
    for _ in 0..8 {
        thread::sleep(Duration::from_millis(rng.random_range(0..15)));
        let new = rng.random_range(1..u64::MAX);
        let op =
            [Op::Read, Op::Read, Op::Write(new), Op::Swap(last.0, new)][rng.random_range(0..4)];
        let number = requests.lock().begin(op);
        let reply = match op {
            Op::Read => http.send(&format!("GET {target}"), &[], &[]),
            Op::Write(_) => http.send(&format!("PUT {target}"), &[], new.to_string().as_bytes()),
            Op::Swap(..) => {
                http.send(&format!("PUT {target}"), &[&last.1], new.to_string().as_bytes())
            }
        };
        let told = match reply.status {
            200 => {
                last =
                    (reply.text().parse().unwrap(), format!("If-Match: {}", reply.headers["etag"]));
                Told::Value(last.0)
            }
            404 => Told::Value(0),
            201 | 204 | 412 => Told::Done(reply.status != 412),
            503 => return,
            _ => panic!("{reply:?}"),
        };
        requests.lock().end(number, told);
    }
}

/// The history of each of some files. While three nodes use one, links are cut or the home moves.
fn histories(level: &str, files: usize) -> Vec<Requests> {
    let (cluster, relay) = configured("").with_relay("a,b,hub");
    let nodes @ [a, b, hub] = cluster.nodes(["a", "b", "hub"]);
    let token = a.ok("token create data");
    let pause = |verb: &str| ["a", "hub"].map(|peer| b.ok(&format!("peer {verb} {peer}")));
    let history = |number: usize| {
        let (requests, target) =
            (Mutex::default(), format!("/v1/files/data/{number}?consistency={level}&wait=0s"));
        if number.is_multiple_of(4) {
            pause("pause");
        }
        thread::scope(|scope| {
            let user = |(index, node): (usize, &&Node)| {
                let (http, target, requests) =
                    (Http::bearing(node.http, &token), &target, &requests);
                scope.spawn(move || {
                    use_register(http, target, (3 * number + index) as u64, requests)
                })
            };
            let users = Vec::from_iter(nodes.iter().enumerate().map(user));
            eventually("the users have begun", || requests.lock().count(|_, _| true) > 0);
            relay.set_cut(number % 4 == 3);
            if !number.is_multiple_of(4) {
                // In a partition, the old home may not reach the new one.
                hub.run(&format!("volume home data {}", nodes[number % 3].name));
            }
            users.into_iter().for_each(|user| user.join().unwrap());
        });
        relay.set_cut(false);
        pause("resume");
        eventually("every node reaches the home", || {
            nodes.iter().all(|node| node.run("stat data:/ --consistency strong").code == Some(0))
        });
        requests.into_inner()
    };
    (0..files).map(history).collect()
}

#[test]
fn strong_requests_are_linearizable_through_partitions_and_handovers() {
    let histories = histories("strong", size(12, 120));
    histories.iter().for_each(|history| assert!(history.are_linearizable(), "{history:?}"));
    let count = |counts: fn(Op, Option<Told>) -> bool| {
        histories.iter().map(|it| it.count(counts)).sum::<usize>()
    };
    let (all, unanswered) = (count(|_, _| true), count(|_, told| told.is_none()));
    let swapped = count(|op, told| matches!((op, told), (Op::Swap(..), Some(Told::Done(true)))));
    let refused = count(|_, told| told == Some(Told::Done(false)));
    report(format_args!(
        "{all} strong requests: {unanswered} failed, {swapped} swapped, {refused} swaps refused"
    ));
    assert!(unanswered > 0 && unanswered < all / 4 && swapped > 0 && refused > 0);
}

#[test]
fn the_same_requests_are_not_linearizable_when_they_are_eventual() {
    assert!(!histories("eventual", 5).iter().all(Requests::are_linearizable));
}

#[test]
fn without_the_home_only_strong_requests_fail_until_another_takes_over_by_force() {
    let cluster = cluster("a,b,c", "a,b");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.pause("b");
    c.put_noise("/f --consistency strong", 1, 1 << 20);
    b.assert_noise("/f --consistency strong --entity reader", 1, 1 << 20);
    b.try_get("/f --consistency strong --replica b").fails(1, "goes to the volume's home");

    a.kill();
    b.try_get("/f --consistency strong --wait 0s").fails(75, "no replica can serve");
    b.put("/g", "goes on");
    b.run("volume home data b").fails(75, "--force");
    b.ok("volume home data b --force");
    b.put("/f --consistency strong", "by the new home");

    // The old home steps down, and what only it had is not lost.
    a.start();
    a.resume_and_sync("b");
    eventually("a has heard", || a.json("volume list")[0]["replicas"][0]["node"] == "b");
    assert_eq!(a.json("conflicts show data:/f")["versions"].as_array().unwrap().len(), 2);
    b.kill();
    a.try_get("/g --consistency strong --wait 0s").fails(75, "no replica can serve");
}

#[test]
fn strong_mounts_and_sessions_see_each_other_at_once() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b,c", "a,b");
    cluster["a"].pause("b");
    let mounts = cluster.nodes(["b", "c"]).map(|node| node.mount("--consistency strong"));
    let client = pawl::Client::new(&cluster["b"].directory);
    for round in 0..10 {
        let (here, there, name) =
            (&mounts[round % 2], &mounts[1 - round % 2], format!("lock{round}"));
        assert!(!there.join(&name).exists());
        fs::File::create_new(here.join(&name)).unwrap();
        let refusal = fs::File::create_new(there.join(&name)).unwrap_err().kind();
        assert_eq!(refusal, ErrorKind::AlreadyExists);
        let bytes = Noise::bytes(round as u64, 3000 * round);
        fs::write(here.join("f"), &bytes).unwrap();
        assert!(fs::read(there.join("f")).unwrap() == bytes);
        assert!(
            client.session("data").unwrap().consistency("strong").unwrap().read("/f").unwrap()
                == bytes
        );
    }
    assert_eq!(cluster["a"].ok("conflicts list data"), "");
}

#[test]
fn a_home_that_has_lost_its_replica_waits_for_another() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.put("/lock --consistency strong --copies all", "taken");
    a.pause("b");
    a.stop();
    a.erase(&["replicas"]);
    a.start();
    a.await_volume();
    b.try_get("/lock --consistency strong --entity new --wait 1s")
        .fails(75, "no replica can serve");
    a.resume("b");
    assert_eq!(b.get("/lock --consistency strong --entity new"), "taken");
}
