//! PRACTI's figure 7: what a replica receives, by how much of the volume it cares for.

use super::{Options, Table};
use crate::cluster::{Cluster, Noise, write_tree};

const FILES: u64 = 1000;
const FILE_BYTES: usize = 10 << 10;

/// Measures three kinds of replica, at several interests.
pub fn locality(options: &Options) -> Table {
    let mut table = Table::new("Interest");
    for wanted in [1, 10, 100, 1000] {
        for _ in 0..options.runs {
            let received = received_by_replicas(Cluster::empty(&options.pawl, ""), wanted);
            for (column, bytes) in
                ["full", "partial bodies", "partial both"].into_iter().zip(received)
            {
                table.add(&format!("{}%, KiB", wanted as f64 / 10.0), column, bytes / 1024.0);
            }
        }
    }
    table
}

/// Overwrites all files, and says how many bytes that brings to a full replica, to one that has every update and pins
/// the `wanted` files, and to one that holds only their section.
pub fn received_by_replicas(empty: Cluster, wanted: u64) -> [f64; 3] {
    let cluster = empty.with("origin,full,bodies,both", "origin,full");
    let (origin, replicas) = (&cluster["origin"], cluster.nodes(["full", "bodies", "both"]));
    let write_all = |round: u64| {
        let file = |n| {
            (
                format!("{}/{n}", if n < wanted { "wanted" } else { "rest" }),
                Noise::bytes(round * FILES + n, FILE_BYTES),
            )
        };
        write_tree(&cluster.path("tree"), (0..FILES).map(file));
        origin.ok("put -r tree data:/");
        origin.ok("sync data");
    };
    origin.declare("/wanted,/rest");
    origin.ok("volume add-replica data bodies --bodies on-demand");
    origin.ok("volume add-replica data both --only /wanted");
    write_all(0);
    replicas[1].ok("pin data:/wanted");

    let before = replicas.map(|node| node.received());
    write_all(1);
    replicas[1].ok("pin data:/wanted");
    let received = [0, 1, 2].map(|index| replicas[index].received() - before[index]);

    // Each must have the bytes itself.
    origin.kill();
    for node in [replicas[0], replicas[2], replicas[1]] {
        let last = node.try_get(&format!("/wanted/{}", wanted - 1));
        assert!(last.stdout == Noise::bytes(FILES + wanted - 1, FILE_BYTES), "{}", last.stderr);
        node.kill();
    }
    received
}
