//! The state of a run, and its three acts: trouble, healing, judgement.

use std::{
    cell::{Cell, RefCell, RefMut},
    collections::{BTreeMap, BTreeSet},
    fmt::{Arguments, Write},
    ops::Range,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use pawl_actors::protocol::{
    acknowledgement::Standing,
    home::Home,
    roster::{Portion, Roster},
};
use pawl_storage::{
    model::{ChunkHash, NodeId, NodeName, SectionId, Vector},
    replica::Ledger,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::{Instant, sleep};

use super::{
    Bug, Checker, Options, Reached, Summary, catalog, check,
    disk::{ChunkDisk, MetadataDisk},
    faults,
    history::History,
    layout::{Layout, SECTIONS},
    network::Weather,
    node::Node,
    outage, stranding, undo, visitor, workload,
};

/// How long users work while faults strike.
pub const TROUBLE: Duration = Duration::from_secs(12);
/// How long a healed cluster gets to come to rest.
const HEALING: Duration = Duration::from_secs(90);

/// The one way in which a run destroys data. Two of them together could destroy every copy.
#[derive(Clone, Copy, PartialEq)]
pub enum Calamity {
    /// Replicas are restored from backups, or change what they hold.
    Regression,
    /// A node is destroyed, and removed.
    Destruction,
    /// One replica's chunks rot.
    Rot,
    /// Replicas find their metadata damaged.
    Damage,
}

/// What outlives a node's crash.
pub struct Machine {
    pub id: NodeId,
    pub name: NodeName,
    pub replica_disk: Arc<MetadataDisk>,
    pub view_disk: Arc<MetadataDisk>,
    pub chunk_disk: Arc<ChunkDisk>,
    /// What it holds, once it is a replica.
    pub portion: RefCell<(Standing, Portion)>,
    /// What it has heard of the replicas, which are always the first machines, and of the home.
    pub roster: RefCell<Roster>,
    pub home: RefCell<Home>,
    /// Seconds by which its wall clock is wrong.
    pub skew: Cell<i64>,
    /// What its replica last showed.
    pub ledger: RefCell<Ledger>,
    /// Whether the catalog says that its replica has served.
    pub has_served: Cell<bool>,
    /// Whether its replica has lost everything, and has not been opened since.
    pub is_emptied: Cell<bool>,
    /// Each time that its replica was emptied, reshaped or restored from a backup.
    pub setbacks: RefCell<Vec<Setback>>,
    /// What its settled user may have seen, here or at another replica.
    pub seen: RefCell<Vector>,
    /// The chunks that have rotted on it. They may have been repaired since.
    pub rotted: RefCell<Vec<ChunkHash>>,
    pub is_destroyed: Cell<bool>,
    /// The nodes that it knows to have been removed.
    pub removed: RefCell<BTreeSet<NodeId>>,
    /// Until then it answers nobody.
    pub stalled_until: Cell<Duration>,
    pub node: RefCell<Option<Rc<Node>>>,
}

/// A replica's going back to less than it had.
pub struct Setback {
    pub time: Duration,
    /// What it had held.
    pub lost: Vector,
}

impl Machine {
    /// Notes that its replica goes back from what it last showed.
    pub fn set_back(&self, time: Duration) {
        let ledger = self.ledger.take();
        let lost = ledger.stable().joined(ledger.recent());
        self.seen.borrow_mut().join(&lost);
        self.setbacks.borrow_mut().push(Setback { time, lost });
    }

    /// All that its replica has held before the setbacks from `time` on.
    pub fn lost_since(&self, time: Duration) -> Vector {
        self.setbacks.borrow().iter().filter(|it| it.time >= time).map(|it| &it.lost).sum()
    }
}

pub struct World {
    pub options: Options,
    pub machines: Vec<Machine>,
    pub founders: usize,
    /// How many replicas there are now.
    pub replicas: Cell<usize>,
    pub layout: Layout,
    /// Whether someone has tried to declare each late section.
    pub has_declared: [Cell<bool>; 2],
    pub log_limit: u64,
    pub view_limit: usize,
    /// Whether users are mostly content with what they recall.
    pub recalls: bool,
    /// Who works on each node, besides its machine and a roamer.
    pub third_entity: &'static str,
    pub calamity: Calamity,
    /// Whether those who run transactions make ordinary writes too.
    pub mixes: bool,
    /// Whether replicas keep a history, and whether they have stopped expiring it.
    pub undoes: bool,
    pub remembers: Cell<bool>,
    /// Whether a user goes from node to node with a token.
    pub has_visitor: bool,
    /// Whether the troubles end with each founder crashing straight after some reads.
    pub has_outage: bool,
    /// Whether they end with a client's outbox left behind by a destroyed replica.
    pub has_stranding: bool,
    /// Whether nodes merge the conflicts of the plain files.
    pub resolves: bool,
    /// The last message of each kind and about each size.
    pub samples: RefCell<BTreeMap<(bool, u8, u32), Bytes>>,
    pub weather: RefCell<Weather>,
    pub history: RefCell<History>,
    /// Whether users still work and faults still strike.
    pub troubled: Cell<bool>,
    rng: RefCell<ChaCha8Rng>,
    start: Instant,
    digest: RefCell<blake3::Hasher>,
    reached: RefCell<Reached>,
    violation: RefCell<Option<(Checker, String)>>,
}

pub async fn simulate(seed: u64, options: Options) -> Result<Summary, (Checker, String)> {
    let world = Rc::new(World::new(seed, options));
    let everyone = || 0..world.machines.len();
    everyone().for_each(|index| Node::boot(&world, index));
    tokio::join!(biased; faults::strike(&world), visitor::travel(&world));
    outage::interrupt_reads(&world).await;

    world.troubled.set(false);
    stranding::strand_an_outbox(&world).await;
    faults::heal(&world);
    world.settle().await;
    undo::look_back(&world).await;
    workload::last_rites(&world).await;
    world.settle().await;
    check::at_rest(&world);
    catalog::administer(&world);

    // A node refers to the world, so each must be stopped for any of it to be freed.
    everyone().for_each(|index| Node::stop(&world, index));
    let summary = Summary {
        digest: world.digest.borrow().finalize(),
        reached: world.reached.take(),
        samples: world
            .samples
            .take()
            .into_iter()
            .map(|((is_request, ..), bytes)| (is_request, bytes))
            .collect(),
    };
    world.violation.take().map_or(Ok(summary), Err)
}

impl World {
    pub fn new(seed: u64, options: Options) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (founders, others) = (rng.random_range(2..=4), rng.random_range(1..=2));
        let entities = [
            workload::ROAMING,
            workload::ROAMING,
            workload::SHARED,
            workload::FIXING,
            workload::STRONG,
            workload::BANKER,
        ];
        let third_entity = entities[rng.random_range(0..entities.len())];
        // Those of a shared view's entries that are of a section with no holder in reach could never be collected.
        let calamity = match rng.random_range(0..10) {
            0..3 if [workload::ROAMING, workload::FIXING].contains(&third_entity) => {
                Calamity::Destruction
            }
            3 => Calamity::Rot,
            4 if ![workload::STRONG, workload::BANKER].contains(&third_entity) => Calamity::Damage,
            _ => Calamity::Regression,
        };
        let mut layout = Layout::draw(
            &mut rng,
            founders,
            [workload::SHARED, workload::BANKER].contains(&third_entity)
                || calamity != Calamity::Regression,
        );
        layout
            .portions
            .iter_mut()
            .filter(|_| [Calamity::Destruction, Calamity::Rot].contains(&calamity))
            .for_each(|portion| portion.cache = None);
        let id = |index: usize| NodeId([index as u8; 8]);
        let roster = Roster(
            (0..founders).map(|index| (id(index), layout.portions[index].clone())).collect(),
        );
        let machine = |index: usize| Machine {
            id: id(index),
            name: char::from(b'a' + index as u8).to_string().parse().unwrap(),
            replica_disk: Arc::default(),
            view_disk: Arc::default(),
            chunk_disk: Arc::default(),
            portion: RefCell::new((
                if index < founders { Standing::Founder } else { Standing::Added },
                layout.portions.get(index).cloned().unwrap_or(Portion::NONE),
            )),
            roster: RefCell::new(roster.clone()),
            home: RefCell::new(Home::first(id(0))),
            skew: Cell::new(0),
            ledger: RefCell::default(),
            has_served: Cell::new(false),
            is_emptied: Cell::new(false),
            setbacks: RefCell::default(),
            seen: RefCell::default(),
            rotted: RefCell::default(),
            is_destroyed: Cell::new(false),
            removed: RefCell::default(),
            stalled_until: Cell::default(),
            node: RefCell::new(None),
        };
        let machines = Vec::from_iter((0..founders + others).map(machine));
        for machine in &machines {
            match options.bug {
                Some(Bug::AcknowledgeBeforeDurable) => machine.replica_disk.lie_about_syncs(),
                Some(Bug::ForgetfulViews) => machine.view_disk.lie_about_syncs(),
                Some(Bug::TearCommits) if machine.id == machines[0].id => {
                    machine.replica_disk.tear_commits()
                }
                _ => {}
            }
        }
        Self {
            options,
            machines,
            founders,
            replicas: Cell::new(founders),
            view_limit: if rng.random_bool(0.2) { rng.random_range(1..6) } else { 1000 },
            recalls: rng.random_bool(0.3),
            third_entity,
            calamity,
            mixes: third_entity == workload::BANKER && rng.random_bool(0.4),
            undoes: rng.random_bool(0.15),
            remembers: Cell::new(false),
            has_visitor: rng.random_bool(0.25),
            has_outage: seed % 8 == 3,
            has_stranding: seed.is_multiple_of(4)
                && calamity == Calamity::Destruction
                && layout.portions[1].keeps(SectionId::ROOT),
            resolves: rng.random_bool(0.2),
            samples: RefCell::default(),
            layout,
            has_declared: Default::default(),
            log_limit: if rng.random_bool(0.2) { rng.random_range(8..40) } else { u64::MAX },
            weather: RefCell::new(Weather::draw(&mut rng)),
            history: RefCell::default(),
            troubled: Cell::new(true),
            rng: RefCell::new(rng),
            start: Instant::now(),
            digest: RefCell::default(),
            reached: RefCell::default(),
            violation: RefCell::default(),
        }
    }

    pub async fn settle(&self) {
        let limit = self.now() + HEALING;
        while check::bounded::leftover(self).is_some() && self.now() < limit && !self.has_failed() {
            sleep(Duration::from_secs(1)).await;
        }
    }

    pub fn now(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn rng(&self) -> RefMut<'_, ChaCha8Rng> {
        self.rng.borrow_mut()
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.rng().random_bool(probability)
    }

    pub fn below(&self, bound: usize) -> usize {
        self.rng().random_range(0..bound)
    }

    pub async fn pause(&self, millis: Range<u64>) {
        let millis = self.rng().random_range(millis);
        sleep(Duration::from_millis(millis)).await;
    }

    pub fn has_bug(&self, bug: Bug) -> bool {
        self.options.bug == Some(bug)
    }

    pub fn node(&self, index: usize) -> Option<Rc<Node>> {
        self.machines[index].node.borrow().clone()
    }

    pub fn sections(&self) -> impl Iterator<Item = SectionId> + use<> {
        SECTIONS.into_iter().take(if self.layout.is_sectioned() { SECTIONS.len() } else { 1 })
    }

    /// Whether its users count on the home.
    pub fn needs_home(&self) -> bool {
        [workload::STRONG, workload::BANKER].contains(&self.third_entity)
    }

    /// Which replica holds what, now.
    pub fn roster(&self) -> Roster {
        Roster(
            self.machines[..self.replicas.get()]
                .iter()
                .filter(|it| !it.is_destroyed.get())
                .map(|it| (it.id, it.portion.borrow().1.clone()))
                .collect(),
        )
    }

    /// The nodes that have been removed.
    pub fn removed(&self) -> BTreeSet<NodeId> {
        self.machines.iter().filter(|it| it.is_destroyed.get()).map(|it| it.id).collect()
    }

    pub fn sample(&self, is_request: bool, message: &Bytes) {
        self.samples
            .borrow_mut()
            .insert((is_request, message[1], message.len().ilog2().min(13)), message.clone());
    }

    pub fn log(&self, event: Arguments<'_>) {
        let mut line = String::new();
        write!(line, "{:>8.3} {event}", self.now().as_secs_f64()).unwrap();
        self.digest.borrow_mut().update(line.as_bytes());
        if self.options.trace {
            println!("{line}");
        }
    }

    /// Prints what is too dear to work out in every run.
    pub fn trace(&self, detail: impl FnOnce() -> String) {
        if self.options.trace {
            println!("{:>8.3}   {}", self.now().as_secs_f64(), detail());
        }
    }

    pub fn reach(&self, path: &'static str) {
        *self.reached.borrow_mut().entry(path).or_default() += 1;
    }

    /// Notes a broken promise. Only the first counts, since the rest may follow from it.
    pub fn violate(&self, checker: Checker, detail: String) {
        if !self.has_failed() {
            self.log(format_args!("VIOLATION {checker:?}: {detail}"));
            self.violation.replace(Some((checker, detail)));
        }
    }

    pub fn has_failed(&self) -> bool {
        self.violation.borrow().is_some()
    }
}

/// The index of the machine with this id.
pub fn index_of(id: NodeId) -> usize {
    id.0[0].into()
}
