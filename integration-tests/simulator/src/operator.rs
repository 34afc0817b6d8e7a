//! The commands that an operator gives while the faults last. Any of them may be refused or interrupted.

use std::{rc::Rc, sync::Arc};

use pawl_runtime::{AdminError, Host, Metrics};
use pawl_storage::model::{NodeName, Path};

use crate::{
    commands::{entity, path},
    disks::volume_name,
    plan::{Plan, Theme, VICTIM, Workload},
    workloads::{REGIONS, lockers::COUNTERS},
    world::World,
};

#[derive(Clone, Copy, Debug)]
pub enum Command {
    AddReplica,
    /// Has a replica hold only some sections, or no bodies.
    Reshape,
    RemoveReplica,
    MoveHome,
    Pause,
    Pin,
    /// Creates a bearer token, and revokes it.
    Revoke,
    Inspect,
    BreakLock,
}

/// The commands that may be given in a run.
pub fn commands(plan: &Plan) -> Vec<Command> {
    let mut commands = vec![Command::MoveHome, Command::Pause, Command::Revoke, Command::Inspect];
    match plan.theme {
        // A bound does not cover a replica that the reader's node has not heard of.
        Theme::Workload(Workload::Bounded) => {}
        // Machine 0 must keep its copy.
        Theme::Calamity(_) => commands.push(Command::AddReplica),
        _ if !plan.has_sections => commands.extend([Command::AddReplica, Command::RemoveReplica]),
        _ => {
            commands.extend([Command::AddReplica, Command::Reshape, Command::Reshape, Command::Pin])
        }
    }
    commands
}

/// Gives `command` about the machine `subject`, on some full member.
pub fn give(world: &Rc<World>, command: Command, subject: usize) {
    let mut members = world.in_service();
    // A calamity could take along what only its victim has recorded.
    members.retain(|&index| world.machines[index].is_full_member() && index != VICTIM);
    let operator = match command {
        Command::Pin | Command::Inspect | Command::BreakLock => &world.machines[subject],
        _ => &world.machines[world.surroundings.pick(&members)],
    };
    let Some(host) = operator.host() else { return };
    if matches!(command, Command::RemoveReplica | Command::Reshape) {
        world.machines[subject].has_sound_replica.set(false);
    }
    let (world, node) = (world.clone(), world.machines[subject].name().clone());
    operator.spawn(world.clone().at_work.track_future(async move {
        let outcome = carry_out(&world, &host, command, &node).await;
        world.trace.event(format_args!("{command:?} on {node}: {outcome:?}"));
        if let Ok(path) = outcome {
            world.trace.reach(path);
        }
    }));
}

async fn carry_out(
    world: &World,
    host: &Host,
    command: Command,
    node: &NodeName,
) -> Result<&'static str, AdminError> {
    let (admin, name, surroundings) = (&host.admin, volume_name(), &world.surroundings);
    let volume = host.volumes.named(&name).await?;
    let region = path(surroundings.pick(&REGIONS));
    Ok(match command {
        Command::AddReplica => {
            admin.add_replica(name, node, None, None).await.map(|()| "replica added")?
        }
        Command::Reshape => {
            let only = surroundings.pick(&[vec![region.clone()], vec![Path::default(), region]]);
            let (only, cache) =
                surroundings.pick(&[(Some(&only[..]), None), (None, Some(4 << 20))]);
            admin.add_replica(name, node, only, cache).await.map(|()| "replica reshaped")?
        }
        Command::RemoveReplica => {
            admin.remove_replica(name, node).await.map(|()| "replica removed")?
        }
        Command::MoveHome => admin.move_home(name, node, false).await.map(|()| "home moved")?,
        Command::Pause => {
            admin.pause(node, surroundings.chance(0.7)).await.map(|()| "peer paused")?
        }
        Command::Pin if surroundings.chance(0.3) => {
            volume.pins.unpin(region).await.map(|()| "path unpinned")?
        }
        Command::Pin => volume.pins.pin(region).await.map(|()| "path pinned")?,
        Command::Revoke => {
            let token = admin.create_bearer(name, false).await?;
            admin.revoke_bearer(admin.authenticate(&token).await?.unwrap().id()).await?;
            world.revoked.borrow_mut().push(token);
            "token revoked"
        }
        Command::Inspect => {
            let metrics = Metrics::new(Arc::new(metrics::NoopRecorder));
            metrics.sample(&host.status().await, &host.failures.volumes());
            volume.conflicts(&entity("operator"), Path::default()).await?;
            volume.locks.list().await;
            "node inspected"
        }
        Command::BreakLock => {
            let index = surroundings.below(COUNTERS.len());
            world.guarded[index].borrow_mut().may_be_broken = true;
            let taken = volume.locks.break_at(path(COUNTERS[index].lock), false).await?;
            if taken.is_empty() { "lock handed over" } else { "lock broken" }
        }
    })
}
