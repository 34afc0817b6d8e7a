//! All that a run consists of: the machines, their users, and what the checkers have noted.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use pawl_protocol::{client::Limits, replica::Bounds, seal::Seal};
use pawl_runtime::{Access, Env, Host, Identity, PublicKey, ScrubSettings, Settings, Volume};
use pawl_storage::{model::NodeName, replica::Retention};
use rand::Rng;
use tokio::time::sleep;
use tokio_util::task::TaskTracker;

use crate::{
    check::{
        Assurance, User,
        appends::Appends,
        edits::Edits,
        lists::{Attempt, StrongList},
        locks::Guarded,
        saves::Saves,
    },
    content::Version,
    disks::{Disks, volume_name},
    machine::Machine,
    mount::Mount,
    plan::{Calamity, Plan, VICTIM},
    surroundings::Surroundings,
    trace::{Promise, Trace},
    transport::Network,
    workloads::lockers::COUNTERS,
};

/// What comes before the 32 bytes of an Ed25519 private key, in PKCS #8.
const KEY_PREFIX: [u8; 16] = [48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];

pub struct World {
    pub plan: Plan,
    pub surroundings: Arc<Surroundings>,
    pub trace: Arc<Trace>,
    pub network: Arc<Network>,
    pub machines: Vec<Machine>,
    pub users: Vec<User>,
    /// A backup or a clone of the victim's disks.
    pub spare_disks: RefCell<Option<Disks>>,
    /// How often the victim and its clone have changed places.
    pub swaps: Cell<usize>,

    /// The users and operators that are at work. It is closed when they should finish.
    pub at_work: TaskTracker,
    pub edits: RefCell<Edits>,
    pub saves: RefCell<Saves>,
    pub strong_list: RefCell<StrongList>,
    pub guarded: [RefCell<Guarded>; COUNTERS.len()],
    pub appends: RefCell<Appends>,
    pub attempts: RefCell<BTreeMap<u64, Attempt>>,
    /// The bearer tokens whose revocation has succeeded.
    pub revoked: RefCell<Vec<String>>,
    last_number: Cell<u64>,
}

/// Limits are small in some runs, so that they are reached.
fn some_settings(plan: &Plan, surroundings: &Surroundings) -> Settings {
    let second = Duration::from_secs(1);
    let history = Retention { age: 3600 * second, bytes: 1 << 30 };

    let bounds = Bounds {
        // A damaged replica rescues only what its log has.
        log: surroundings
            .pick(&[if plan.calamity() == Some(Calamity::Damage) { 1000 } else { 8 }, 1000]),
        history: if plan.has_history { history } else { Retention::default() },
        group_part: surroundings.pick(&[1, 1024]),
    };
    Settings {
        probe_interval: second,
        switching_factor: 1.3,
        sweep_interval: surroundings.pick(&[2, 5]) * second,
        retention: 3600 * second,
        scrub: ScrubSettings { interval: surroundings.pick(&[10, 3600]) * second, rate: 1 << 20 },
        bounds,
        limits: Limits { view_entries: surroundings.pick(&[4, 1000]), outbox_bytes: 1 << 24 },
    }
}

/// The identities of nodes that have joined. The simulated transport looks at no certificate.
fn identities(plan: &Plan, surroundings: &Surroundings) -> Vec<Identity> {
    let key = || Bytes::from([&KEY_PREFIX[..], &surroundings.rng().random::<[u8; 32]>()].concat());
    let name = |index: usize| format!("n{index}").parse().unwrap();
    let mut founder = Identity::found_with_key(key(), name(0), "n0".to_owned()).unwrap();
    founder.seal = Seal(surroundings.rng().random());
    let mut all = vec![founder.clone()];
    for index in 1..plan.nodes {
        let key = key();
        let id = PublicKey::of(&key).unwrap().node_id();
        all.push(Identity { id, name: name(index), key, ..founder.clone() });
    }
    if plan.has_restricted {
        all[plan.nodes - 1].authority_key = None;
    }
    all
}

impl World {
    pub fn new(plan: Plan, surroundings: Arc<Surroundings>) -> Self {
        let trace = surroundings.trace.clone();
        let network = Arc::new(Network::new(surroundings.seed(), trace.clone()));
        let settings = some_settings(&plan, &surroundings);
        let machine = |identity| Machine::new(identity, settings, network.clone());
        let machines = Vec::from_iter(identities(&plan, &surroundings).into_iter().map(machine));
        let mut users = Vec::new();
        for (index, machine) in machines.iter().enumerate() {
            let count = match plan.calamity() {
                // A restore would lose what its users alone have written.
                Some(Calamity::Restore) if index == VICTIM => 0,
                Some(Calamity::Clone) if index == VICTIM => 2,
                _ => 1 + surroundings.below(2),
            };
            users.extend((0..count).map(|number| User { machine: index, number }));
            for other in &machines[..index] {
                let latency = Duration::from_millis(surroundings.pick(&[0, 1, 1, 20, 80]));
                network.set_latency(machine.id(), other.id(), latency);
            }
        }
        Self {
            plan,
            surroundings,
            trace,
            network,
            machines,
            users,
            spare_disks: RefCell::default(),
            swaps: Cell::new(0),

            at_work: TaskTracker::new(),
            edits: RefCell::default(),
            saves: RefCell::default(),
            strong_list: RefCell::default(),
            guarded: Default::default(),
            appends: RefCell::default(),
            attempts: RefCell::default(),
            revoked: RefCell::default(),
            last_number: Cell::new(0),
        }
    }

    /// The numbers of the machines that are not retired.
    pub fn in_service(&self) -> Vec<usize> {
        (0..self.machines.len()).filter(|&index| !self.machines[index].is_retired.get()).collect()
    }

    pub fn machine_named(&self, name: &NodeName) -> usize {
        self.machines.iter().position(|machine| machine.name() == name).unwrap()
    }

    /// The node that is running on `machine`.
    pub fn host(&self, machine: usize) -> Arc<Host> {
        self.machines[machine].host().unwrap()
    }

    /// The volume, once the node that is running on `machine` knows of it.
    pub async fn volume(&self, machine: usize) -> Arc<Volume> {
        loop {
            match self.host(machine).volumes.named(&volume_name()).await {
                Ok(volume) => return volume,
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    pub async fn mount(&self, machine: usize, access: Access) -> Mount {
        Mount::new(&self.host(machine), &*self.volume(machine).await, access)
    }

    /// A number that no other call gives.
    pub fn new_number(&self) -> u64 {
        self.last_number.replace(self.last_number.get() + 1) + 1
    }

    /// A version that nobody has written yet, of the file of `old` or of a new one.
    pub fn new_version(&self, old: Option<Version>) -> Version {
        let number = self.new_number();
        Version { number, first: old.map_or(number, |old| old.first) }
    }

    /// The version that a user has read at `path`, if the file exists.
    pub fn identify(&self, path: &str, bytes: Option<Vec<u8>>) -> Option<Version> {
        let version = Version::of(&bytes?);
        self.trace.event(format_args!("{path} has {version:?}"));
        let detail = format_args!("{path} has bytes that nobody has written");
        self.trace.require(version.is_some(), Promise::Integrity, detail);
        version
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

    /// Cuts the machines in `group` off from all others.
    pub fn partition(&self, group: &[usize]) {
        for other in (0..self.machines.len()).filter(|other| !group.contains(other)) {
            group.iter().for_each(|&member| self.cut(member, other));
        }
    }

    /// Cuts the link between two machines, both ways.
    pub fn cut(&self, one: usize, other: usize) {
        self.network.cut(self.machines[one].id(), self.machines[other].id());
        self.network.cut(self.machines[other].id(), self.machines[one].id());
    }

    /// Ends the node on `machine`, as SIGKILL does.
    pub fn kill(&self, machine: usize) {
        let disks = self.machines[machine].disks().copy();
        self.machines[machine].end_process(disks);
        self.edits.borrow_mut().note_exit(machine, false);
        self.guarded.iter().for_each(|it| it.borrow_mut().note_exit(machine));
    }

    /// Ends it as SIGTERM does.
    pub async fn stop(&self, machine: usize) {
        let Some(host) = self.machines[machine].host() else { return };
        let stopped = host.stop().await;
        self.trace.require(stopped.is_ok(), Promise::NoFailure, format_args!("stop: {stopped:?}"));
        self.edits.borrow_mut().note_exit(machine, true);
        self.kill(machine);
    }

    pub fn cut_power(&self, machine: usize) {
        self.kill(machine);
        let disks = self.machines[machine].disks().after_power_cut(&mut *self.surroundings.rng());
        self.machines[machine].end_process(disks);
        self.reassess(|author| author.machine == machine, Assurance::after_power_cut);
        self.guarded.iter().for_each(|it| it.borrow_mut().note_power_cut(machine));
        self.appends.borrow_mut().note_power_cut(machine);
    }
}
