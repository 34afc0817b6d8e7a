//! Clients and replicas that are far apart.

use std::fs;

use super::{
    Options, Table,
    work::{self, MIB, chill, fresh_bytes, quiesce, run, timed},
};
use crate::cluster::Cluster;

const LARGE: u64 = 512;

/// Measures through a relay, without and with delay.
pub fn distance(options: &Options) -> Table {
    let mut table = Table::new("Work");
    let (cluster, relay) = Cluster::empty(&options.pawl, "").with_relay("b");
    let [client, replica] = cluster.nodes(["a", "b"]);
    let mount = client.mount("");
    for (number, (column, delay)) in
        (0..2 * options.runs).zip([("no delay", 0), ("delay", 25)].into_iter().cycle())
    {
        let tree = work::fresh_tree(cluster.path(&format!("tree{number}")));
        run(
            "tar -cf",
            &[&cluster.path("tree.tar"), &"-C", &cluster.path(""), &format!("tree{number}")],
        );
        let copy = mount.join(format!("tree{number}"));
        relay.set_delay(delay);
        let mut measure = |name: &str, work: &dyn Fn()| {
            let before = client.requests();
            table.add(&format!("{name} on a client 50 ms away, s"), column, timed(work));
            table.add(
                &format!("{name} on a client 50 ms away, requests"),
                column,
                client.requests() - before,
            );
        };
        measure("untar and sync", &|| {
            run("tar -xf", &[&cluster.path("tree.tar"), &"-C", &mount]);
            client.ok("sync data --timeout 30m");
        });
        // It must fetch the bytes, not find those that it wrote.
        client.stop();
        fs::remove_dir_all(client.directory.join("chunks")).unwrap();
        client.start();
        client.ok("sync data");
        chill();
        measure("`grep -r`", &|| run("grep -rc #", &[&copy]));
        relay.set_delay(0);
        run("diff -r", &[&tree, &copy]);
    }

    replica.ok("volume add-replica data a");
    replica.ok("sync data --timeout 10m");
    for (number, (column, delay)) in
        (0..2 * options.runs).zip([("no delay", 0), ("delay", 50)].into_iter().cycle())
    {
        let (name, bytes) = (format!("large{number}"), fresh_bytes(LARGE * MIB));
        relay.set_delay(delay);
        // A connection takes a sudden delay for congestion, and is slow to forget it.
        client.stop();
        client.start();
        client.ok("sync data");
        quiesce();
        let time = timed(|| {
            work::write_synced(&mount.join(&name), &bytes);
            client.ok("sync data --timeout 30m");
        });
        table.add("512 MiB to a replica 100 ms away, MiB/s", column, LARGE as f64 / time);
        assert!(replica.try_get(&format!("/{name}")).stdout == bytes);
    }
    table
}
