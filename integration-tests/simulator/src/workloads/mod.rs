//! What users do. Every run has `program`s, and its theme may add one more workload.

mod appenders;
pub mod lists;
pub mod lockers;
mod posix;
mod program;
mod readers;

use std::rc::Rc;

use pawl_protocol::{consistency::Consistency, session::Guarantees};
use pawl_runtime::Access;
use tokio::{task::spawn_local, time::sleep};

use self::program::Program;
use crate::{
    check::User,
    commands::{entity, put},
    plan::{Calamity, Theme, VICTIM, Workload},
    world::World,
};

/// The users' own directories are in these. They are sections in some runs.
pub const REGIONS: [&str; 2] = ["/eu", "/us"];
/// The directory of the workloads whose files are not versions.
const MISCELLANY: &str = "/misc";
/// How the paths of transactions' new files begin, and those of the `posix` workload.
pub const RECEIPTS: &str = "/misc/receipt-";
pub const RARE_CALLS: &str = "/misc/rare-";
pub const STRONG_LIST: &str = "/misc/strong";
pub const LOG: &str = "/misc/log";
/// The files that transactions use.
pub const LISTS: [&str; 5] = ["/misc/a", "/misc/b", "/misc/c", "/misc/d", "/misc/e"];

pub fn access_of(world: &World, user: User) -> Access {
    let session = Consistency::Session(Guarantees::ALL);
    let consistency = if world.plan.has_sessions { session } else { Consistency::View };
    Access { consistency, ..entity(&format!("user{}", user.number)) }
}

/// Makes the directories and files that users begin with.
pub async fn prepare(world: &Rc<World>) {
    Program::start(world.clone(), world.users[0]).await.prepare().await.unwrap();
    for list in LISTS.into_iter().chain([STRONG_LIST, LOG]) {
        put(&*world.volume(0).await, &Access::default(), list, &[]).await.unwrap();
    }
    if world.plan.has_lockers() {
        lockers::prepare(world).await;
    }
}

pub async fn start(world: &Rc<World>) {
    if let Theme::Workload(by @ (Workload::Tokens | Workload::SharedEntity | Workload::Exports)) =
        world.plan.theme
    {
        readers::prepare_roaming(world, by).await;
        spawn_local(world.at_work.track_future(readers::roam(world.clone(), by)));
    }
    world.in_service().into_iter().for_each(|machine| start_on(world, machine));
}

/// Starts the users of a node that has just started. They end with it.
pub fn start_on(world: &Rc<World>, index: usize) {
    let machine = &world.machines[index];
    let is_cloned = world.plan.calamity() == Some(Calamity::Clone) && index == VICTIM;
    for &user in world.users.iter().filter(|user| user.machine == index) {
        if !is_cloned || user.number == world.swaps.get() % 2 {
            let (world, at_work) = (world.clone(), world.at_work.token());
            machine.spawn(async move {
                let program = Program::start(world, user).await;
                program.run().await;
                drop(at_work);
                // The mount stays.
                std::future::pending().await
            });
        }
    }
    // A restore would lose what the victim's users alone have written.
    if world.plan.has_lockers()
        && (index != VICTIM || world.plan.calamity() != Some(Calamity::Restore))
    {
        let world = world.clone();
        machine.spawn(
            world.clone().at_work.track_future(async move { lockers::run(&world, index).await }),
        );
    }
    let Theme::Workload(workload) = world.plan.theme else { return };
    if workload == Workload::Transactions {
        machine.spawn(lists::resolve_invalid(world.clone(), index));
    }
    let world = world.clone();
    machine.spawn(world.clone().at_work.track_future(async move {
        match workload {
            Workload::Bounded => readers::read_bounded(&world, index).await,
            Workload::SameVersion => readers::read_same_version(&world, index).await,
            Workload::Strong => lists::append_strongly(&world, index).await,
            Workload::Transactions => lists::run_transactions(&world, index).await,
            Workload::Posix => posix::run(&world, index).await,
            Workload::Appends => appenders::run(&world, index).await,
            Workload::Tokens
            | Workload::SharedEntity
            | Workload::Exports
            | Workload::Locks
            | Workload::Breaks => {}
        }
    }));
}

/// Pauses between two steps of a user, and says whether it should go on.
async fn goes_on(world: &World) -> bool {
    let longest = world.surroundings.pick(&[5, 200, 1500]);
    sleep(world.surroundings.millis(0..longest)).await;
    !world.at_work.is_closed()
}
