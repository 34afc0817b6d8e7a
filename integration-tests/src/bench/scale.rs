//! Costs that must not follow the size of a volume or a file.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
};

use rand::Rng;

use super::{
    Options, Table,
    work::{self, MIB, chill, fresh_bytes, quiesce, timed},
};
use crate::cluster::Noise;

/// The most names in one directory.
const NAMES: u64 = 100_000;

/// Fills a volume with two replicas to each size in turn, and measures it there.
pub fn scale(options: &Options) -> Table {
    let (cluster, mut table) = (options.cluster("a,b", "a,b"), Table::new("Work"));
    let (nodes @ [a, _], mount, mut filled) =
        (cluster.nodes(["a", "b"]), cluster["a"].mount(""), 0);
    let path = |n: u64| mount.join(format!("{}/{n}", n / NAMES));
    let traffic =
        || nodes.iter().map(|it| it.metric("pawl_peer_received_bytes_total")).sum::<f64>();
    for &files in &options.files {
        let column = &format!("{files} files");
        let time = timed(|| {
            for n in filled..files {
                (n % NAMES == 0).then(|| fs::create_dir(path(n).parent().unwrap()).unwrap());
                fs::write(path(n), fresh_bytes(100)).unwrap();
            }
            a.ok("sync data --timeout 30m");
        });
        table.add("files written, per s", column, files.saturating_sub(filled) as f64 / time);
        filled = files;
        nodes.iter().for_each(|node| node.await_collected());
        let any = || path(rand::rng().random_range(0..files));
        for number in 0..options.runs {
            chill();
            let reads = (0..200).map(|_| 1e3 * timed(|| drop(fs::read(any()).unwrap())));
            table.add_median("a cold read, ms", column, reads);
            let rate = work::create_rate(&mount.join(format!("{files}.{number}")), 200);
            table.add("a create and fsync, ms", column, 1e3 / rate);
            let change =
                || fs::write(any(), fresh_bytes(100)).map(|()| drop(a.ok("sync data"))).unwrap();
            table.add_median(
                "a change and `pawl sync`, ms",
                column,
                (0..11).map(|_| 1e3 * timed(change)),
            );
            chill();
            let names = files.min(NAMES);
            let time =
                timed(|| assert_eq!(fs::read_dir(mount.join("0")).unwrap().count() as u64, names));
            table.add(
                "listing the largest directory, µs per name",
                column,
                1e6 * time / names as f64,
            );
        }
        table.add(
            "most memory of a node, MiB",
            column,
            nodes.map(|it| it.peak_memory()).iter().max().map_or(0, |it| it / MIB) as f64,
        );
        for _ in 0..options.runs {
            a.stop();
            quiesce();
            table.add("start-up, s", column, timed(|| a.start()));
        }
    }

    let mut large = File::create(mount.join("large")).unwrap();
    io::copy(&mut Noise::stream(rand::rng().random(), 1024 * MIB), &mut large).unwrap();
    for _ in 0..options.runs {
        a.ok("sync data --timeout 10m");
        let before = traffic();
        large.write_all_at(&fresh_bytes(1), rand::rng().random_range(0..1024 * MIB)).unwrap();
        a.ok("sync data");
        table.add(
            "one byte changed in 1 GiB, KiB sent",
            &format!("{filled} files"),
            (traffic() - before) / 1024.0,
        );
    }
    table
}
