//! The simulator: production nodes, with their actors and file systems, on a simulated clock, network and disks.
//!
//! One seed decides a run. Programs work through mounts while faults strike. Then the faults end, and the cluster must come
//! to rest. The checkers know only what the users have done and seen.
//!
//! | Module | Job |
//! |---|---|
//! | `scenario` | one run, from founding the cluster to the last check |
//! | `faults`, `calamities`, `operator` | what goes wrong, what destroys data, and what an operator does meanwhile |
//! | `episodes` | sequences of events that chance would hardly ever produce |
//! | `workloads`, `rest` | what users do, and what must hold at the end |
//! | `world`, `plan`, `bugs` | the cluster, what a seed is about, and which seeds catch each planted bug |
//! | `check` | the promises |
//! | `mount`, `commands`, `content` | system calls, commands, and the bytes that users write |
//! | `machine`, `disks`, `disk` | a node that can be stopped, killed and cut off from power |
//! | `network`, `transport` | what connects the nodes, and each node's end of that |
//! | `surroundings`, `trace` | the clock, the random numbers and the threads; the record of events |

#![expect(clippy::unwrap_used, reason = "a panic fails the run")]

mod bugs;
mod calamities;
mod check;
mod commands;
mod content;
mod disk;
mod disks;
mod episodes;
mod faults;
mod lock_episodes;
mod machine;
mod mount;
mod mount_episodes;
mod network;
mod operator;
mod plan;
mod rest;
mod scenario;
mod seeds;
mod surroundings;
mod trace;
mod transport;
mod workloads;
mod world;

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use pawl_protocol::planted::{Bug, plant};
use pawl_runtime::set_env;
use tokio::{runtime, task::LocalSet};

pub use self::{
    bugs::{BUGS, seeds_for},
    disk::{ChunkDisk, MetadataDisk},
    plan::THEMES,
    seeds::{Reached, run_many},
    trace::{Promise, Summary},
};
use self::{
    plan::{Calamity, Plan},
    surroundings::Surroundings,
    trace::Trace,
};

/// How to run a seed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Whether to print every event.
    pub trace: bool,
    /// The bug to plant.
    pub bug: Option<Bug>,
}

/// A run in which a promise was broken.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    /// The seed that replays it.
    pub seed: u64,
    /// The bug that was planted.
    pub bug: Option<Bug>,
    /// The promise that was broken first.
    pub promise: Promise,
    /// How.
    pub detail: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, bug, promise, detail } = self;
        let bug = bug.map(|bug| format!(" --bug {bug:?}")).unwrap_or_default();
        writeln!(f, "{:?}: {promise:?}: {detail}", Plan::of(*seed).theme)?;
        write!(f, "Replay it with: cargo run --bin simulate -- --seed {seed}{bug}")
    }
}

/// Runs one seed.
pub fn run(seed: u64, Options { trace, bug }: Options) -> Result<Summary, Failure> {
    let runtime = paused_runtime(seed);
    let entered = runtime.enter();
    let plan = Plan::of(seed);
    let trace = Arc::new(Trace::new(trace, plan.calamity() == Some(Calamity::Rot)));
    let _capture = trace.capture_logs_and_panics();
    let surroundings = Arc::new(Surroundings::new(seed, trace.clone()));
    set_env(Some(surroundings.clone()));
    drop(entered);
    let scenario = scenario::run(plan, surroundings, bug);
    // A panic is in the trace.
    catch_unwind(AssertUnwindSafe(|| LocalSet::new().block_on(&runtime, scenario))).ok();
    let outcome = trace.outcome();
    drop(runtime);
    set_env(None);
    plant(None);
    outcome.map_err(|(promise, detail)| Failure { seed, bug, promise, detail })
}

fn paused_runtime(seed: u64) -> runtime::Runtime {
    let mut builder = runtime::Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder.rng_seed(runtime::RngSeed::from_bytes(&seed.to_le_bytes()));
    #[cfg(not(tokio_unstable))]
    eprintln!("seed {seed} cannot be replayed exactly: RUSTFLAGS lacks `--cfg tokio_unstable`");
    builder.enable_time().start_paused(true).build().unwrap()
}
