//! What must hold once the faults and the programs have ended. It is found out as an operator would: by `pawl sync`,
//! `pawl status` and a mount of each replica.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use pawl_actors::runtime::{Access, NodeStatus, fs::Errno};
use tokio::time::{Instant, sleep};

use super::Promise;
use crate::node_sim::{content::Version, machine::Machine, mount::Mount, scenario::World};

/// How long a cluster may take to come to rest.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn check(world: &World) {
    // The second round spreads what the later nodes' outboxes have brought in the first.
    for machine in world.machines.iter().chain(&world.machines) {
        let sync = async || {
            let synced = world.volume(machine).await.sync(Duration::from_secs(10)).await;
            synced.map_err(|error| error.to_string())
        };
        eventually(world, Promise::Convergence, machine, sync).await;
    }
    for machine in &world.machines {
        let is_at_rest = async || leftovers(&machine.host().unwrap().status().await);
        eventually(world, Promise::Bounded, machine, is_at_rest).await;
    }
    let tree = agreed_tree(world).await;
    check_nothing_lost(world, tree);
}

async fn eventually(
    world: &World,
    promise: Promise,
    machine: &Machine,
    attempt: impl AsyncFn() -> Result<(), String>,
) {
    let start = Instant::now();
    while let Err(obstacle) = attempt().await {
        if start.elapsed() > PATIENCE {
            return world.trace.violate(promise, format!("on {}: {obstacle}", machine.name()));
        }
        sleep(Duration::from_millis(500)).await;
    }
}

/// Fails with whatever a node at rest should not have.
fn leftovers(status: &NodeStatus) -> Result<(), String> {
    let volume = &status.volumes[0];
    let counts = [
        ("updates in the outbox", volume.outbox as u64),
        ("view entries", volume.views.iter().map(|view| view.entries as u64).sum()),
        ("updates in the log", volume.local.as_ref().map_or(0, |local| local.log)),
        ("tombstones", volume.local.as_ref().map_or(0, |local| local.tombstones)),
    ];
    let left = counts.iter().filter(|(_, count)| *count > 0);
    let left = left.map(|(what, count)| format!("{count} {what}"));
    let all = Vec::from_iter(left.chain(status.problems.clone()).chain(status.warnings.clone()));
    if all.is_empty() { Ok(()) } else { Err(all.join("; ")) }
}

/// The bytes of every file, which must be the same on every replica.
async fn agreed_tree(world: &World) -> BTreeMap<String, Vec<u8>> {
    let status = world.machines[0].host().unwrap().status().await;
    let mut trees = Vec::new();
    for replica in &status.volumes[0].replicas {
        let machine = world.machines.iter().find(|it| *it.name() == replica.node).unwrap();
        let access = Access {
            entity: "auditor".parse().unwrap(),
            replica: Some(replica.node.clone()),
            ..Access::default()
        };
        match read_tree(&Mount::new(world.volume(machine).await, access)).await {
            Ok(tree) => trees.push(tree),
            Err(errno) => {
                let detail = format!("the replica on {} cannot be read: {errno}", replica.node);
                world.trace.violate(Promise::NothingLost, detail);
            }
        }
    }
    if let Some(other) = trees.iter().find(|tree| **tree != trees[0]) {
        let paths = trees[0].keys().chain(other.keys());
        let differing = BTreeSet::from_iter(paths.filter(|it| trees[0].get(*it) != other.get(*it)));
        world.trace.violate(Promise::Convergence, format!("the replicas differ in {differing:?}"));
    }
    trees.pop().unwrap_or_default()
}

async fn read_tree(mount: &Mount) -> Result<BTreeMap<String, Vec<u8>>, Errno> {
    let (mut files, mut directories) = (BTreeMap::new(), vec![String::new()]);
    while let Some(directory) = directories.pop() {
        for (name, is_directory) in mount.list(&directory).await? {
            let path = format!("{directory}/{name}");
            if is_directory {
                directories.push(path);
            } else {
                files.insert(path.clone(), mount.read(&path).await?);
            }
        }
    }
    Ok(files)
}

fn check_nothing_lost(world: &World, tree: BTreeMap<String, Vec<u8>>) {
    let mut versions = BTreeMap::new();
    for (path, bytes) in tree {
        if path.contains(".conflict-") {
            world.trace.reach("conflict kept");
        }
        match Version::of(&bytes) {
            Some(version) => _ = versions.insert(path, version),
            // A program has died between making its draft and writing it.
            None if bytes.is_empty() && path.ends_with(".draft") => {}
            // A documented limit: a write that was never acknowledged has outlasted the history of the version that it changes.
            None if path.contains(".partial-") => world.trace.reach("write salvaged"),
            None => world.trace.violate(Promise::Integrity, format!("nobody has written {path}")),
        }
    }
    world.saves.borrow().check_nothing_lost(&versions, &world.trace);
    world.edits.borrow().check_nothing_lost(&versions.into_values().collect(), &world.trace);
}
