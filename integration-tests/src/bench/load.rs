//! Many writers, and none.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use super::{
    Options, Table,
    work::{self, MIB, chill, fresh_bytes, quiesce, timed},
};
use crate::cluster::{Node, write_tree};

const CREATES: u64 = 1600;
const READS: u64 = 300;
const IDLE: Duration = Duration::from_secs(20);

/// Measures Pawl with three replicas.
pub fn load(options: &Options) -> Table {
    let (cluster, mut table) = (options.cluster("a,b,c", "a,b,c"), Table::new("Work"));
    let (node, mount) = (&cluster["a"], cluster["a"].mount(""));
    idle(node, "one volume", &mut table);
    for number in 0..options.runs {
        for writers in [1, 32] {
            quiesce();
            let create = |n| {
                work::create_rate(&mount.join(format!("{number}.{writers}.{n}")), CREATES / writers)
            };
            let time = timed(|| {
                thread::scope(|scope| (0..writers).for_each(|n| _ = scope.spawn(move || create(n))))
            });
            table.add(
                &format!("4 KiB created and synced by {writers}, per s"),
                "Pawl",
                CREATES as f64 / time,
            );
        }

        let (small, bulk) = (mount.join(format!("small{number}")), fresh_bytes(1024 * MIB));
        write_tree(&small, (0..READS).map(|n| (n.to_string(), fresh_bytes(8000))));
        for (row, bulk) in
            [("a small cold read, ms", &bulk[..0]), ("the same during a bulk copy, ms", &bulk)]
        {
            chill();
            let (read, copied) = (
                |n: u64| 1e3 * timed(|| drop(fs::read(small.join(n.to_string())).unwrap())),
                AtomicBool::new(false),
            );
            thread::scope(|scope| {
                scope.spawn(|| {
                    work::write_synced(&mount.join(format!("bulk{number}")), bulk);
                    copied.store(!bulk.is_empty(), Relaxed);
                });
                let reads = (0..READS).take_while(|_| !copied.load(Relaxed));
                table.add_median(
                    row,
                    "Pawl",
                    reads.inspect(|_| thread::sleep(Duration::from_millis(5))).map(read),
                );
            });
            node.ok("sync data --timeout 10m");
        }
    }
    drop(cluster);

    let cluster = options.cluster("a,b,c", "a,b,c");
    (1..100).for_each(|n| drop(cluster["a"].ok(&format!("volume create v{n} --on a,b,c"))));
    idle(&cluster["a"], "100 volumes", &mut table);
    table
}

fn idle(node: &Node, what: &str, table: &mut Table) {
    quiesce();
    let before = node.processor_time();
    thread::sleep(IDLE);
    let share = (node.processor_time() - before).div_duration_f64(IDLE);
    table.add(&format!("idle with {what}, % of a core"), "Pawl", 100.0 * share);
    table.add(&format!("idle with {what}, MiB"), "Pawl", node.peak_memory() as f64 / MIB as f64);
}
