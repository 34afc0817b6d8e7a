//! What goes wrong in a run. Each seed has only some kinds of fault, since one kind often hides what another would show.

use std::{rc::Rc, time::Duration};

use tokio::{
    task::yield_now,
    time::{Instant, sleep, timeout},
};

use crate::{
    calamities,
    operator::{self, Command},
    plan::{Calamity, Theme, VICTIM, Workload},
    workloads,
    world::World,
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
    Command(Command),
    Calamity(Calamity),
}

/// The kinds of fault that one run has. Those that its theme is about come more often.
fn some_kinds(world: &World) -> Vec<Fault> {
    use Fault::*;
    let mut kinds = vec![Kill, Stop, PowerCut, Isolation, OneWayCut, Loss, FullDisk, ClockJump];
    kinds.extend(operator::commands(&world.plan).into_iter().map(Command));
    kinds.retain(|_| world.surroundings.chance(0.5));
    kinds.extend(match world.plan.theme {
        Theme::Calamity(calamity) => vec![Isolation, Calamity(calamity), Calamity(calamity)],
        Theme::Workload(Workload::Strong) => {
            [Command(operator::Command::Pause), Command(operator::Command::MoveHome)].repeat(3)
        }
        Theme::Workload(Workload::Breaks) => {
            [Isolation, Command(operator::Command::BreakLock)].repeat(3)
        }
        Theme::Workload(Workload::Transactions) => vec![Isolation, Isolation, Loss, Kill],
        Theme::Crashes => [Kill, Stop, PowerCut, Isolation].repeat(3),
        Theme::Flapping => [Isolation, OneWayCut, Command(operator::Command::Pause)].repeat(3),
        Theme::Workload(_) => vec![Isolation, OneWayCut, Command(operator::Command::Pause)],
        _ => vec![Isolation],
    });
    kinds
}

/// Has faults strike and pass for `duration`, and waits until the users have finished. All nodes run again afterwards.
pub async fn strike(world: &Rc<World>, duration: Duration) {
    let (surroundings, kinds, start) = (&world.surroundings, some_kinds(world), Instant::now());
    if world.plan.theme == Theme::Sections {
        operator::give(world, Command::Reshape, VICTIM);
    }
    let is_rapid = matches!(world.plan.theme, Theme::Crashes | Theme::Flapping);
    while start.elapsed() < duration {
        sleep(surroundings.millis(0..if is_rapid { 600 } else { 2000 })).await;
        match surroundings.below(10) {
            0..3 => start_nodes(world).await,
            3 => repair(world),
            _ => cause(world, surroundings.pick(&kinds)).await,
        }
    }
    // A doomed node serves clients for a while, cut off from the other replicas.
    let is_doomed = world.plan.calamity() == Some(Calamity::Destruction);
    if is_doomed {
        repair(world);
        start_nodes(world).await;
        calamities::strike(world, Calamity::Destruction).await;
        sleep(Duration::from_secs(6)).await;
    }
    world.at_work.close();
    // A command may be waiting for a node that is away.
    timeout(Duration::from_secs(20), world.at_work.wait()).await.ok();
    if is_doomed {
        calamities::destroy(world, VICTIM);
    }
    repair(world);
    start_nodes(world).await;
    world.at_work.wait().await;
}

async fn cause(world: &Rc<World>, fault: Fault) {
    let World { surroundings, network, machines, trace, .. } = &**world;
    let index = surroundings.pick(&world.in_service());
    let machine = &machines[index];
    if matches!(fault, Fault::Kill | Fault::PowerCut) && surroundings.chance(0.5) {
        await_commit(world, index).await;
    }
    trace.event(format_args!("{fault:?} on {}", machine.name()));
    match fault {
        Fault::Kill => world.kill(index),
        Fault::Stop => world.stop(index).await,
        Fault::PowerCut => world.cut_power(index),
        Fault::Isolation => {
            let others = (0..machines.len()).filter(|_| surroundings.chance(0.8));
            others.for_each(|other| world.cut(index, other));
        }
        Fault::OneWayCut => {
            network.cut(machine.id(), machines[surroundings.below(machines.len())].id());
        }
        Fault::Loss => network.set_loss(surroundings.pick(&[0.01, 0.2])),
        Fault::FullDisk => {
            machine.has_sound_replica.set(false);
            machine.disks().set_room(Some(surroundings.pick(&[0, 10_000, 300_000, 4_500_000])));
        }
        Fault::ClockJump => surroundings.jump_clock(),
        Fault::Command(command) => operator::give(world, command, index),
        Fault::Calamity(calamity) => calamities::strike(world, calamity).await,
    }
}

/// Returns in the middle of what a node is doing. Simulated work takes no time, so a random moment would find it idle.
async fn await_commit(world: &World, machine: usize) {
    let disk = {
        let disks = world.machines[machine].disks();
        world.surroundings.pick(&[disks.replicas.clone(), disks.views.clone()])
    };
    timeout(Duration::from_secs(1), disk.committed.notified()).await.ok();
    for _ in 0..world.surroundings.below(3) {
        yield_now().await;
    }
}

/// Repairs the network, and makes room on the disks.
fn repair(world: &World) {
    world.trace.event("the network and the disks are repaired");
    world.network.heal();
    world.network.set_loss(0.0);
    world.machines.iter().for_each(|machine| machine.disks().set_room(None));
}

async fn start_nodes(world: &Rc<World>) {
    for index in world.in_service() {
        let machine = &world.machines[index];
        if machine.host().is_none() {
            world.trace.event(format_args!("{} starts", machine.name()));
            world.trace.reach("restart");
            machine.start().await;
            workloads::start_on(world, index);
            calamities::check_start(world, index);
        }
    }
}
