//! One run: a cluster is founded, programs work on it through faults, and it comes to rest.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use pawl_actors::{
    protocol::{client::Limits, consistency::Consistency, replica::Bounds},
    runtime::{Access, Env, ScrubPace, Settings, Volume},
    transport::Identity,
};
use pawl_storage::{model::VolumeName, replica::Retention};
use rand::Rng;
use tokio::time::{sleep, timeout};
use tokio_util::task::{TaskTracker, task_tracker::TaskTrackerToken};

use super::{
    check::{Assurance, Promise, User, edits::Edits, rest, saves::Saves},
    content::Version,
    faults,
    machine::Machine,
    network::Network,
    program::Program,
    surroundings::Surroundings,
    trace::Trace,
};

/// How long faults go on.
const STORM: Duration = Duration::from_secs(30);
/// A run that takes longer has a wait without a deadline.
const LONGEST_RUN: Duration = Duration::from_secs(3600);

/// What comes before the 32 bytes of an Ed25519 private key, in PKCS #8.
const KEY_PREFIX: [u8; 16] = [48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];

/// A fault that is planted to show that the checkers can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Bug {
    /// Reads are not checked against views.
    SkipViewCheck,
    /// A sync of the metadata does nothing.
    SkipSyncs,
}

/// All that a run consists of.
pub struct World {
    pub surroundings: Rc<Surroundings>,
    pub trace: Arc<Trace>,
    pub network: Arc<Network>,
    pub machines: Vec<Machine>,
    pub users: Vec<User>,
    pub edits: RefCell<Edits>,
    pub saves: RefCell<Saves>,
    bug: Option<Bug>,
    last_version: Cell<u64>,
    /// The programs that are at work. It is closed when they should finish.
    at_work: TaskTracker,
}

pub async fn run(surroundings: Rc<Surroundings>, trace: Arc<Trace>, bug: Option<Bug>) {
    let world = Rc::new(World::new(surroundings, trace.clone(), bug));
    let story = async {
        world.found_cluster().await;
        (0..world.machines.len()).for_each(|machine| world.start_programs(machine));
        faults::strike(&world, STORM).await;
        world.at_work.close();
        world.at_work.wait().await;
        rest::check(&world).await;
    };
    tokio::select! {
        biased;
        () = trace.broken() => {}
        ended = timeout(LONGEST_RUN, story) => if ended.is_err() {
            trace.violate(Promise::Bounded, "the run does not end".to_owned());
        }
    }
    // Programs and the world refer to each other.
    world.machines.iter().for_each(Machine::kill);
}

pub fn volume_name() -> VolumeName {
    "data".parse().unwrap()
}

/// Limits are small in some runs, so that they are reached.
fn some_settings(surroundings: &Surroundings) -> Settings {
    let second = Duration::from_secs(1);
    let history = Retention { age: 3600 * second, bytes: 1 << 30 };
    Settings {
        probe_interval: second,
        switching_factor: 1.3,
        sweep_interval: surroundings.pick(&[5, 60]) * second,
        retention: 3600 * second,
        scrub: ScrubPace { interval: 3600 * second, rate: 1 << 20 },
        bounds: Bounds { log: surroundings.pick(&[8, 1000]), history, group_part: 1024 },
        limits: Limits { view_entries: surroundings.pick(&[4, 1000]), outbox_bytes: 1 << 24 },
    }
}

impl World {
    fn new(surroundings: Rc<Surroundings>, trace: Arc<Trace>, bug: Option<Bug>) -> Self {
        let network = Arc::new(Network::new(surroundings.seed(), trace.clone()));
        let key = || {
            let secret: [u8; 32] = surroundings.rng().random();
            Bytes::from([&KEY_PREFIX[..], &secret].concat())
        };
        let name = |index: usize| format!("n{index}").parse().unwrap();
        let founder = Identity::found_with_key(key(), name(0), "n0".to_owned()).unwrap();
        let others = (1..3 + surroundings.below(3))
            .map(|index| founder.of_full_member(key(), name(index)).unwrap());
        let settings = some_settings(&surroundings);
        let identities = [founder.clone()].into_iter().chain(others);
        let machines =
            Vec::from_iter(identities.map(|it| Machine::new(it, settings, network.clone())));

        let mut users = Vec::new();
        for (index, machine) in machines.iter().enumerate() {
            users.extend((0..=surroundings.below(2)).map(|number| User { machine: index, number }));
            for other in &machines[..index] {
                let latency = Duration::from_millis(surroundings.pick(&[0, 1, 1, 20, 80]));
                network.set_latency(machine.id(), other.id(), latency);
            }
        }
        Self {
            surroundings,
            trace,
            network,
            machines,
            users,
            edits: RefCell::default(),
            saves: RefCell::default(),
            bug,
            last_version: Cell::new(0),
            at_work: TaskTracker::new(),
        }
    }

    /// Starts every node, and gives the first few a replica of a volume that has the users' files.
    async fn found_cluster(self: &Rc<Self>) {
        for machine in &self.machines {
            machine.start().await;
        }
        let founder = self.machines[0].host().unwrap();
        while founder.status().await.nodes.len() < self.machines.len() {
            sleep(Duration::from_millis(100)).await;
        }
        let replicas = &self.machines[..self.surroundings.pick(&[1, 2, 2, 3, 3])];
        let names = Vec::from_iter(replicas.iter().map(|machine| machine.name().clone()));
        self.trace.event(format_args!("{} nodes, with replicas on {names:?}", self.machines.len()));
        founder.create_volume(volume_name(), &names).await.unwrap();
        Program::start(self.clone(), self.users[0]).await.prepare().await.unwrap();
        for machine in &self.machines {
            self.volume(machine).await.sync(Duration::from_secs(60)).await.unwrap();
            if self.bug == Some(Bug::SkipSyncs) {
                machine.disks().replicas.lie_about_syncs();
                machine.disks().views.lie_about_syncs();
            }
        }
        replicas.iter().for_each(|machine| machine.has_sound_replica.set(true));
    }

    /// The volume, once the running node on `machine` knows of it.
    pub async fn volume(&self, machine: &Machine) -> Arc<Volume> {
        loop {
            match machine.host().unwrap().volume(&volume_name()).await {
                Ok(volume) => return volume,
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    pub fn start_programs(self: &Rc<Self>, machine: usize) {
        for &user in self.users.iter().filter(|user| user.machine == machine) {
            let world = self.clone();
            self.machines[machine]
                .spawn(async move { Program::start(world, user).await.run().await });
        }
    }

    pub fn access_of(&self, user: User) -> Access {
        let consistency = match self.bug {
            Some(Bug::SkipViewCheck) => Consistency::Eventual,
            _ => Consistency::View,
        };
        let entity = format!("user{}", user.number).parse().unwrap();
        Access { entity, consistency, ..Access::default() }
    }

    /// A version that nobody has written yet, of the file of `old` or of a new one.
    pub fn new_version(&self, old: Option<Version>) -> Version {
        let number = self.last_version.get() + 1;
        self.last_version.set(number);
        Version { number, first: old.map_or(number, |old| old.first) }
    }

    /// Changes what is assured of the writes whose author `is_concerned`.
    pub fn reassess(
        &self,
        is_concerned: impl Fn(User) -> bool,
        change: fn(Assurance) -> Assurance,
    ) {
        self.edits.borrow_mut().reassess(&is_concerned, change);
        self.saves.borrow_mut().reassess(&is_concerned, change);
    }

    /// The cluster is not checked until the result is dropped.
    pub fn begin_work(&self) -> TaskTrackerToken {
        self.at_work.token()
    }

    pub fn is_winding_down(&self) -> bool {
        self.at_work.is_closed()
    }
}
