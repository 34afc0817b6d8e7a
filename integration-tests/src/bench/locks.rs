//! What locks cost: on their owner, and handed from node to node.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
};

use super::{
    Options, Table,
    systems::{FarLink, System},
    work::{quiesce, run, timed},
};
use crate::cluster::Cluster;

const REPEATS: u32 = 20_000;
const COMMITS: u32 = 500;

/// Measures Pawl and those of its peers that have locks, in turn within each run.
pub fn locks(options: &Options) -> Table {
    let (cluster, relay) = Cluster::empty(&options.pawl, "").with_relay("a,b");
    let (root, mut table) = (cluster.path(""), Table::new("Work"));
    let link = (!options.alone).then(|| FarLink::new(&root));
    let mut systems = vec![System::pawl(&cluster)];
    if link.is_some() {
        systems.push(System::gluster(&root, link.as_ref()));
        systems.push(System::moosefs(&root, false, link.as_ref()));
    }
    for number in 0..options.runs {
        for system in &systems {
            let mut add = |row: &str, sample| table.add(row, system.name, sample);
            let name = format!("lock{number}");
            let here = open(&system.here.join(&name));
            system.settle(&name);
            quiesce();
            add("`flock` and unlock on one node, µs", 1e6 / rate(&[&here], REPEATS));
            for mode in ["delete", "wal"] {
                let database = system.here.join(format!("{mode}{number}"));
                add(
                    &format!("SQLite commits on one node, {mode}, per s"),
                    commits(&root, &database, mode),
                );
            }
            system.settle(&name);
            let [near, far] = [system.elsewhere.first(), system.elsewhere.last()]
                .map(|there| open(&there.unwrap().join(&name)));
            add("locks handed between two nodes, per s", rate(&[&here, &near], 1000));
            add("the same, with a write under each, per s", rate_writing([&here, &near], 1000));
            relay.set_delay(25);
            add("locks handed between two nodes 50 ms apart, per s", rate(&[&here, &far], 40));
            add(
                "the same 50 ms apart, with a write under each, per s",
                rate_writing([&here, &far], 40),
            );
            relay.set_delay(0);
        }
    }
    table
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Locks and unlocks `files` in turn, `count` times in all.
fn rate(files: &[&File], count: u32) -> f64 {
    let turns = files.iter().cycle().take(count as usize);
    f64::from(count) / timed(|| turns.for_each(|it| it.lock().and_then(|()| it.unlock()).unwrap()))
}

fn rate_writing(files: [&File; 2], count: u32) -> f64 {
    let take_turn = |(turn, file): (u32, &File)| {
        file.lock().unwrap();
        file.write_all_at(&turn.to_be_bytes(), 0).unwrap();
        file.unlock().unwrap();
    };
    f64::from(count) / timed(|| (0..count).zip(files.into_iter().cycle()).for_each(take_turn))
}

fn commits(root: &Path, database: &Path, mode: &str) -> f64 {
    let script = root.join("commits.sql");
    let inserts = "insert into t values (randomblob(100));\n".repeat(COMMITS as usize);
    fs::write(&script, format!("pragma journal_mode={mode}; create table t(v);\n{inserts}"))
        .unwrap();
    f64::from(COMMITS)
        / timed(|| run("sqlite3 -bail", &[&database, &format!(".read {}", script.display())]))
}
