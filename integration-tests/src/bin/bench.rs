//! Measures Pawl beside its peers. It needs root, and `pawl` beside it or in `PAWL_BIN`.

use std::{env, fs, io, os::unix::process::CommandExt, path::PathBuf, process::Command};

use clap::{Parser, ValueEnum};
use pawl_integration_tests::bench::{self, Options, Table};

/// Measures Pawl beside GlusterFS, MooseFS, Syncthing and the plain disk
#[derive(Parser)]
struct Arguments {
    /// What to measure
    #[arg(value_enum, default_values = ["peers", "views", "distance", "load", "scale", "switching", "locality", "transactions", "locks"])]
    parts: Vec<Part>,
    /// How often each thing is measured
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// Leave out the peers, which makes for a quick look at a change
    #[arg(long)]
    alone: bool,
    /// The numbers of files at which the part "scale" measures
    #[arg(long, value_delimiter = ',', default_values = ["10000", "100000"])]
    files: Vec<u64>,
    /// Where to write every sample, as JSON
    #[arg(long)]
    json: Option<PathBuf>,
    /// Where the part "switching" draws its first run, as SVG
    #[arg(long)]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// The same work on every system
    Peers,
    /// What view consistency costs
    Views,
    /// Clients and replicas that are far apart
    Distance,
    /// Many writers, and none
    Load,
    /// Large volumes and files
    Scale,
    /// Replicas that change their speed, or freeze
    Switching,
    /// Replicas that care for a part of the volume
    Locality,
    /// What a transaction costs
    Transactions,
    /// What locks cost
    Locks,
}

fn main() -> io::Result<()> {
    let Arguments { parts, runs, alone, files, json, plot } = Arguments::parse();
    if std::process::id() != 1 {
        // No server can reach a network from there, and none outlives the benchmark.
        let mut again = Command::new("unshare");
        again.args(["--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]);
        return Err(again.arg(env::current_exe()?).args(env::args_os().skip(1)).exec());
    }
    bench::isolate();
    let pawl = env::current_exe()?.with_file_name("pawl").to_string_lossy().into_owned();
    let options = Options { pawl, runs, alone, files, plot };
    let measure = |part| {
        let table = match part {
            Part::Peers => bench::peers(&options),
            Part::Views => bench::views(&options),
            Part::Distance => bench::distance(&options),
            Part::Load => bench::load(&options),
            Part::Switching => bench::switching(&options),
            Part::Scale => bench::scale(&options),
            Part::Locality => bench::locality(&options),
            Part::Locks => bench::locks(&options),
            Part::Transactions => bench::transactions(&options),
        };
        println!("{table}");
        table
    };
    let tables = Vec::from_iter(parts.into_iter().map(measure));
    let all = serde_json::Value::from_iter(tables.iter().map(Table::to_json));
    json.map_or(Ok(()), |path| fs::write(path, format!("{all:#}\n")))
}
