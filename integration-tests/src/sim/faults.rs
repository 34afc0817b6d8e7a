//! What goes wrong. Each seed has its own mix.

use std::{rc::Rc, time::Duration};

use pawl_actors::protocol::{acknowledgement::Standing, roster::Portion};
use pawl_storage::{
    backend::MetadataBackend,
    model::{Interest, Vector},
};
use rand::Rng;

use super::{
    disk::{Files, Journal},
    node::Node,
    reckoning, reshaping, salvaging, scrubbing,
    world::{Calamity, TROUBLE, World},
};

pub const YEAR: i64 = 365 * 24 * 3600;

type Backup = (Journal, Files);

#[derive(Clone, Copy)]
enum Fault {
    Partition,
    Heal,
    Crash,
    FailingDisk,
    ClockJump,
    NewReplica,
    Restore,
    Reshape,
    Handover,
    FullDisk,
    Stall,
    Destroy,
    Rot,
    Damage,
}

pub async fn strike(world: &Rc<World>) {
    use Fault::*;
    let optional =
        [Partition, Partition, Crash, FailingDisk, ClockJump, NewReplica, FullDisk, Stall];
    let mut mix = vec![Partition, Heal];
    mix.extend(optional.into_iter().filter(|_| world.chance(0.6)));
    // A home that goes back to a backup is as good as one that was replaced by force.
    if world.needs_home() {
        mix.extend([Handover, Handover]);
    }
    match world.calamity {
        Calamity::Regression => mix.extend(
            [Reshape, Restore].into_iter().filter(|_| !world.needs_home() && world.chance(0.6)),
        ),
        // That destroys a node of its own, and needs one that is no replica.
        Calamity::Destruction if world.has_stranding => mix.retain(|it| !matches!(it, NewReplica)),
        Calamity::Destruction => mix.push(Destroy),
        Calamity::Rot => mix.extend([Rot, Rot]),
        Calamity::Damage => mix.push(Damage),
    }
    let image = |index: usize| {
        (world.machines[index].replica_disk.image(), world.machines[index].chunk_disk.image())
    };
    // Until it is backed up, restoring a replica empties it.
    let mut backups = vec![Backup::default(); world.machines.len()];

    while world.now() < TROUBLE && !world.has_failed() {
        world.pause(50..900).await;
        let index = world.below(world.machines.len());
        let machine = &world.machines[index];
        match mix[world.below(mix.len())] {
            Partition => partition(world),
            Heal => world.weather.borrow_mut().cut.clear(),
            Crash => crash(world, index),
            FailingDisk => {
                let disk =
                    if world.chance(0.7) { &machine.replica_disk } else { &machine.view_disk };
                disk.fail_after(Some(world.below(12) as u32));
            }
            ClockJump => machine.skew.set(world.rng().random_range(-YEAR..YEAR)),
            NewReplica => world.replicas.set(world.founders + 1),
            FullDisk => machine.chunk_disk.set_room(Some(world.below(60_000))),
            Stall => {
                machine
                    .stalled_until
                    .set(world.now() + Duration::from_millis(world.below(3000) as u64));
                world.reach("node stalled");
            }
            Destroy => reckoning::destroy(world, index),
            Rot => scrubbing::rot(world),
            Damage => salvaging::damage(world, index),
            Reshape => reshape(world, index),
            Handover => {
                let is_full = index < world.founders
                    && *machine.portion.borrow() == (Standing::Founder, Portion::FULL);
                (0..world.founders)
                    .filter(|_| is_full)
                    .filter_map(|home| world.node(home))
                    .find_map(|home| home.resign(machine.id));
            }
            Restore if world.chance(0.4) => backups[index] = image(index),
            Restore => restore(world, index, &backups[index]),
        }
        for index in (0..world.machines.len()).filter(|_| world.chance(0.4)) {
            revive(world, index);
        }
    }
}

pub fn heal(world: &Rc<World>) {
    world.log(format_args!("everything heals"));
    let mut weather = world.weather.borrow_mut();
    (weather.loss, weather.duplication) = (0.0, 0.0);
    weather.cut.clear();
    drop(weather);
    for (index, machine) in world.machines.iter().enumerate() {
        machine.replica_disk.fail_after(None);
        machine.view_disk.fail_after(None);
        // A removal waits behind the bodies that came before it, so a full replica needs an operator to make room. That is
        // "a full disk" in docs/recovery.md.
        machine.chunk_disk.set_room(None);
        revive(world, index);
    }
}

/// Boots a machine that is down. Either way, it hears what has become of the replicas and the home.
pub fn revive(world: &Rc<World>, index: usize) {
    let machine = &world.machines[index];
    if machine.is_destroyed.get() {
        return;
    }
    let is_news =
        (machine.roster.replace(world.roster()), machine.removed.replace(world.removed()))
            != (world.roster(), world.removed());
    let homes = world.machines.iter().map(|it| it.home.borrow().clone());
    let newest = homes.max_by_key(|home| home.epoch).unwrap();
    machine.home.replace(newest);
    match world.node(index) {
        None => Node::boot(world, index),
        Some(node) if is_news => node.follow_membership(),
        Some(_) => {}
    }
}

/// Changes what a replica holds, if no other hangs on it.
fn reshape(world: &World, index: usize) {
    let is_leaf =
        (1..world.replicas.get()).contains(&index) && !world.layout.parents.contains(&index);
    if let Some(node) = world
        .node(index)
        .filter(|it| is_leaf && !world.needs_home() && !it.is_reshaping.replace(true))
    {
        let portion = world.layout.portion_below(&mut *world.rng(), world.layout.parents[index]);
        node.spawn(reshaping::reshape(node.clone(), portion));
    }
}

fn partition(world: &World) {
    let count = world.machines.len();
    let sides = Vec::from_iter((0..count).map(|_| world.below(3)));
    let one_way = world.chance(0.2);
    world.log(format_args!("partition {sides:?}, one way: {one_way}"));
    let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
    // Clients often still reach everyone, which is when they meet stale replicas.
    let spared = if world.chance(0.5) { world.replicas.get() } else { count };
    let is_cut = |&(from, to): &(usize, usize)| {
        from.max(to) < spared && (sides[from] < sides[to] || (sides[from] > sides[to] && !one_way))
    };
    world.weather.borrow_mut().cut = pairs.filter(is_cut).collect();
}

/// Kills a node, and perhaps cuts its power.
pub fn crash(world: &World, index: usize) {
    let (machine, power_cut) = (&world.machines[index], world.chance(0.6));
    world.log(format_args!("{} crashes, power cut: {power_cut}", machine.name));
    Node::stop(world, index);
    // A commit that failed half-way may have fixed something that nobody was shown.
    world
        .history
        .borrow_mut()
        .fixed
        .retain(|(node, _), _| *node != index || !machine.view_disk.has_failed());
    for disk in [&machine.replica_disk, &machine.view_disk] {
        disk.fail_after(None);
        if power_cut {
            disk.cut_power(&mut *world.rng());
        }
    }
    if power_cut {
        machine.chunk_disk.cut_power(&mut *world.rng());
        world.reach("power cut");
    }
}

/// Whether a full replica other than `index` holds `vector`.
pub fn is_elsewhere(world: &World, index: usize, vector: &Vector) -> bool {
    (0..world.replicas.get()).filter(|&other| other != index).any(|other| {
        let (machine, ledger) = (&world.machines[other], world.machines[other].ledger.borrow());
        machine.portion.borrow().1 == Portion::FULL
            && world.node(other).is_none_or(|it| !it.is_reshaping.get())
            && ledger.ready == Interest::All
            && ledger.holds(vector)
    })
}

/// Puts a replica back to a backup, but only when that destroys nobody's only copy.
fn restore(world: &World, index: usize, (journal, files): &Backup) {
    let machine = &world.machines[index];
    let outbox_is_empty =
        world.node(index).is_some_and(|node| node.client.borrow().outbox().is_empty());
    // Its backup may be of another portion.
    let is_as_it_was = machine.portion.borrow().0 != Standing::Reshaped;
    if index < world.replicas.get()
        && is_as_it_was
        && outbox_is_empty
        && is_elsewhere(world, index, &machine.ledger.borrow().frontier())
    {
        world.log(format_args!("{} is restored from a backup", machine.name));
        world.reach("replica restored or emptied");
        Node::stop(world, index);
        machine.replica_disk.restore(journal.clone());
        machine.replica_disk.fail_after(None);
        machine.chunk_disk.restore(files.clone());
        machine
            .is_emptied
            .set(machine.replica_disk.snapshot().range(&[], &[u8::MAX]).next().is_none());
        machine.set_back(world.now());
    }
}
