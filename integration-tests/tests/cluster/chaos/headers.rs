//! The main job, on real input: this machine's C headers are copied through a client's mount while its replicas fail in turn.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader, ErrorKind},
    path::{Path, PathBuf},
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Process, Weather, assert_same_tree, available, can_mount, disk_usage, has_tools,
    is_root, report,
};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use crate::configured;

const SOURCE: &str = "/usr/include";
const REPLICAS: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Killed,
    CutOff,
    Full,
}

#[test]
#[ignore = "slow: it copies all of /usr/include"]
fn the_system_headers_are_copied_whole_while_each_replica_is_killed_cut_off_and_filled() {
    let has_source = available(SOURCE, Path::new(SOURCE).join("stdio.h").exists());
    skip_unless!(has_source && can_mount() && is_root() && has_tools("ip nsenter"));
    let cluster = configured("").on_lan(4);
    let mebibytes = 512 + 2 * (disk_usage(Path::new(SOURCE)) >> 20) as usize;
    REPLICAS.iter().for_each(|name| cluster.give_disk(name, mebibytes));
    let cluster = cluster.with("a,b,c,client", "a,b,c");
    let (client, start) = (&cluster["client"], Instant::now());
    client.mount("");
    let listed = cluster.sh("cd /usr; find include -type f");
    let files = Vec::from_iter(listed.lines().map(PathBuf::from));

    let is_over = AtomicBool::new(false);
    let (reads, refusals) = thread::scope(|scope| {
        let reader = scope.spawn(|| read_until(&is_over, client, &files));
        let copy = scope.spawn(|| copy_through_faults(&cluster, files.len())).join();
        is_over.store(true, Relaxed);
        copy.unwrap();
        reader.join().unwrap()
    });
    client.await_in_step();
    let took = start.elapsed();
    let compared = REPLICAS.map(|name| {
        let mount = cluster[name].mount(&format!("--replica {name}"));
        assert_eq!(cluster[name].ls("/"), ["include"]);
        assert_same_tree(Path::new(SOURCE), &mount.join("include"))
    });
    client.ok("check data");
    report(format_args!(
        "{} names copied in {took:.0?}; {reads} reads found a file, and {refusals} were refused",
        compared[0]
    ));
    assert!(reads > 0 && refusals > 0);
}

/// Runs `cp`, which must not notice. Each fault lasts for an equal share of the `count` files.
fn copy_through_faults(cluster: &Cluster, count: usize) {
    let mut copy = cluster.shell(&format!("exec cp -av {SOURCE} mnt/client/"));
    let mut copy = Process(copy.stdout(Stdio::piped()).spawn().unwrap());
    let mut copied = BufReader::new(copy.0.stdout.take().unwrap()).split(b'\n');
    let share = count / 11;
    let mut await_share = || assert_eq!(copied.by_ref().take(share).count(), share, "cp has ended");
    await_share();
    for fault in [Fault::Killed, Fault::CutOff, Fault::Full] {
        for (index, replica) in cluster.nodes(REPLICAS).into_iter().enumerate() {
            let start = Instant::now();
            match fault {
                Fault::Killed => replica.kill(),
                Fault::CutOff => cluster.lan().isolate(index),
                Fault::Full => replica.fill_disk(),
            }
            await_share();
            match fault {
                Fault::Killed => replica.start(),
                Fault::CutOff => cluster.lan().change(|weather| *weather = Weather::default()),
                Fault::Full => replica.free_disk(),
            }
            report(format_args!("{}: {fault:?} for {:.1?}", replica.name, start.elapsed()));
        }
    }
    copied.for_each(drop);
    assert!(copy.0.wait().unwrap().success());
}

/// Reads `files` until the copy `is_over`: through the mount, and as another entity that asks each replica by name, lagging or not.
/// What either has once been shown of a file, it must be shown ever after. Returns how many reads found a file, and how many were refused.
fn read_until(is_over: &AtomicBool, client: &Node, files: &[PathBuf]) -> (u64, u64) {
    let (mut rng, mut reads, mut refusals) = (ChaCha8Rng::seed_from_u64(0), 0, 0);
    let (mut lengths, mut found) = (BTreeMap::new(), Vec::<&PathBuf>::new());
    while !is_over.load(Relaxed) {
        let lately = &found[found.len().saturating_sub(8)..];
        let again = lately.choose(&mut rng).copied().filter(|_| rng.random());
        let file = again.unwrap_or_else(|| files.choose(&mut rng).unwrap());
        let replica = REPLICAS.choose(&mut rng).filter(|_| rng.random_bool(0.75));
        let Some(bytes) = read(client, file, replica.copied()) else {
            refusals += 1;
            continue;
        };
        let length = bytes.as_ref().map(Vec::len);
        let earlier = lengths.insert((file, replica.is_some()), length).flatten();
        assert!(
            length >= earlier,
            "{file:?} had {earlier:?} bytes, and then {length:?} at {replica:?}"
        );
        if let Some(bytes) = bytes {
            let is_prefix = fs::read(Path::new("/usr").join(file)).unwrap().starts_with(&bytes);
            assert!(is_prefix, "{file:?}");
            found.push(file);
            reads += 1;
        }
        thread::sleep(Duration::from_millis(10));
    }
    (reads, refusals)
}

/// `None` if it is refused, and `Some(None)` if the file is not there.
fn read(client: &Node, file: &Path, replica: Option<&str>) -> Option<Option<Vec<u8>>> {
    let Some(replica) = replica else {
        return match fs::read(client.mount_point().join(file)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Some(None),
            read => Some(Some(read.unwrap())),
        };
    };
    let run = client
        .try_get(&format!("/{} --entity reader --replica {replica} --wait 0s", file.display()));
    match run.code {
        Some(0) => Some(Some(run.stdout)),
        Some(1) if run.stderr.contains("does not exist") => Some(None),
        Some(75) => None,
        _ => panic!("{run:?}"),
    }
}
