//! What goes wrong with the nodes, their disks and the network, one thing after another.

use std::{fs, thread, time::Duration};

use parking_lot::RwLock;
use pawl_integration_tests::cluster::{Cluster, Node, Weather, size};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;

/// The nodes that come first have the replicas.
const REPLICAS: usize = 3;

#[derive(Clone, Copy)]
enum Fault {
    Kill,
    Partition,
    LossAndDelay,
    Freeze,
    FullDisk,
    /// A replica loses its disk, and is restored from the backup that was made as the round began.
    Restore,
    Calm,
}

/// A partition lasts until the freeze, and loss and delay until the calm.
const ROUND: [Fault; 9] = [
    Fault::Kill,
    Fault::Partition,
    Fault::LossAndDelay,
    Fault::Kill,
    Fault::Freeze,
    Fault::Calm,
    Fault::FullDisk,
    Fault::Restore,
    Fault::Calm,
];

pub struct Faults<'a> {
    cluster: &'a Cluster,
    nodes: &'a [&'a Node],
    /// Users hold this for reading while they act.
    activity: &'a RwLock<()>,
    rng: ChaCha8Rng,
}

impl<'a> Faults<'a> {
    pub fn new(cluster: &'a Cluster, nodes: &'a [&'a Node], activity: &'a RwLock<()>) -> Self {
        Self { cluster, nodes, activity, rng: ChaCha8Rng::seed_from_u64(0) }
    }

    /// Causes every kind of fault, and ends with all well. Returns how many it has caused.
    pub fn run_round(&mut self) -> usize {
        let restored = self.rng.random_range(0..REPLICAS);
        self.nodes[restored].ok("backup create backup");
        for fault in ROUND {
            let index = self.rng.random_range(0..self.nodes.len());
            let pause =
                Duration::from_millis(self.rng.random_range(500..size(3000, 12_000) as u64));
            match fault {
                Fault::Kill => {
                    self.nodes[index].kill();
                    thread::sleep(pause / 2);
                    self.nodes[index].start();
                }
                Fault::Partition => {
                    self.partition();
                    thread::sleep(pause);
                }
                Fault::LossAndDelay => self.cluster.lan().change(|weather| {
                    weather.loss = self.rng.random_range(0.0..0.1);
                    weather.delay = Duration::from_millis(self.rng.random_range(0..80));
                }),
                Fault::Freeze => {
                    self.cluster.lan().change(|weather| weather.cut.clear());
                    self.nodes[index].signal(Signal::STOP);
                    thread::sleep(pause);
                    self.nodes[index].signal(Signal::CONT);
                }
                Fault::FullDisk => {
                    self.nodes[index].fill_disk();
                    thread::sleep(pause);
                    self.nodes[index].free_disk();
                }
                Fault::Restore => self.restore(restored, pause),
                Fault::Calm => {
                    self.cluster.lan().change(|weather| *weather = Weather::default());
                    thread::sleep(pause / 2);
                }
            }
        }
        ROUND.iter().filter(|fault| !matches!(fault, Fault::Calm)).count()
    }

    fn partition(&mut self) {
        let count = self.nodes.len();
        let sides = Vec::from_iter((0..count).map(|_| self.rng.random_range(0..2)));
        let is_one_way = self.rng.random_bool(0.3);
        let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
        let cut = pairs.filter(|&(from, to)| {
            sides[from] < sides[to] || (sides[from] > sides[to] && !is_one_way)
        });
        self.cluster.lan().change(|weather| weather.cut = cut.collect());
    }

    /// The restored replica is cut off at first, and takes writes on top of its old state.
    fn restore(&self, index: usize, pause: Duration) {
        let node = self.nodes[index];
        {
            // A write outlives the loss of a disk only once it has spread.
            let _no_users = self.activity.write();
            node.await_in_step();
            node.kill();
        }
        node.erase(&["replicas", "chunks"]);
        node.ok("backup restore backup");
        fs::remove_dir_all(self.cluster.path("backup")).unwrap();
        self.cluster.lan().isolate(index);
        node.start();
        thread::sleep(pause);
    }
}
