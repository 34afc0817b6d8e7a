//! Files come and go while nodes restart. Once all are removed again, the nodes that have run throughout must be back where they
//! were. No bound grows with the number of writes, so whatever a write leaves behind breaks one.

use std::{
    any::Any,
    fs::{self, File},
    io::Write,
    net::TcpStream,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pawl_integration_tests::cluster::{Cluster, Node, Noise, can_mount, eventually, report, size};
use pawl_storage::backend::{FjallMetadata, MetadataBackend};

use super::{Users, user::User};
use crate::{QUICK_SWEEPS, configured};

const WRITES_PER_RESTART: u64 = 300;
/// How long the collectors and the sweep get to catch up, after all is stable.
const SETTLING: Duration = Duration::from_secs(20);

/// Something that a node could leak.
struct Level {
    name: &'static str,
    measure: fn(&Cluster) -> u64,
    /// By how much it may grow in all, and with each start of another node.
    slack: u64,
    per_restart: u64,
}

const LEVELS: [Level; 5] = [
    // On disk, the store's caches take an hour to fill, and would hide a leak for that long.
    Level {
        name: "bytes of memory",
        measure: |it| it["memory"].memory("RssAnon"),
        slack: 6 << 20,
        per_restart: 4 << 10,
    },
    Level { name: "bytes of chunks", measure: chunks, slack: 1 << 20, per_restart: 0 },
    // A replica keeps two rows for each writer that there has been, and each start has new ones.
    Level { name: "rows", measure: rows, slack: 8, per_restart: 20 },
    Level { name: "descriptors", measure: descriptors, slack: 8, per_restart: 0 },
    Level { name: "dots in a floor", measure: dots_in_floor, slack: 4, per_restart: 0 },
];

#[test]
#[ignore = "slow: a leak shows only after a thousand writes"]
fn memory_chunks_rows_descriptors_and_vectors_do_not_grow_with_writes() {
    skip_unless!(can_mount());
    assert_eq!(soak(size(4, 600), |_, _| Box::new(())), [""; 0]);
}

/// With one write in ten, a user makes the nodes hold on to something: files that are open and removed, a connection, and a name.
#[test]
#[ignore = "slow: it waits in vain for the leaks to go"]
fn the_soak_finds_planted_leaks() {
    let plant = |cluster: &Cluster, number: u64| -> Box<dyn Any + Send> {
        let files = cluster.nodes(["memory", "disk"]).map(|node| {
            let path = node.mount_point().join(format!("{}-{number}", node.name));
            let mut file = File::create(&path).unwrap();
            file.write_all(&Noise::bytes(number, 100_000)).and_then(|()| file.sync_all()).unwrap();
            fs::remove_file(path).unwrap();
            file.write_all(&Noise::bytes(number, 100_000)).unwrap();
            file
        });
        fs::write(cluster["disk"].mount_point().join(number.to_string()), "").unwrap();
        let mut connection = TcpStream::connect(cluster["disk"].http).unwrap();
        connection.write_all(b"GET /readyz HTTP/1.1\r\nHost: disk\r\n\r\n").unwrap();
        Box::new((files, connection))
    };
    skip_unless!(can_mount());
    assert_eq!(soak(4, plant), ["bytes of memory", "bytes of chunks", "rows", "descriptors"]);
}

/// Returns the levels that have grown by too much over `restarts`. What `plant` gives, for every tenth write, is kept to the end.
fn soak(
    restarts: usize,
    plant: impl Fn(&Cluster, u64) -> Box<dyn Any + Send> + Sync,
) -> Vec<&'static str> {
    let mut cluster = configured(QUICK_SWEEPS);
    cluster.add("disk", "").start();
    let memory = cluster.add("memory", "");
    memory.configure("metadata = \"memory\"");
    // Otherwise glibc keeps the most that the node has ever had in buffers.
    memory.start_with(&[("MALLOC_MMAP_THRESHOLD_", "16384"), ("MALLOC_TRIM_THRESHOLD_", "0")]);
    let cluster = cluster.with("b,client", "disk,memory,b");
    let nodes = cluster.nodes(["disk", "memory", "b", "client"]);
    let (users, writes, planted) = (Users::new(&nodes), AtomicU64::new(0), Mutex::new(Vec::new()));
    let churn = |restarts: usize, is_planting: bool| {
        let act = |user: &mut User<'_>| {
            if !user.churn() {
                return thread::sleep(Duration::from_millis(20));
            }
            let number = writes.fetch_add(1, Relaxed);
            if is_planting && number % 10 == 0 {
                let leak = plant(&cluster, number);
                planted.lock().push(leak);
            }
        };
        users.act_during(act, |all_are_well| {
            for node in nodes[2..].iter().cycle().take(restarts) {
                let enough = writes.load(Relaxed) + WRITES_PER_RESTART;
                node.kill_and_restart();
                eventually("the users have written", || {
                    writes.load(Relaxed) >= enough || !all_are_well()
                });
            }
        });
        fill_cache(&cluster["memory"]);
        remove_everything(&nodes);
    };

    churn(restarts / 2, false);
    eventually("the chunks are swept", || chunks(&cluster) < 1 << 20);
    let (before, earlier_writes) =
        (LEVELS.map(|level| (level.measure)(&cluster)), writes.load(Relaxed));
    churn(restarts, true);
    report(format_args!(
        "after {restarts} restarts and {} more writes:",
        writes.load(Relaxed) - earlier_writes
    ));
    let limit = Instant::now() + SETTLING;
    let grown = LEVELS.iter().zip(before).filter(|(level, before)| {
        let bound = before + level.slack + level.per_restart * restarts as u64;
        let mut now = (level.measure)(&cluster);
        while now > bound && Instant::now() < limit {
            thread::sleep(Duration::from_millis(500));
            now = (level.measure)(&cluster);
        }
        report(format_args!("{before} and then {now} {}, of at most {bound}", level.name));
        now > bound
    });
    grown.map(|(level, _)| level.name).collect()
}

/// Has the mount keep as many chunks as it can, so that it has no more of them at one measurement than at another.
fn fill_cache(node: &Node) {
    node.put_noise("/w/large", 0, 34 << 20);
    fs::read(node.mount_point().join("w/large")).unwrap();
}

fn chunks(cluster: &Cluster) -> u64 {
    cluster["disk"].chunk_bytes()
}

fn remove_everything(nodes: &[&Node]) {
    nodes.iter().for_each(|node| node.await_in_step());
    nodes[0].ok("rm -r data:/w");
    nodes[0].ok("mkdir data:/w");
    nodes.iter().for_each(|node| node.await_in_step());
    nodes.iter().for_each(|node| node.await_collected());
}

/// The rows of all tables, counted in a backup.
fn rows(cluster: &Cluster) -> u64 {
    cluster["disk"].ok("backup create backup");
    let count = |store: &str| {
        let store = FjallMetadata::open(&cluster.path("backup").join(store)).unwrap();
        store.snapshot().range(&[0], &[u8::MAX; 9]).count() as u64
    };
    let rows = count("replicas") + count("views");
    fs::remove_dir_all(cluster.path("backup")).unwrap();
    rows
}

fn descriptors(cluster: &Cluster) -> u64 {
    fs::read_dir(format!("/proc/{}/fd", cluster["disk"].pid())).unwrap().count() as u64
}

/// The most in any entity's floor. A floor is as the entity's last read has left it, so each reads first.
fn dots_in_floor(cluster: &Cluster) -> u64 {
    let views = || cluster["disk"].json_list("view list");
    for view in views() {
        cluster["disk"].ls(&format!("/ --entity {}", view["entity"].as_str().unwrap()));
    }
    views().iter().map(|view| view["floor"].as_u64().unwrap()).max().unwrap()
}
