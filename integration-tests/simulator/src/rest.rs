//! What must hold once the faults and the users have ended. It is found out as an operator would: by `pawl sync`,
//! `pawl check`, `pawl status`, and reading each replica.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    time::Duration,
};

use pawl_runtime::{Access, NodeStatus};
use tokio::time::{Instant, sleep};

use crate::{
    check::lists,
    commands::{Tree, entity, get_section},
    content::Version,
    disks::volume_name,
    plan::Calamity,
    trace::Promise,
    transport::count_requests,
    workloads::{LISTS, LOG, RARE_CALLS, RECEIPTS, STRONG_LIST, lockers},
    world::World,
};

/// How long a cluster may take to come to rest.
const TIME_LIMIT: Duration = Duration::from_secs(120);

pub async fn check(world: &World) {
    // `pawl sync` does not wait for the catalog, and the later checks go by that.
    check_catalogs(world).await;
    sync(world).await;
    check_bodies(world).await;
    let tree = agreed_tree(world).await;
    world.appends.borrow().check_nothing_lost(&tree[LOG].0, &world.trace);
    check_nothing_lost(world, &tree);
    check_lists(world, &tree);
    if world.plan.has_lockers() {
        lockers::check_counts(world, &tree);
        lockers::check_usable(world).await;
    }
    check_leftovers(world, &world.in_service()).await;

    check_writable_alone(world).await;
}

/// Repeats `attempt` on `machine` until it succeeds, or else breaks `promise`.
pub async fn eventually<E: Display>(
    world: &World,
    promise: Promise,
    machine: usize,
    attempt: impl AsyncFn() -> Result<(), E>,
) {
    let start = Instant::now();
    while let Err(obstacle) = attempt().await {
        let detail = format_args!("on n{machine}: {obstacle}");
        world.trace.require(start.elapsed() < TIME_LIMIT, promise, detail);
        sleep(Duration::from_millis(500)).await;
    }
}

pub async fn resume_peers(world: &World) {
    for machine in world.in_service() {
        world.volume(machine).await;
        let host = world.host(machine);
        for peer in host.status().await.nodes.iter().filter(|peer| peer.paused) {
            host.admin.pause(&peer.name, false).await.unwrap();
        }
    }
}

pub async fn sync(world: &World) {
    // The second round spreads what the later nodes' outboxes have brought in the first.
    for machine in world.in_service().repeat(2) {
        let sync = async || world.volume(machine).await.sync(Duration::from_secs(10)).await;
        eventually(world, Promise::Convergence, machine, sync).await;
    }
}

/// `pawl check` finds every file readable. It has to repair only what has rotted.
async fn check_bodies(world: &World) {
    let checked = world.volume(0).await.check(&|_| ()).await;
    let has_rot = world.plan.calamity() == Some(Calamity::Rot);
    for replica in &checked.replicas {
        let is_whole = replica.damaged.is_empty() && (replica.repaired == 0 || has_rot);
        let is_sound = is_whole && replica.error.is_none() && replica.unreachable.is_empty();
        world.trace.require(is_sound, Promise::NothingLost, format_args!("{replica:?}"));
    }
    let detail = format_args!("{:?}", checked.divergent);
    world.trace.require(checked.divergent.is_empty(), Promise::Convergence, detail);
}

/// Every file, which must be the same on every replica of its section.
async fn agreed_tree(world: &World) -> Tree {
    let status = world.host(0).status().await.volumes.remove(0);
    let mut whole = Tree::new();
    for top in status.sections.iter().map(String::as_str).chain(["/"]) {
        let mut first = None;
        for replica in &status.replicas {
            if replica.only.as_ref().is_some_and(|only| !only.iter().any(|it| it == top)) {
                continue;
            }
            let machine = world.machine_named(&replica.node);
            let access = Access { replica: Some(replica.node.clone()), ..entity("auditor") };
            let tree = get_section(&world.volume(machine).await, &access, top).await;
            let tree = tree.unwrap_or_else(|error| {
                world.trace.violate(Promise::NothingLost, error.to_string());
                Tree::new()
            });
            let first = first.get_or_insert_with(|| tree.clone());
            let differing =
                tree.keys().chain(first.keys()).find(|it| tree.get(*it) != first.get(*it));
            let detail = format_args!("{} differs in {differing:?}", replica.node);
            world.trace.require(differing.is_none(), Promise::Convergence, detail);
        }
        whole.extend(first.unwrap());
    }
    whole
}

fn check_nothing_lost(world: &World, tree: &Tree) {
    let mut versions = BTreeMap::new();
    for (path, (bytes, _)) in tree {
        if path.contains(".conflict-") {
            world.trace.reach("conflict kept");
        }
        // A write has outlasted the version that it changes. Only its own bytes are kept.
        let is_salvaged =
            path.contains(".partial-") && bytes.iter().skip(16).all(|&byte| byte == 0);
        match if is_salvaged { Version::of_header(bytes) } else { Version::of(bytes) } {
            Some(version) => _ = versions.insert(path.clone(), version),
            // A program has died between making its draft and writing it.
            None if bytes.is_empty() && path.ends_with(".draft") => {}
            None if path.starts_with(RECEIPTS) && bytes.iter().all(|&byte| byte == 0) => {}
            // These have checks of their own.
            None if LISTS.contains(&&**path)
                || path == STRONG_LIST
                || path == LOG
                || lockers::is_own(path)
                || path.starts_with(RARE_CALLS) => {}
            None => world.trace.violate(
                Promise::Integrity,
                format!("nobody has written the {} bytes of {path}", bytes.len()),
            ),
        }
    }
    world.saves.borrow().check_nothing_lost(&versions, &world.trace);
    world.edits.borrow().check_nothing_lost(&versions.into_values().collect(), &world.trace);
}

fn check_lists(world: &World, tree: &Tree) {
    let list_at = |path: &str| tree.get(path).map(|it| lists::decode(&it.0)).unwrap_or_default();
    let floor = world.strong_list.borrow().longest.len();
    world.strong_list.borrow_mut().check(list_at(STRONG_LIST), floor, &world.trace);
    let last = LISTS.map(|path| (path.to_owned(), list_at(path))).into();
    lists::check_serializable(&world.attempts.borrow(), &last, &world.trace);
}

/// Waits until the `machines` have collected everything, and report no problem.
pub async fn check_leftovers(world: &World, machines: &[usize]) {
    for &machine in machines {
        let is_at_rest = async || leftovers(&world.host(machine).status().await);
        eventually(world, Promise::Bounded, machine, is_at_rest).await;
    }
}

fn leftovers(status: &NodeStatus) -> Result<(), String> {
    let volume = &status.volumes[0];
    let counts = [
        ("updates in the outbox", volume.outbox as u64),
        ("pending transactions", (volume.pending_transactions + volume.pending_writes) as u64),
        ("view entries", volume.views.iter().map(|view| view.entries as u64).sum()),
        ("updates in the log", volume.local.as_ref().map_or(0, |local| local.log)),
        ("tombstones", volume.local.as_ref().map_or(0, |local| local.tombstones)),
    ];
    let left = counts.iter().filter(|(_, count)| *count > 0);
    let left = left.map(|(what, count)| format!("{count} {what}"));
    let complaints = status.problems.iter().chain(&status.warnings).chain(&status.unready).cloned();
    let all = Vec::from_iter(left.chain(complaints));
    if all.is_empty() { Ok(()) } else { Err(all.join("; ")) }
}

/// All nodes agree on the replicas, no revoked token is accepted, and a restricted node cannot issue one.
async fn check_catalogs(world: &World) {
    let replicas = async |machine| {
        let replicas = world.host(machine).status().await.volumes.remove(0).replicas;
        Vec::from_iter(replicas.into_iter().map(|it| (it.node, it.only, it.cache_bytes)))
    };
    let revoked = world.revoked.take();
    for machine in world.in_service() {
        let agrees = async || match BTreeSet::from([replicas(0).await, replicas(machine).await]) {
            both if both.len() == 1 => Ok(()),
            both => Err(format!("{both:?}")),
        };
        eventually(world, Promise::Convergence, machine, agrees).await;
        let admin = &world.host(machine).admin;
        for token in &revoked {
            let is_refused = async || match admin.authenticate(token).await.unwrap() {
                Some(_) => Err("a revoked token is accepted"),
                None => Ok(()),
            };
            eventually(world, Promise::NoWiderAccess, machine, is_refused).await;
        }
        if !world.machines[machine].is_full_member() {
            let before = world.host(0).admin.bearers().len();
            admin.create_bearer(volume_name(), false).await.ok();
            let is_refused = world.host(0).admin.bearers().len() <= before;
            world.trace.require(
                is_refused,
                Promise::NoWiderAccess,
                "a restricted node issues tokens",
            );
        }
    }
}

/// Whatever a node has been through, its full replica serves it without any other.
async fn check_writable_alone(world: &World) {
    (0..world.plan.nodes).for_each(|machine| world.partition(&[machine]));
    let replicas = world.host(0).status().await.volumes.remove(0).replicas;
    for replica in replicas.iter().filter(|it| it.only.is_none() && it.cache_bytes.is_none()) {
        let machine = world.machine_named(&replica.node);
        let mount = world.mount(machine, entity("user0")).await;
        let outcome = count_requests(mount.write_new("/alone", vec![1; 5000])).await;
        let detail = format_args!("on {}: {outcome:?}", replica.node);
        world.trace.require(outcome == (Ok(()), 0), Promise::AlwaysWritable, detail);
    }
}
