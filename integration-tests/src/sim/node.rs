//! One start of one node, and the loops that its actors would run.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    rc::Rc,
    time::Duration,
};

use pawl_actors::protocol::{
    acknowledgement::{Members, Service},
    client::{Client, Limits},
    freshness::Freshness,
    message::Refusal,
    reconciliation::{Checkpoints, Intake, Reconciler, Turn},
    replica::{Bounds, Command, Outcome, Replica},
    roster::Portion,
    sections::Sections,
    seed::Seed,
    switching::Selector,
};
use pawl_storage::{
    backend::{Durability, MetadataBackend},
    body::Chunks,
    model::{Interest, NodeId, Timestamp, VolumeId},
    replica::{Retention, State},
    table::{ClientTable, Space},
};
use rand::Rng;
use tokio::{
    sync::Notify,
    task::{AbortHandle, spawn_local},
    time::sleep,
};

use super::{
    Bug, Checker, check, faults, workload,
    world::{Machine, World, index_of},
};

pub const VOLUME: VolumeId = VolumeId([7; 8]);
/// What follows the volume in the key of a view's ceiling.
const CEILINGS: [u8; 2] = [Space::Client as u8, ClientTable::Ceilings as u8];

/// Small, so that a checkpoint takes many pages.
const CHECKPOINT_PAGE: usize = 600;

pub struct Node {
    pub world: Rc<World>,
    pub index: usize,
    pub chunks: Chunks,
    pub replica: RefCell<Option<Replica>>,
    pub client: RefCell<Client>,
    pub selector: RefCell<Selector>,
    pub checkpoints: RefCell<Checkpoints>,
    /// Wakes those who wait for the replica to change.
    pub changed: Notify,
    /// When the replica last got something that an entity here may not know of.
    pub revoked: Cell<Duration>,
    pub sections: RefCell<Sections>,
    pub freshness: RefCell<Freshness>,
    pub open: RefCell<Interest>,
    pub is_reshaping: Cell<bool>,
    turn: Turn,
    peers: RefCell<BTreeSet<NodeId>>,
    tasks: RefCell<Vec<AbortHandle>>,
}

impl Node {
    pub fn boot(world: &Rc<World>, index: usize) {
        let machine = &world.machines[index];
        world.log(format_args!("{} boots", machine.name));
        let seed = || Seed::new(world.rng().random());
        let limits = Limits { view_entries: world.view_limit, outbox_bytes: 1 << 20 };
        // As the real backend does on opening: what is about to be relied on must be durable.
        machine.view_disk.fail_after(None);
        machine.view_disk.commit(Default::default(), Durability::Synced).unwrap();
        let (me, views) = ((machine.id, machine.name.clone()), machine.view_disk.snapshot());
        let chunks = Chunks::new(machine.chunk_disk.clone());
        let node = Rc::new(Self {
            world: world.clone(),
            index,
            chunks: chunks.clone(),
            replica: RefCell::new(None),
            client: RefCell::new(
                Client::load(VOLUME, me, (views, &chunks), limits, seed()).unwrap(),
            ),
            selector: RefCell::new(Selector::new(machine.id, 1.3)),
            checkpoints: RefCell::new(Checkpoints::new(seed(), CHECKPOINT_PAGE)),
            changed: Notify::new(),
            revoked: Cell::default(),
            sections: RefCell::new(world.layout.sections.clone()),
            freshness: RefCell::default(),
            open: RefCell::new(Interest::All),
            is_reshaping: Cell::new(false),
            turn: Turn::default(),
            peers: RefCell::default(),
            tasks: RefCell::default(),
        });
        machine.node.replace(Some(node.clone()));
        node.follow_membership();
        node.every(1000, Self::collect);
        node.every(1000, Self::probe);
        node.every(700, Self::collect_views);
        node.every(2000, Self::condense_causes);
        node.every(500, Self::run_errands);
        node.every(200, Self::certify);
        node.every(900, Self::reckon);
        node.every(1500, Self::scrub);
        if world.resolves {
            node.every(500, Self::resolve);
        }
        workload::start(&node);
    }

    pub fn stop(world: &World, index: usize) {
        if let Some(node) = world.machines[index].node.take() {
            node.tasks.take().iter().for_each(AbortHandle::abort);
        }
    }

    pub fn machine(&self) -> &Machine {
        &self.world.machines[self.index]
    }

    pub fn id(&self) -> NodeId {
        self.machine().id
    }

    /// What it holds, as far as it knows.
    pub fn portion(&self) -> Portion {
        self.machine().roster.borrow().of(self.id()).clone()
    }

    pub fn wall_clock(&self) -> Timestamp {
        Timestamp {
            seconds: self.world.now().as_secs() as i64 + self.machine().skew.get(),
            nanos: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        self.world.node(self.index).is_some_and(|node| std::ptr::eq(&*node, self))
    }

    /// Runs `task` until it ends or the node stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        if !self.is_running() {
            return;
        }
        let (world, task) = (self.world.clone(), spawn_local(task));
        let mut tasks = self.tasks.borrow_mut();
        tasks.retain(|task| !task.is_finished());
        tasks.push(task.abort_handle());
        // A panic in a task would otherwise go unnoticed.
        spawn_local(async move {
            if let Err(error) = task.await
                && error.is_panic()
            {
                world.violate(Checker::Sound, "a task panicked".to_owned());
            }
        });
    }

    fn every(self: &Rc<Self>, millis: u64, round: impl AsyncFn(&Rc<Self>) + 'static) {
        let node = self.clone();
        self.spawn(async move {
            loop {
                node.world.pause(millis / 2..millis * 3 / 2).await;
                round(&node).await;
            }
        });
    }

    /// Acts on the replicas that this node knows of, which may now include itself.
    pub fn follow_membership(self: &Rc<Self>) {
        let (world, machine) = (&self.world, self.machine());
        let mut others = machine.roster.borrow().clone();
        self.selector.borrow_mut().set_members(&Vec::from_iter(others.0.keys().copied()));
        self.client.borrow_mut().set_roster(others.clone());
        let Some(portion) = others.0.remove(&machine.id) else { return };
        for &peer in others.0.keys().filter(|&&peer| self.peers.borrow_mut().insert(peer)) {
            self.spawn(self.clone().reconcile(peer));
        }
        if world.has_bug(Bug::CollectEarly) && self.index == 0 {
            others.0.pop_last();
        }
        let has_served = machine.has_served.get() && !world.has_bug(Bug::ServeEmptied);
        let members = Members {
            me: machine.id,
            portion,
            others,
            standing: machine.portion.borrow().0,
            open: self.open.borrow().clone(),
            barred: machine.removed.borrow().clone(),
            users: if world.has_bug(Bug::NoStandIns) { BTreeSet::new() } else { self.users() },
            lost: self.lost_replicas(),
            service: Service {
                has_begun: has_served,
                has_included_me: has_served,
                is_interrupted: !self.lost_replicas().is_empty(),
            },
        };
        if self.replica.borrow().is_some() {
            self.submit(Command::Members(members)).ok();
            return;
        }
        let (disk, seed) = (machine.replica_disk.clone(), Seed::new(world.rng().random()));
        match Replica::open(
            (VOLUME, machine.name.clone()),
            members,
            (disk, self.chunks.clone()),
            Bounds {
                log: world.log_limit,
                history: Retention {
                    age: Duration::MAX,
                    bytes: if world.undoes { u64::MAX } else { 0 },
                },
                group_part: 1,
            },
            seed,
        ) {
            Ok(replica) => {
                check::after_opening(self, &replica.reader().state());
                self.replica.replace(Some(replica));
                self.changed.notify_waiters();
            }
            Err(error) => drop(self.fail(error)),
        }
        machine.is_emptied.set(false);
    }

    /// The nodes that could write through it. In a real cluster every node reaches some replica of each section.
    fn users(&self) -> BTreeSet<NodeId> {
        let (world, removed) = (&self.world, self.machine().removed.borrow());
        let everyone = world.machines.iter().map(|it| it.id).filter(|id| !removed.contains(id));
        everyone.filter(|&id| world.layout.meet(self.index, index_of(id))).collect()
    }

    pub fn state(&self) -> Result<State, Refusal> {
        self.replica
            .borrow()
            .as_ref()
            .map(|replica| replica.reader().state())
            .ok_or(Refusal::NoReplica)
    }

    pub fn submit(&self, command: Command) -> Result<Outcome, Refusal> {
        let mut replica = self.replica.take().ok_or(Refusal::NoReplica)?;
        let (arrivals, outcome) = (
            replica.news().arrivals,
            replica.handle_watched(vec![command], self.wall_clock(), |state| {
                check::before_commit(self, state)
            }),
        );
        if replica.news().arrivals != arrivals {
            self.revoked.set(self.world.now());
        }
        let outcome = outcome.map_err(|error| self.fail(error))?.remove(0);
        if let Some(rejected) = &outcome.rejected {
            self.world.violate(Checker::Sound, format!("an update was rejected: {rejected:?}"));
        }
        check::after_commit(self, &replica.reader().state());
        self.replica.replace(Some(replica));
        self.changed.notify_waiters();
        Ok(outcome)
    }

    /// Changes the client's state, and makes the change durable.
    pub fn change_client<T>(&self, change: impl FnOnce(&mut Client) -> T) -> Result<T, Refusal> {
        let result = change(&mut self.client.borrow_mut());
        let (mut writes, durability) = self.client.borrow_mut().take_writes(Durability::Synced);
        if !self.is_running() {
            return Err(Refusal::NoReplica);
        }
        if !writes.is_empty() {
            if durability == Durability::Buffered {
                self.world.reach("read below the ceiling not synced");
            }
            if self.world.has_bug(Bug::ForgetCeilings) {
                writes.retain(|key, _| key[VOLUME.0.len()..][..2] != CEILINGS);
            }
            let commit = self.machine().view_disk.commit(writes, durability);
            commit.map_err(|error| self.fail(error))?;
        }
        Ok(result)
    }

    /// The only storage error that can happen is an injected one, which takes the machine down.
    pub fn fail(&self, error: pawl_storage::Error) -> Refusal {
        if !matches!(error, pawl_storage::Error::Backend(_)) {
            self.world.violate(Checker::Sound, format!("{}: {error}", self.machine().name));
        }
        self.world.reach("crash in the middle of a commit");
        faults::crash(&self.world, self.index);
        error.into()
    }

    async fn reconcile(self: Rc<Self>, peer: NodeId) {
        let mut reconciler = Reconciler::new(peer, self.turn.clone());
        loop {
            let round = async {
                let shared =
                    self.portion().interest.meet(&self.machine().roster.borrow().of(peer).interest);
                if let Some(request) = reconciler.ask(&self.state()?, shared)? {
                    let (response, _) = self.send(peer, request).await?;
                    if let Some(Intake { bodies, command }) =
                        reconciler.receive(response, &self.state()?.ledger)?
                    {
                        let lease = self.gather(peer, bodies).await?;
                        if matches!(command, Command::Stage { .. }) {
                            self.world.reach("checkpoint page");
                        }
                        if self.submit(command)?.complete {
                            lease.commit();
                        }
                    }
                }
                Ok::<_, Refusal>(reconciler.finish(&self.state()?.ledger))
            };
            let rest = round.await.unwrap_or_else(|_| reconciler.fail());
            sleep(rest.max(Duration::from_millis(1))).await;
        }
    }
}
