//! The node simulator: production hosts, with their actors and file systems, on a simulated clock, network and disks.
//!
//! One seed decides a run. Programs work through mounts while faults strike. Then the faults end, and the cluster must come
//! to rest. The checkers know only what the programs have done and seen.
//!
//! | Module | Job |
//! |---|---|
//! | `scenario` | one run, from founding the cluster to the last check |
//! | `surroundings`, `trace` | the clock and the random numbers; the record of events |
//! | `network`, `transport` | what connects the nodes, and each node's end of that |
//! | `machine`, `disks` | a node that can be started, stopped, killed and cut off from power |
//! | `mount`, `program`, `content` | system calls, what users do with them, and the bytes that they write |
//! | `faults` | what goes wrong |
//! | `check` | the promises |

mod check;
mod content;
mod disks;
mod faults;
mod machine;
mod mount;
mod network;
mod program;
mod scenario;
mod surroundings;
mod trace;
mod transport;

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
    sync::Arc,
};

use pawl_actors::runtime::set_env;
use tokio::{runtime, task::LocalSet};

pub use self::{check::Promise, scenario::Bug};
use self::{surroundings::Surroundings, trace::Trace};
use crate::seeds::Reached;

/// How to run a seed.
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
    /// A hash of every message, system call and line of the log, with its time.
    pub digest: blake3::Hash,
    /// How often it took each path of interest.
    pub reached: Reached,
}

/// A run in which one was not.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    /// The seed that replays it.
    pub seed: u64,
    /// The promise that was broken first.
    pub promise: Promise,
    /// How.
    pub detail: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, promise, detail } = self;
        write!(
            f,
            "{promise:?}: {detail}\nReplay it with: cargo run --bin simulate-nodes -- --seed {seed}"
        )
    }
}

/// Runs one seed.
pub fn run(seed: u64, options: Options) -> Result<Summary, Failure> {
    let runtime = paused_runtime(seed);
    let entered = runtime.enter();
    let trace = Arc::new(Trace::new(options.trace));
    let _capture = trace.capture_logs_and_panics();
    let surroundings = Rc::new(Surroundings::new(seed));
    set_env(Some(surroundings.clone()));
    drop(entered);

    let scenario = scenario::run(surroundings, trace.clone(), options.bug);
    // A panic is in the trace.
    catch_unwind(AssertUnwindSafe(|| LocalSet::new().block_on(&runtime, scenario))).ok();
    let outcome = trace.outcome(seed);
    drop(runtime);
    set_env(None);
    outcome
}

fn paused_runtime(seed: u64) -> runtime::Runtime {
    let mut builder = runtime::Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder.rng_seed(runtime::RngSeed::from_bytes(&seed.to_le_bytes()));
    #[cfg(not(tokio_unstable))]
    eprintln!("seed {seed} cannot be replayed exactly: RUSTFLAGS lacks `--cfg tokio_unstable`");
    builder.enable_time().start_paused(true).build().unwrap()
}
