//! One run: a cluster is founded, users work on it through faults, and it comes to rest.

use std::{rc::Rc, sync::Arc, time::Duration};

use pawl_protocol::planted::{Bug, plant};
use tokio::time::{sleep, timeout};

use crate::{
    calamities,
    commands::path,
    disk::Defect,
    disks::volume_name,
    episodes, faults,
    plan::{Plan, Theme},
    rest,
    surroundings::Surroundings,
    trace::Promise,
    workloads,
    world::World,
};

/// A run that takes longer has a wait without a deadline.
const LONGEST_RUN: Duration = Duration::from_secs(3600);

pub async fn run(plan: Plan, surroundings: Arc<Surroundings>, bug: Option<Bug>) {
    let world = Rc::new(World::new(plan, surroundings));
    world.trace.event(format_args!("{plan:?}"));
    let story = async {
        found_cluster(&world).await;
        plant_in(&world, bug);
        let mut storm = Duration::from_secs(30);
        if let Theme::Episode(episode) = plan.theme {
            episodes::play(&world, episode).await;
            storm /= 3;
        }
        workloads::start(&world).await;
        faults::strike(&world, storm).await;
        calamities::conclude(&world).await;
        rest::check(&world).await;
    };
    tokio::select! {
        biased;
        () = world.trace.broken() => {}
        ended = timeout(LONGEST_RUN, story) => {
            world.trace.require(ended.is_ok(), Promise::Bounded, "the run does not end");
        }
    }
    // Programs and the world refer to each other.
    (0..plan.nodes).for_each(|machine| world.kill(machine));
}

/// Starts every node, and gives the first few a replica of a volume that has the users' files.
async fn found_cluster(world: &Rc<World>) {
    let World { plan, machines, .. } = &**world;
    for machine in machines {
        machine.start().await;
    }
    let founder = world.host(0);
    while founder.status().await.nodes.len() < plan.nodes {
        sleep(Duration::from_millis(100)).await;
    }
    let names = Vec::from_iter(machines.iter().map(|machine| machine.name().clone()));
    founder.admin.create_volume(volume_name(), &names[..plan.replicas]).await.unwrap();
    if plan.has_restricted {
        founder.admin.grant(volume_name(), &names[plan.nodes - 1], true).await.unwrap();
    }
    for region in workloads::REGIONS {
        world.volume(0).await.mkdir(&Default::default(), path(region), 0o755).await.unwrap();
        if plan.has_sections {
            founder.admin.declare_section(volume_name(), path(region)).await.unwrap();
        }
    }
    workloads::prepare(world).await;
    rest::sync(world).await;
    calamities::prepare(world);
    machines[..plan.replicas].iter().for_each(|machine| machine.has_sound_replica.set(true));
}

/// Most bugs have a switch in the product. Three are defects of the disks.
fn plant_in(world: &World, bug: Option<Bug>) {
    plant(bug);
    for (index, machine) in world.machines.iter().enumerate() {
        let disks = machine.disks();
        match bug {
            Some(Bug::ForgetfulViews) => disks.views.set_defect(Defect::SkipsSyncs),
            Some(Bug::AcknowledgeBeforeDurable) => disks.replicas.set_defect(Defect::SkipsSyncs),
            Some(Bug::TearCommits) if index == 1 => disks.replicas.set_defect(Defect::TearsCommits),
            _ => {}
        }
    }
}
