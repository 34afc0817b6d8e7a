//! Five nodes in network namespaces, judged only by what their users are shown, while they are killed, frozen, cut off, filled
//! and restored.

mod contention;
mod faults;
mod headers;
mod soak;
mod user;

use std::{
    fs,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, RwLock};
use pawl_integration_tests::cluster::{
    Node, assert_same_tree, can_mount, has_tools, is_root, report, size,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::{
    faults::Faults,
    user::{Interface, REMOVED, Registers, Tally, User, version_of},
};
use crate::configured;

const SETTINGS: &str = "[storage]\nsweep_interval = \"2s\"\nhistory_size = \"8MiB\"";

#[test]
fn users_lose_nothing_and_never_go_back_through_kills_partitions_full_disks_and_restores() {
    skip_unless!(can_mount() && is_root() && has_tools("ip nsenter"));
    let (cluster, names) = (configured(SETTINGS).on_lan(5), ["a", "b", "c", "d", "e"]);
    names.iter().for_each(|name| cluster.give_disk(name, size(256, 2048)));
    let cluster = cluster.with("a,b,c,d,e", "a,b,c");
    let nodes = cluster.nodes(names);
    let (users, record, activity) = (Users::new(&nodes), Mutex::default(), RwLock::new(()));
    nodes[0].ok("mkdir data:/shared --copies all");
    let act = |user: &mut User<'_>| {
        thread::sleep(Duration::from_millis(user.rng.random_range(20..200)));
        let _active = activity.read();
        user.act();
        user.contend(&record);
    };
    let end = Instant::now() + Duration::from_secs(size(0, 1800) as u64);
    let (tallies, faults) = users.act_during(act, |all_are_well| {
        let mut faults = Faults::new(&cluster, &nodes, &activity);
        let mut count = faults.run_round();
        while Instant::now() < end && all_are_well() {
            count += faults.run_round();
        }
        count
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

    nodes.iter().for_each(|node| node.await_in_step());
    // Replicas may still be setting versions aside.
    nodes.iter().for_each(|node| node.await_collected());
    let tree = cluster.path("tree-a");
    for name in ["a", "b", "c"] {
        fs::create_dir(cluster.path(&format!("tree-{name}"))).unwrap();
        cluster[name].ok(&format!("mount data tree-{name} --replica {name} --entity judge"));
        assert_same_tree(&tree, &cluster.path(&format!("tree-{name}")));
    }
    assert_registers_hold(&tree.join("w"), &users.registers);
    record.lock().assert_nothing_lost(&tree);
    nodes[0].ok("check data");
}

/// Three users on each node, one for each interface.
struct Users<'a> {
    nodes: &'a [&'a Node],
    bearer: String,
    registers: Registers,
    seeds: Mutex<ChaCha8Rng>,
}

impl<'a> Users<'a> {
    fn new(nodes: &'a [&'a Node]) -> Self {
        let bearer = nodes[0].ok("token create data");
        nodes[0].ok("mkdir data:/w --copies all");
        nodes.iter().for_each(|node| drop(node.mount("")));
        let seeds = Mutex::new(ChaCha8Rng::seed_from_u64(0));
        Self { nodes, bearer, registers: Registers::default(), seeds }
    }

    /// Has each user `act` again and again, for as long as `meanwhile` takes. That can ask whether none has failed.
    fn act_during<T>(
        &self,
        act: impl Fn(&mut User<'_>) + Sync,
        meanwhile: impl FnOnce(&dyn Fn() -> bool) -> T,
    ) -> (Vec<Tally>, T) {
        let Self { nodes, bearer, registers, seeds } = self;
        let places = nodes.iter().flat_map(|&node| {
            [Interface::Mount, Interface::Command, Interface::Http].map(|it| (node, it))
        });
        let (is_over, act) = (&AtomicBool::new(false), &act);
        thread::scope(|scope| {
            let users = Vec::from_iter(places.map(|(node, interface)| {
                let (rng, tally) = (ChaCha8Rng::from_rng(&mut *seeds.lock()), Tally::default());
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
}

/// Each file that has one writer must have that one's last write, or the one after it that has failed.
fn assert_registers_hold(directory: &Path, registers: &Registers) {
    for register in registers.lock().iter().map(|it| it.lock()) {
        let found = fs::read(directory.join(&register.name)).ok().map(|bytes| version_of(&bytes));
        let version = found.unwrap_or(if register.tried == REMOVED { REMOVED } else { 0 });
        let is_allowed = [register.acknowledged, register.tried].contains(&version);
        assert!(is_allowed, "{register:?} is {found:?}");
    }
}
