//! A cluster in one thread and in virtual time, decided entirely by a seed.
//!
//! The state machines and the storage logic are the production ones. The simulator supplies what
//! the runtime would: the network (`network`), the disks (`disk`), the loops that drive a node
//! (`node`, `server`, `access`), its users (`workload`) and its bad luck (`faults`). The
//! checkers (`check`) judge what users were shown against a history that the protocols never see.

mod access;
mod catalog;
mod check;
mod disk;
mod editor;
mod faults;
pub mod fleet;
mod history;
mod layout;
mod network;
mod node;
mod outage;
mod reckoning;
mod reshaping;
mod resolving;
mod salvaging;
mod scrubbing;
mod server;
mod stranding;
mod strong;
mod transactions;
mod undo;
mod upkeep;
mod visitor;
mod workload;
mod world;
mod writing;

use std::{
    fmt,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use bytes::Bytes;
use pawl_storage::model::Interest;

use self::world::Calamity;
pub use self::{
    check::Checker,
    disk::{ChunkDisk, MetadataDisk},
};
use crate::seeds::Reached;

/// A bug that the simulator can put into its own wiring, to show that a checker finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Bug {
    /// Replies are shown whatever the view says.
    SkipViewCheck,
    /// Views are not synced before data is returned.
    ForgetfulViews,
    /// A ceiling spares reads their sync, and is not stored.
    ForgetCeilings,
    /// One replica leaves a member out of its matrix.
    CollectEarly,
    /// Commits are acknowledged without being synced.
    AcknowledgeBeforeDurable,
    /// One replica loses part of a commit.
    TearCommits,
    /// Writes do not depend on what their entity has seen.
    DropDependencies,
    /// Updates are applied without their bodies.
    SkipBodies,
    /// A node with a replica asks another one first.
    PreferRemote,
    /// Horizons are never released.
    KeepHorizons,
    /// Chunks that are not synced are not enclosed with their update either.
    ForgetEnclosures,
    /// A shared entity does not ask its coordinator before an access.
    SkipCoordinator,
    /// Updates do not name what they follow in other sections.
    FollowNothing,
    /// A replica without bodies does not keep those that only it has.
    EvictUnsent,
    /// A bounded access does not ask what the replicas hold.
    SkipSoundings,
    /// A new home does not wait for what the old one held.
    InheritNothing,
    /// A transaction's reads are not recorded.
    ForgetReads,
    /// A commit that was not answered is sent again as a new one.
    ForgetStamps,
    /// Nobody writes off what was lost with a removed node.
    WaitForTheLost,
    /// A scrub repairs nothing.
    NeverRepair,
    /// A transaction is cancelled although a later one has used its result.
    ForgetUses,
    /// An ordinary write on top of a pending transaction is dropped along with that.
    DropDependants,
    /// The history is forgotten before its time.
    ExpireEarly,
    /// A node takes no notice of the token that a request brings.
    IgnoreTokens,
    /// A view is not imported.
    IgnoreImports,
    /// The log of a damaged replica is not rescued.
    AbandonLogs,
    /// A full member records whatever a restricted one asks.
    GrantPetitions,
    /// A replica that has been emptied takes itself for a new one.
    ServeEmptied,
    /// A write drops the loser that would be set aside.
    DropLosers,
    /// Nothing stands in for the horizons that were lost with a replica.
    NoStandIns,
    /// A write does not record the permissions that it is made under.
    ForgetModes,
}

/// How to run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Whether to print every event.
    pub trace: bool,
    /// The bug to plant.
    pub bug: Option<Bug>,
}

/// A run in which every promise was kept.
#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    /// A hash of every event, with its time.
    pub digest: blake3::Hash,
    /// The rare paths that it took.
    pub reached: Reached,
    /// Some of the messages that were sent, each with whether it is a request.
    pub samples: Vec<(bool, Bytes)>,
}

/// A run in which one was not.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    /// The seed that replays it.
    pub seed: u64,
    /// Who noticed.
    pub checker: Checker,
    /// What was noticed.
    pub detail: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, checker, detail } = self;
        write!(
            f,
            "{checker:?}: {detail}\nReplay it with: cargo run --bin simulate -- --seed {seed}"
        )
    }
}

/// Whether `seed` has the features without which `bug` could not show.
pub fn suits(seed: u64, bug: Bug) -> bool {
    let world = world::World::new(seed, Options::default());
    match bug {
        Bug::SkipCoordinator => world.third_entity == workload::SHARED,
        Bug::InheritNothing => world.third_entity == workload::STRONG,
        Bug::ForgetReads | Bug::ForgetStamps | Bug::ForgetUses => {
            world.third_entity == workload::BANKER && !world.mixes
        }
        Bug::DropDependants => world.mixes,
        Bug::FollowNothing => {
            world.layout.is_sectioned()
                && world.layout.portions.iter().any(|it| it.interest != Interest::All)
        }
        Bug::EvictUnsent => {
            world.layout.portions[..world.founders].iter().any(|it| it.cache.is_some())
        }
        Bug::NoStandIns => world.has_stranding,
        Bug::WaitForTheLost => world.calamity == Calamity::Destruction,
        Bug::NeverRepair => world.calamity == Calamity::Rot,
        Bug::ServeEmptied => world.calamity == Calamity::Regression && !world.needs_home(),
        Bug::ForgetCeilings => world.has_outage,
        Bug::ExpireEarly => world.undoes,
        Bug::IgnoreTokens => world.has_visitor,
        Bug::AbandonLogs => world.calamity == Calamity::Damage,
        _ => true,
    }
}

/// Runs one seed.
pub fn run(seed: u64, options: Options) -> Result<Summary, Failure> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let simulate =
        || tokio::task::LocalSet::new().block_on(&runtime, world::simulate(seed, options));
    let panicked = |_| Err((Checker::Sound, "the simulation panicked".to_owned()));
    let result = catch_unwind(AssertUnwindSafe(simulate)).unwrap_or_else(panicked);
    result.map_err(|(checker, detail)| Failure { seed, checker, detail })
}

/// Runs only the changes of the catalog, which take little time, and says whether its checker has found anything.
pub fn breaks_catalog(seed: u64, options: Options) -> bool {
    let world = world::World::new(seed, options);
    catalog::administer(&world);
    world.has_failed()
}

/// Runs `seeds` on every core. After each failure, `goes_on` says whether to.
pub fn run_many(
    seeds: Range<u64>,
    options: Options,
    goes_on: impl Fn(Failure) -> bool + Sync,
) -> Reached {
    let run = |seed| match options.bug {
        Some(bug) if !suits(seed, bug) => Ok(Reached::new()),
        _ => run(seed, options).map(|summary| summary.reached),
    };
    crate::seeds::run_many(seeds, run, goes_on)
}
