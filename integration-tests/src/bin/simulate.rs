//! Runs the simulator on many seeds, or replays one.

use std::process::ExitCode;

use clap::Parser;
use pawl_integration_tests::sim::{self, Options};

/// Runs the simulator
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds. A single one prints every event
    #[arg(long, default_value_t = 1)]
    count: u64,
}

fn main() -> ExitCode {
    let Arguments { seed, count } = Arguments::parse();
    match sim::run_many(seed..seed + count, Options { trace: count == 1, bug: None }) {
        Ok(reached) => {
            reached.iter().for_each(|(path, times)| println!("{times:>10}  {path}"));
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
