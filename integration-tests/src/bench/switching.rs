//! The experiment of the thesis's figure 7.3, and the stall when a replica freezes.

use std::{
    fmt::Write,
    fs,
    time::{Duration, Instant},
};

use pawl::{Client, Session};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;

use super::{Options, Table, work::timed};
use crate::cluster::{Cluster, Node};

const REPLICAS: [&str; 3] = ["r1", "r2", "r3"];
/// The thesis has 20 periods of 300 s. Probes are as much more frequent as these are shorter.
const PERIODS: usize = 20;
const PERIOD: Duration = Duration::from_secs(5);
const SETTINGS: &str = "[switching]\nprobe_interval = \"33ms\"";

/// The milliseconds that a read would take at each replica, and those that it took.
type Period = ([f64; 3], f64);

/// The mean milliseconds of a read, over `time`.
fn access_time(session: &mut Session, time: Duration) -> f64 {
    let start = Instant::now();
    let reads = (0..)
        .take_while(|_| start.elapsed() < time)
        .map(|_: u32| session.read("/f").unwrap())
        .count();
    1e3 * start.elapsed().as_secs_f64() / reads as f64
}

fn session(client: &Node) -> Session {
    Client::new(&client.directory).session("data").unwrap()
}

/// Measures a client whose three replicas are behind relays.
pub fn switching(options: &Options) -> Table {
    let mut table = Table::new("Work");
    let (cluster, relays) = Cluster::empty(&options.pawl, SETTINGS).with_relays(REPLICAS);
    let (client, mut reader) = (&cluster["client"], session(&cluster["client"]));
    let switches = || client.metric("pawl_replica_switches_total");
    let delay = |each: [u64; 3]| {
        relays.iter().zip(each).for_each(|(relay, millis)| relay.set_delay(millis))
    };
    for run in 0..options.runs {
        delay([10; 3]);
        access_time(&mut reader, PERIOD);
        let before = switches();
        // What a read takes besides its round trip is part of the ideal too.
        let overhead = access_time(&mut reader, 2 * PERIOD) - 20.0;
        table.add("switches among equal replicas, in 10 s", "Pawl", switches() - before);

        let mut rng = ChaCha8Rng::seed_from_u64(run);
        let periods = Vec::from_iter((0..PERIODS).map(|period| {
            let delays = [15, [7, 15, 23, 15][period % 4], rng.random_range(0..32)];
            delay(delays);
            (
                delays.map(|one_way| 2.0 * one_way as f64 + overhead),
                access_time(&mut reader, PERIOD),
            )
        }));
        let mean =
            |of: &dyn Fn(&Period) -> f64| periods.iter().map(of).sum::<f64>() / PERIODS as f64;
        let (ours, ideal) = (
            mean(&|(_, ours)| *ours),
            mean(&|(each, _)| each.iter().copied().fold(f64::MAX, f64::min)),
        );
        table.add("mean access time, ms", "Pawl", ours);
        table.add("the same over the ideal, %", "Pawl", 100.0 * (ours / ideal - 1.0));
        table.add(
            "the same for the first replica alone, %",
            "Pawl",
            100.0 * (mean(&|(each, _)| each[0]) / ideal - 1.0),
        );
        options
            .plot
            .iter()
            .filter(|_| run == 0)
            .for_each(|path| fs::write(path, plot(&periods)).unwrap());
    }
    drop(cluster);
    (0..options.runs).for_each(|_| {
        table.add("longest read with its replica frozen, ms", "Pawl", stall(options))
    });
    table
}

/// With default settings, and until the probes have long noticed.
fn stall(options: &Options) -> f64 {
    let cluster = options.cluster("a,b,c,client", "a,b,c");
    cluster["a"].put("/f --copies all", &"chunked ".repeat(10_000));
    let mut reader = session(&cluster["client"]);
    access_time(&mut reader, Duration::from_secs(1));
    let is_selected = |node: &&Node| {
        cluster["client"]
            .metric(&format!("pawl_replica_selected{{volume=\"data\",replica=\"{}\"}}", node.name))
            == 1.0
    };
    cluster.nodes(["a", "b", "c"]).into_iter().find(is_selected).unwrap().signal(Signal::STOP);
    let start = Instant::now();
    let reads = (0..).take_while(|_: &u32| start.elapsed() < Duration::from_secs(6));
    reads.map(|_| 1e3 * timed(|| drop(reader.read("/f").unwrap()))).fold(0.0, f64::max)
}

/// As SVG: a line for each replica, and a dot for what the client got.
fn plot(periods: &[Period]) -> String {
    let (x, y) = (|period: f64| 50.0 + 30.0 * period, |millis: f64| 250.0 - 3.0 * millis);
    let mut svg = r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 670 290" font-family="sans-serif" font-size="12">
<rect width="670" height="290" fill="#fff"/>
<text x="10" y="20">ms</text><circle cx="400" cy="16" r="4"/><text x="410" y="20">mean access time</text>
"##.to_owned();
    for millis in [0.0, 20.0, 40.0, 60.0] {
        let y = y(millis);
        writeln!(svg, r##"<path d="M50 {y}H650" stroke="#ddd"/><text x="42" y="{}" text-anchor="end">{millis}</text>"##, y + 4.0).unwrap();
    }
    for period in (0..=PERIODS as u32).step_by(4) {
        writeln!(
            svg,
            r#"<text x="{}" y="272" text-anchor="middle">{} s</text>"#,
            x(period.into()),
            (PERIOD * period).as_secs()
        )
        .unwrap();
    }
    for (replica, colour) in ["#0072b2", "#e69f00", "#009e73"].into_iter().enumerate() {
        let steps = (0..)
            .zip(periods)
            .map(|(n, (each, _))| format!("V{:.0}H{}", y(each[replica]), x(f64::from(n + 1))));
        writeln!(
            svg,
            r#"<path d="M50 {:.0}{}" fill="none" stroke="{colour}" stroke-width="2"/>"#,
            y(periods[0].0[replica]),
            String::from_iter(steps)
        )
        .unwrap();
        writeln!(
            svg,
            r#"<text x="{}" y="20" fill="{colour}">replica {}</text>"#,
            120 + 90 * replica,
            replica + 1
        )
        .unwrap();
    }
    for (n, (_, ours)) in (0..).zip(periods) {
        writeln!(svg, r#"<circle cx="{}" cy="{:.1}" r="4"/>"#, x(f64::from(n) + 0.5), y(*ours))
            .unwrap();
    }
    svg + "</svg>\n"
}
