//! Runs the node simulator on many seeds, or replays one.

use std::{
    process::ExitCode,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use clap::Parser;
use pawl_integration_tests::{
    node_sim::{self, Bug, Options},
    seeds,
};

/// Runs the node simulator
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds. A single one prints every event
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// Go on after a seed has failed
    #[arg(long)]
    keep_going: bool,
    /// Plant this bug, to find the seeds that catch it
    #[arg(long)]
    bug: Option<Bug>,
}

fn main() -> ExitCode {
    let Arguments { seed, count, keep_going, bug } = Arguments::parse();
    let failures = AtomicU64::new(0);
    let run = |seed| node_sim::run(seed, Options { trace: count == 1, bug }).map(|it| it.reached);
    let reached = seeds::run_many(seed..seed.saturating_add(count), run, |failure| {
        eprintln!("{failure}");
        failures.fetch_add(1, Relaxed);
        keep_going
    });
    reached.iter().for_each(|(path, times)| println!("{times:>10}  {path}"));
    if failures.into_inner() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
