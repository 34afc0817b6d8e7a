//! Runs the simulator on many seeds, or replays one.

use std::{
    process::ExitCode,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use clap::Parser;
use pawl_protocol::planted::Bug;
use pawl_simulator::{BUGS, Options, run, run_many, seeds_for};

/// Runs Pawl's nodes on a simulated clock, network and disks
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds. A single one prints every event
    #[arg(long, default_value_t = 1)]
    count: usize,
    /// Run seeds for this long, instead of a count
    #[arg(long, conflicts_with = "count")]
    minutes: Option<u64>,
    /// Go on after a seed has failed
    #[arg(long)]
    keep_going: bool,
    /// Plant this bug, and run only the seeds that are meant to catch it
    #[arg(long, value_parser = bug_named)]
    bug: Option<Bug>,
}

fn bug_named(name: &str) -> Result<Bug, String> {
    let all = BUGS.map(|(bug, ..)| bug);
    all.into_iter().find(|bug| format!("{bug:?}") == name).ok_or(format!("expected one of {all:?}"))
}

fn main() -> ExitCode {
    let Arguments { seed, count, minutes, keep_going, bug } = Arguments::parse();
    let options = Options { trace: count == 1 && minutes.is_none(), bug };
    let (start, runs, has_failed) = (Instant::now(), AtomicU64::new(0), AtomicBool::new(false));
    let seeds = seeds_for(bug, seed).enumerate().take_while(|(index, _)| match minutes {
        Some(minutes) => start.elapsed() < Duration::from_secs(minutes.saturating_mul(60)),
        None => *index < count,
    });
    let run = |seed| {
        runs.fetch_add(1, Relaxed);
        run(seed, options).map(|summary| summary.reached)
    };
    let reached = run_many(seeds.map(|(_, seed)| seed), run, |failure| {
        eprintln!("{failure}");
        has_failed.store(true, Relaxed);
        keep_going
    });
    reached.iter().for_each(|(path, times)| println!("{times:>10}  {path}"));
    println!("{:>10}  seeds from {seed}, in {:.0?}", runs.into_inner(), start.elapsed());
    if has_failed.into_inner() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
