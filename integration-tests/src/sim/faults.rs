//! What goes wrong. Each seed has its own mix.

use std::rc::Rc;

use pawl_storage::replica::Ledger;
use rand::Rng;

use super::{
    disk::{Files, Journal},
    node::Node,
    world::{TROUBLE, World},
};

const YEAR: i64 = 365 * 24 * 3600;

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
}

pub async fn strike(world: &Rc<World>) {
    use Fault::*;
    let optional = [Partition, Partition, Crash, FailingDisk, ClockJump, NewReplica, Restore];
    let mut mix = vec![Partition, Heal];
    mix.extend(optional.into_iter().filter(|_| world.chance(0.6)));
    // Until it is backed up, restoring a replica empties it.
    let image = |index: usize| {
        (world.machines[index].replica_disk.image(), world.machines[index].chunk_disk.image())
    };
    let mut backups = Vec::from_iter((0..world.machines.len()).map(image));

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
        revive(world, index);
    }
}

/// Boots a machine that is down. Either way, it hears of any new replica.
fn revive(world: &Rc<World>, index: usize) {
    let machine = &world.machines[index];
    let is_news = machine.known_replicas.replace(world.replicas.get()) != world.replicas.get();
    match world.node(index) {
        None => Node::boot(world, index),
        Some(node) if is_news => node.follow_membership(),
        Some(_) => {}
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

/// Puts a replica back to a backup, but only when that destroys nobody's only copy.
fn restore(world: &World, index: usize, (journal, files): &Backup) {
    let machine = &world.machines[index];
    let holds_it_all = |other: &usize| {
        let ledger = world.machines[*other].ledger.borrow();
        *other != index && ledger.ready && ledger.holds(&machine.ledger.borrow().frontier())
    };
    let outbox_is_empty =
        world.node(index).is_some_and(|node| node.client.borrow().outbox().is_empty());
    if index < world.replicas.get()
        && outbox_is_empty
        && (0..world.replicas.get()).any(|other| holds_it_all(&other))
    {
        world.log(format_args!("{} is restored from a backup", machine.name));
        world.reach("replica restored or emptied");
        Node::stop(world, index);
        machine.replica_disk.restore(journal.clone());
        machine.replica_disk.fail_after(None);
        machine.chunk_disk.restore(files.clone());
        machine.ledger.replace(Ledger::default());
        machine.restored.set(true);
    }
}
