//! Five nodes in network namespaces, judged only by what their users are shown, while they are killed, frozen and cut off.

mod soak;
mod user;

use std::{
    fs,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Weather, assert_same_tree, can_mount, eventually, has_tools, is_root, report,
    size,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;

use self::user::{Interface, REMOVED, Registers, Tally, User, version_of};
use crate::configured;

const SETTINGS: &str = "[storage]\nsweep_interval = \"2s\"\nhistory_size = \"8MiB\"";

#[test]
fn users_lose_nothing_and_never_go_back_through_kills_freezes_and_partitions() {
    if !(can_mount() && is_root() && has_tools("ip nsenter")) {
        return;
    }
    let cluster = configured(SETTINGS).on_lan(5).with("a,b,c,d,e", "a,b,c");
    let nodes = cluster.nodes(["a", "b", "c", "d", "e"]);
    let registers = Registers::default();
    let end = Instant::now() + Duration::from_secs(size(25, 1800) as u64);
    let act = |user: &mut User<'_>| {
        user.act();
        thread::sleep(Duration::from_millis(user.rng.random_range(20..200)));
    };
    let (tallies, faults) = with_users((&nodes, &registers), act, |all_are_well| {
        make_trouble(&cluster, &nodes, || Instant::now() < end && all_are_well())
    });
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
    report(format_args!(
        "{faults} faults; {} writes, {} reads, {} failures; the longest call took {:.1?}, and the longest token has {} bytes",
        sum(|it| it.writes),
        sum(|it| it.reads),
        sum(|it| it.failures),
        tallies.iter().map(|it| it.longest).max().unwrap(),
        tallies.iter().flat_map(|it| &it.token).map(String::len).max().unwrap(),
    ));
    assert!(tallies.iter().all(|it| it.writes + it.reads > 0) && sum(|it| it.failures) > 0);
    assert_nothing_lost(&cluster, &nodes, &registers);
}

/// Has three users on each node `act` again and again, for as long as `meanwhile` takes. That can ask whether none has failed.
fn with_users<T>(
    (nodes, registers): (&[&Node], &Registers),
    act: impl Fn(&mut User<'_>) + Sync,
    meanwhile: impl FnOnce(&dyn Fn() -> bool) -> T,
) -> (Vec<Tally>, T) {
    let (bearer, is_over) = (nodes[0].ok("token create data"), AtomicBool::new(false));
    nodes[0].ok("mkdir data:/w --copies all");
    nodes.iter().for_each(|node| drop(node.mount("")));
    let places = nodes.iter().flat_map(|&node| {
        [Interface::Mount, Interface::Command, Interface::Http].map(|it| (node, it))
    });
    let (bearer, is_over, act) = (&bearer, &is_over, &act);
    thread::scope(|scope| {
        let users = Vec::from_iter(places.zip(1..).map(|((node, interface), seed)| {
            let (rng, tally) = (ChaCha8Rng::seed_from_u64(seed), Tally::default());
            let mut user = User { interface, node, nodes, bearer, registers, rng, tally };
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    act(&mut user);
                }
                user.tally
            })
        }));
        let all_are_well = || users.iter().all(|user| !user.is_finished());
        let outcome = catch_unwind(AssertUnwindSafe(|| meanwhile(&all_are_well)));
        is_over.store(true, Relaxed);
        let tallies = Vec::from_iter(users.into_iter().map(|user| user.join().unwrap()));
        (tallies, outcome.unwrap_or_else(|panic| resume_unwind(panic)))
    })
}

/// Strikes for as long as it `goes_on`, and says how often.
fn make_trouble(cluster: &Cluster, nodes: &[&Node], goes_on: impl Fn() -> bool) -> u64 {
    let (mut rng, mut faults) = (ChaCha8Rng::seed_from_u64(0), 0);
    for fault in (0..7).cycle().take_while(|_| goes_on()) {
        let (index, pause) = (
            rng.random_range(0..nodes.len()),
            Duration::from_millis(rng.random_range(500..size(3000, 12_000) as u64)),
        );
        match fault {
            0 | 3 => {
                nodes[index.max(1)].kill();
                thread::sleep(pause / 2);
                nodes[index.max(1)].start();
            }
            1 => {
                let (sides, is_one_way) = (
                    nodes.iter().map(|_| rng.random_range(0..2)).collect::<Vec<_>>(),
                    rng.random_bool(0.3),
                );
                let pairs =
                    (0..nodes.len()).flat_map(|from| (0..nodes.len()).map(move |to| (from, to)));
                let cut = pairs.filter(|&(from, to)| {
                    sides[from] < sides[to] || (sides[from] > sides[to] && !is_one_way)
                });
                cluster.lan().change(|weather| weather.cut = cut.collect());
                thread::sleep(pause);
            }
            2 => cluster.lan().change(|it| {
                (it.loss, it.delay) =
                    (rng.random_range(0.0..0.1), Duration::from_millis(rng.random_range(0..80)))
            }),
            4 => {
                cluster.lan().change(|weather| weather.cut.clear());
                nodes[index].signal(Signal::STOP);
                thread::sleep(pause);
                nodes[index].signal(Signal::CONT);
            }
            _ => {
                cluster.lan().change(|weather| *weather = Weather::default());
                thread::sleep(pause / 2);
            }
        }
        faults += 1;
    }
    cluster.lan().change(|weather| *weather = Weather::default());
    faults
}

fn assert_nothing_lost(cluster: &Cluster, nodes: &[&Node], registers: &Registers) {
    nodes.iter().for_each(|node| {
        _ = eventually("all is in step", || node.run("sync data").code == Some(0))
    });
    for name in ["a", "b", "c"] {
        cluster[name].ok(&format!("get -r data:/w tree-{name} --replica {name} --entity judge"));
        assert_same_tree(&cluster.path("tree-a"), &cluster.path(&format!("tree-{name}")));
    }
    for register in registers.lock().iter().map(|it| it.lock()) {
        let found = fs::read(cluster.path("tree-a").join(&register.name))
            .ok()
            .map(|bytes| version_of(&bytes));
        let version = found.unwrap_or(if register.tried == REMOVED { REMOVED } else { 0 });
        assert!(
            [register.acknowledged, register.tried].contains(&version),
            "{register:?} is {found:?}"
        );
    }
    nodes[0].ok("check data");
    nodes.iter().for_each(|node| node.await_collected());
}
