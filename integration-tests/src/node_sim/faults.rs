//! What goes wrong in a run. Each seed has only some kinds of fault, since one kind often hides what another would show.

use std::{rc::Rc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    check::{Assurance, Promise},
    scenario::{World, volume_name},
};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Stop,
    PowerCut,
    Isolation,
    OneWayCut,
    Loss,
    FullDisk,
    ClockJump,
    AddReplica,
    RemoveReplica,
    MoveHome,
}

impl Fault {
    const ALL: [Self; 11] = [
        Self::Kill,
        Self::Stop,
        Self::PowerCut,
        Self::Isolation,
        Self::OneWayCut,
        Self::Loss,
        Self::FullDisk,
        Self::ClockJump,
        Self::AddReplica,
        Self::RemoveReplica,
        Self::MoveHome,
    ];
}

/// Has faults strike and pass for `duration`, and then ends them all.
pub async fn strike(world: &Rc<World>, duration: Duration) {
    let surroundings = &world.surroundings;
    let kinds = Vec::from_iter(Fault::ALL.into_iter().filter(|_| surroundings.chance(0.5)));
    let start = Instant::now();
    while start.elapsed() < duration {
        sleep(surroundings.millis(0..2500)).await;
        let machine = surroundings.below(world.machines.len());
        match surroundings.below(10) {
            0..3 => start_nodes(world).await,
            3 => mend(world),
            _ if kinds.is_empty() => {}
            _ => cause(world, surroundings.pick(&kinds), machine).await,
        }
    }
    mend(world);
    start_nodes(world).await;
}

async fn cause(world: &World, fault: Fault, index: usize) {
    let World { surroundings, network, machines, trace, .. } = world;
    let machine = &machines[index];
    trace.event(format_args!("{fault:?} on {}", machine.name()));
    match fault {
        Fault::Kill => machine.kill(),
        Fault::Stop if machine.host().is_none() => {}
        Fault::Stop => {
            if let Err(error) = machine.stop().await
                && !matches!(error, pawl_storage::Error::Full)
            {
                trace.violate(Promise::NoFailure, format!("the node has not stopped: {error}"));
            }
        }
        Fault::PowerCut => {
            let mut rng = surroundings.rng().clone();
            machine.cut_power(&mut rng);
            world.reassess(|author| author.machine == index, Assurance::after_power_cut);
        }
        Fault::Isolation => {
            for other in machines.iter().filter(|_| surroundings.chance(0.8)) {
                network.cut(machine.id(), other.id());
                network.cut(other.id(), machine.id());
            }
        }
        Fault::OneWayCut => {
            network.cut(machine.id(), machines[surroundings.below(machines.len())].id())
        }
        Fault::Loss => network.set_loss(surroundings.pick(&[0.01, 0.2])),
        Fault::FullDisk => {
            machine.has_sound_replica.set(false);
            machine.disks().chunks.set_room(Some(surroundings.pick(&[0, 10_000, 300_000])));
        }
        Fault::ClockJump => surroundings.jump_clock(),
        Fault::AddReplica | Fault::RemoveReplica | Fault::MoveHome => {
            administer(world, fault, index)
        }
    }
}

/// Has an operator on any running machine give a command about the machine `index`. It may be refused or interrupted.
fn administer(world: &World, command: Fault, index: usize) {
    let operator = &world.machines[world.surroundings.below(world.machines.len())];
    let Some(host) = operator.host() else { return };
    if matches!(command, Fault::RemoveReplica) {
        world.machines[index].has_sound_replica.set(false);
    }
    let (node, trace) = (world.machines[index].name().clone(), world.trace.clone());
    let at_work = world.begin_work();
    operator.spawn(async move {
        let (path, outcome) = match command {
            Fault::AddReplica => {
                ("replica added", host.add_replica(volume_name(), &node, None, None).await)
            }
            Fault::RemoveReplica => {
                ("replica removed", host.remove_replica(volume_name(), &node).await)
            }
            _ => ("home moved", host.move_home(volume_name(), &node, false).await),
        };
        trace.event(format_args!("{command:?} on {node}: {outcome:?}"));
        if outcome.is_ok() {
            trace.reach(path);
        }
        drop(at_work);
    });
}

/// Mends the network, and makes room on the disks.
fn mend(world: &World) {
    world.trace.event("the network and the disks are mended");
    world.network.heal();
    world.network.set_loss(0.0);
    world.machines.iter().for_each(|machine| machine.disks().chunks.set_room(None));
}

async fn start_nodes(world: &Rc<World>) {
    for (index, machine) in world.machines.iter().enumerate() {
        if machine.host().is_none() {
            world.trace.event(format_args!("{} starts", machine.name()));
            world.trace.reach("restart");
            machine.start().await;
            world.start_programs(index);
        }
    }
}
