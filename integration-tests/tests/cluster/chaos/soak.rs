//! Files come and go without end while nodes restart. There are never more of them, so nothing may keep growing.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{Node, can_mount, disk_usage, report, size};

use super::{
    SETTINGS,
    user::{Registers, User},
    with_users,
};
use crate::configured;

/// What is sampled of the first node, which is never killed, each with how much it may differ for no reason.
const LEVELS: [(&str, u64); 5] = [
    ("bytes of memory", 16 << 20),
    ("bytes on disk", 96 << 20),
    ("descriptors", 16),
    ("dots in a floor", 8),
    ("tombstones", 500),
];

type Sample = [u64; LEVELS.len()];

#[test]
fn memory_disk_descriptors_and_vectors_level_off() {
    if !can_mount() {
        return;
    }
    let cluster = configured(SETTINGS).with("a,b,c,client", "a,b,c");
    let nodes = cluster.nodes(["a", "b", "c", "client"]);
    let end = Instant::now() + Duration::from_secs(size(15, 3600) as u64);
    let act = |user: &mut User<'_>| {
        user.churn();
        thread::sleep(Duration::from_millis(100));
    };
    let (tallies, samples) = with_users((&nodes, &Registers::default()), act, |all_are_well| {
        let mut samples = Vec::new();
        for node in nodes[1..].iter().cycle() {
            node.kill();
            node.start();
            thread::sleep(Duration::from_secs(size(1, 5) as u64));
            samples.push(sample(nodes[0]));
            if !all_are_well() || (Instant::now() >= end && samples.len() >= 6) {
                break;
            }
        }
        samples
    });
    let writes = tallies.iter().map(|it| it.writes).sum::<u64>();
    report(format_args!("{} restarts and {writes} writes", samples.len()));
    assert!(writes > samples.len() as u64);
    assert_level(&samples);
    nodes.iter().for_each(|node| node.await_collected());
}

fn sample(node: &Node) -> Sample {
    let views = node.json("view list");
    let floors = views.as_array().unwrap().iter().map(|view| view["floor"].as_u64().unwrap());
    let descriptors = fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count();
    [
        node.memory("VmRSS"),
        disk_usage(&node.directory),
        descriptors as u64,
        floors.max().unwrap_or(0),
        node.metric("pawl_tombstones") as u64,
    ]
}

/// The last third of the run must not have taken much more than the third before it.
fn assert_level(samples: &[Sample]) {
    let levels = LEVELS.into_iter().enumerate().map(|(index, (what, slack))| {
        let sixth = |n: usize| &samples[n * samples.len() / 6..(n + 1) * samples.len() / 6];
        let most = [0, 1, 2, 3, 4, 5].map(|n| sixth(n).iter().map(|it| it[index]).max().unwrap());
        report(format_args!("most {what} in each sixth: {most:?}"));
        let (before, last) = (most[2].max(most[3]), most[4].max(most[5]));
        (last > before + before / 4 + slack).then_some(what)
    });
    let growing = Vec::from_iter(levels.flatten());
    assert!(growing.is_empty(), "these have not levelled off: {growing:?}");
}
