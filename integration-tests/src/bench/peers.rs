//! The same work on every system.

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use super::{
    Options, Table,
    systems::{Kind, System},
    work::{self, MIB, READS, chill, fresh_bytes, quiesce, run, timed},
};

const LARGE: u64 = 256;
const CREATES: u64 = 500;

/// Measures Pawl, its peers and the plain disk, in turn within each run.
pub fn peers(options: &Options) -> Table {
    let cluster = options.cluster("a,b,c", "a,b,c");
    let (root, mut table) = (cluster.path(""), Table::new("Work"));
    let mut systems = vec![System::pawl(&cluster)];
    if !options.alone {
        systems.push(System::gluster(&root, None));
        systems.extend([false, true].map(|syncs| System::moosefs(&root, syncs, None)));
        systems.push(System::syncthing(&root));
    }
    systems.push(System::disk(&root));
    for number in 0..options.runs {
        let (tree, large) =
            (work::fresh_tree(root.join(format!("tree{number}"))), fresh_bytes(LARGE * MIB));
        for system in &systems {
            eprintln!("run {} of {}", number + 1, system.name);
            let mut add = |row: &str, sample| table.add(row, system.name, sample);
            small_files(system, &tree, &mut add);
            large_file(system, (&format!("large{number}"), &large), &mut add);
            creates(system, number, &mut add);
            if let Some(there) = system.elsewhere.first() {
                let count = if matches!(system.kind, Kind::Syncthing) { 3 } else { 51 };
                let delays = (0..count).map(|n| {
                    visibility([&system.here, there].map(|it| it.join(format!("new{number}.{n}"))))
                });
                table.add_median("a new file readable elsewhere, ms", system.name, delays);
            }
        }
    }
    table
}

fn small_files(system: &System<'_>, tree: &Path, add: &mut impl FnMut(&str, f64)) {
    let name = tree.file_name().unwrap().to_str().unwrap();
    let copy = system.here.join(name);
    run("grep -rc #", &[&tree]);
    quiesce();
    let time = timed(|| {
        run("cp -r", &[&tree, &copy]);
        system.settle(name);
    });
    add("tree copied, and durable on all three, s", time);
    run("diff -r", &[&tree, &system.elsewhere.first().unwrap_or(&system.here).join(name)]);
    for (read, command) in READS {
        chill();
        for warmth in ["cold", "warm"] {
            add(&format!("`{read}`, {warmth}, s"), timed(|| run(command, &[&copy])));
        }
    }
    // Syncthing removes from the plain disk, and passes that on only a minute later.
    for warmth in ["cold", "warm"].into_iter().filter(|_| !matches!(system.kind, Kind::Syncthing)) {
        if warmth == "cold" {
            chill();
        } else {
            run("cp -r", &[&tree, &copy]);
            system.settle(name);
            quiesce();
            run("ls -lR", &[&copy]);
        }
        add(&format!("`rm -r`, {warmth}, s"), timed(|| run("rm -r", &[&copy])));
        system.settle(name);
    }
}

fn large_file(system: &System<'_>, (name, bytes): (&str, &[u8]), add: &mut impl FnMut(&str, f64)) {
    fs::create_dir(system.here.join(name)).unwrap();
    let path = system.here.join(name).join("file");
    quiesce();
    let time = timed(|| {
        work::write_synced(&path, bytes);
        system.settle(name);
    });
    add("256 MiB written, and durable on all three, MiB/s", LARGE as f64 / time);
    chill();
    add("256 MiB read, cold, MiB/s", LARGE as f64 / timed(|| work::read_back(&path, bytes)));
    system
        .elsewhere
        .iter()
        .for_each(|there| work::read_back(&there.join(name).join("file"), bytes));
}

fn creates(system: &System<'_>, number: u64, add: &mut impl FnMut(&str, f64)) {
    let rate = |root: &Path, name: &str| {
        quiesce();
        let rate = work::create_rate(&root.join(format!("{name}{number}")), CREATES);
        system.settle(&format!("{name}{number}"));
        rate
    };
    let own = rate(&system.here, "created");
    add("4 KiB created and synced, per s", own);
    let on_all = match system.kind {
        Kind::Pawl(cluster) => {
            let on_all = rate(&cluster["c"].mount("--copies all"), "copied");
            cluster["c"].ok("unmount mnt/c");
            on_all
        }
        _ if ["GlusterFS", "MooseFS, syncing"].contains(&system.name) => own,
        _ => return,
    };
    add("the same, on all three disks, per s", on_all);
}

/// The milliseconds from the close of a new file until it has been read at its other path.
fn visibility([here, there]: [PathBuf; 2]) -> f64 {
    let bytes = fresh_bytes(100);
    thread::sleep(Duration::from_millis(50));
    fs::write(here, &bytes).unwrap();
    let start = Instant::now();
    while fs::read(&there).ok().as_ref() != Some(&bytes) {
        assert!(start.elapsed() < Duration::from_secs(120), "{there:?} never came");
        thread::sleep(Duration::from_micros(100));
    }
    start.elapsed().as_secs_f64() * 1e3
}
