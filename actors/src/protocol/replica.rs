//! Everything that changes a replica. Commands are handled in groups, with one commit for each.

use std::{collections::BTreeMap, sync::Arc};

use pawl_storage::{
    Error, Result,
    backend::MetadataBackend,
    body::Chunks,
    model::{
        Author, Change, Draft, EntityName, Name, NodeId, NodeName, ObjectId, Origin, Timestamp,
        Update, Vector, VolumeId, Writer,
    },
    replica::{Applied, CheckpointPage, Collector, Reader, State, Store},
};

use super::{
    acknowledgement::{self, Members, Report},
    client::MAX_ENTITIES,
    horizon,
    reconciliation::Revision,
    seed::Seed,
};

/// How many updates one commit moves from the log into the stable vector.
const STABILIZE_STEP: usize = 4096;

/// A change to a replica. Every body that it refers to must already be durable.
#[derive(Debug)]
pub enum Command {
    /// Mint and apply a write of a local entity.
    Write(EntityName, Draft),
    /// Apply updates from an outbox.
    Deliver(Vec<Update>),
    /// The same, for writes that this node's mount has posted, and so knows of.
    Post(Vec<Update>),
    /// Apply a peer's updates, then merge its matrix.
    Reconcile {
        /// The updates.
        updates: Vec<Update>,
        /// The matrix.
        report: Report,
    },
    /// Take a page of a peer's checkpoint.
    Stage(CheckpointPage),
    /// Mint an empty update that depends on everything here.
    Barrier,
    /// Register a client's horizon.
    Hold(Name),
    /// Release a client's horizon.
    Release(Name),
    /// Learn the volume's members.
    Members(Members),
    /// Take a step of collection.
    Collect,
}

impl Command {
    /// Whether it brings another replica's [`Barrier`](Self::Barrier).
    pub fn has_barrier(&self) -> bool {
        matches!(self, Self::Reconcile { updates, .. } if updates.iter().any(|it| it.changes.is_empty()))
    }
}

/// What a [`Command`] came to.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The update it minted. A write mints none if the replica lacks what it depends on.
    pub minted: Option<Update>,
    /// An update it brought that can never apply, and why.
    pub rejected: Option<(Origin, Applied)>,
    /// Whether it applied every update that it brought or wrote, and so uses all their bodies.
    pub complete: bool,
}

/// What those who wait for a replica need to know of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct News {
    /// The revision of its report.
    pub revision: Revision,
    /// The updates that entered the volume here, less the stable ones.
    pub firsthand: Vector,
    /// Counts the commands that brought updates from elsewhere.
    pub arrivals: u64,
    /// The volume's members.
    pub members: Members,
    /// The last revision that brought first-hand updates, and the last that brought each peer's.
    causes: BTreeMap<Option<NodeId>, Revision>,
}

impl News {
    /// Whether `peer`, which has heard of a revision, should hear of this one at once: because
    /// there are updates that only this replica can give it, or it awaits the acknowledgement of
    /// its own. Other news only repeats theirs, or serves collection, and can wait for company.
    pub fn is_urgent(&self, peer: NodeId, heard: Revision) -> bool {
        let age = |revision: &Revision| self.revision.0.wrapping_sub(revision.0);
        let mut causes = [None, Some(peer)].into_iter().filter_map(|cause| self.causes.get(&cause));
        causes.any(|revision| age(revision) < age(&heard))
    }

    fn note_cause(&mut self, peer: Option<NodeId>) {
        self.causes.insert(peer, Revision(self.revision.0.wrapping_add(1)));
    }
}

/// One replica of one volume. After an error, drop it and open it again.
pub struct Replica {
    node: NodeName,
    store: Store,
    chunks: Chunks,
    collector: Collector,
    /// The writers of this start. The replica's own updates have no entity.
    writers: BTreeMap<Option<EntityName>, Writer>,
    seed: Seed,
    news: News,
    stabilizing: bool,
    /// Whether the commit under way drops a reference to a body.
    freed_bodies: bool,
}

impl Replica {
    /// Opens the replica from what is durable.
    pub fn open(
        volume: VolumeId,
        node: NodeName,
        members: Members,
        backend: Arc<dyn MetadataBackend>,
        chunks: Chunks,
        mut seed: Seed,
    ) -> Result<Self> {
        let store = Store::open(volume, backend)?;
        let collector = Collector::new(&store.reader().state())?;
        let revision = Revision(seed.number() as u64);
        let news = News {
            revision,
            firsthand: Vector::default(),
            arrivals: 0,
            members: members.clone(),
            causes: BTreeMap::new(),
        };
        let writers = BTreeMap::new();
        let mut replica = Self {
            node,
            store,
            chunks,
            collector,
            writers,
            seed,
            news,
            stabilizing: false,
            freed_bodies: false,
        };
        replica.handle(vec![Command::Members(members)], Timestamp::default())?;
        Ok(replica)
    }

    /// Reads what has been committed.
    pub fn reader(&self) -> &Reader {
        self.store.reader()
    }

    /// What has been committed.
    pub fn news(&self) -> &News {
        &self.news
    }

    /// Whether another [`Command::Collect`] should follow without delay.
    pub fn has_backlog(&self) -> bool {
        self.stabilizing || self.collector.is_busy()
    }

    /// Handles `commands` in order. New updates are durable before anyone can see them.
    pub fn handle(&mut self, commands: Vec<Command>, time: Timestamp) -> Result<Vec<Outcome>> {
        let mut state = self.reader().state();
        let before = state.ledger.clone();
        let mut outcomes = Vec::with_capacity(commands.len());
        for command in commands {
            let is_foreign = matches!(
                command,
                Command::Deliver(_) | Command::Reconcile { .. } | Command::Stage(_)
            );
            let source = if let Command::Reconcile { report, .. } = &command {
                Some(report.from)
            } else {
                None
            };
            let held = state.ledger.frontier();
            outcomes.push(self.execute(&mut state, command, time)?);
            if held != state.ledger.frontier() {
                self.news.arrivals += u64::from(is_foreign);
                self.news.note_cause(source);
            }
        }

        let acknowledged = acknowledgement::acknowledged(&state.ledger, &self.news.members);
        self.stabilizing = !acknowledged.is_empty() && {
            self.collector.watch_horizons(&state)?;
            state.stabilize(&acknowledged, STABILIZE_STEP)?
        };

        let after = state.ledger.clone();
        self.store.commit(state)?;
        // Only now, or a sweep could find the bodies still referred to, and not look again.
        if std::mem::take(&mut self.freed_bodies) {
            self.chunks.note_garbage();
        }
        if after != before {
            self.news.revision.0 = self.news.revision.0.wrapping_add(1);
            self.news.firsthand = self.news.firsthand.beyond(after.stable());
        }
        Ok(outcomes)
    }

    fn execute(&mut self, state: &mut State, command: Command, time: Timestamp) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        match command {
            Command::Write(entity, draft) => {
                outcome.minted = self.mint(state, Some(entity), draft, time)?;
                outcome.complete = outcome.minted.is_some();
            }
            Command::Deliver(updates) | Command::Post(updates) => {
                outcome = apply_all(state, &updates)?;
                let held = updates.iter().map(Update::vector).filter(|v| state.ledger.holds(v));
                self.news.firsthand.join(&held.sum());
            }
            Command::Reconcile { updates, report } => {
                outcome = apply_all(state, &updates)?;
                report.merge_into(state, &self.news.members)?;
            }
            Command::Stage(page) => {
                self.store.commit(state.clone())?;
                self.store.stage(page)?;
                *state = self.reader().state();
                self.collector = Collector::new(state)?;
                // A merge drops the staged rows, and not all of their bodies are wanted here.
                self.freed_bodies = true;
            }
            Command::Barrier => {
                let draft = own_draft(state, BTreeMap::new());
                outcome.minted = self.mint(state, None, draft, time)?;
            }
            Command::Hold(name) => {
                let changes = horizon::register(state, name, self.seed.number())?;
                self.mint_own(state, changes, time)?;
            }
            Command::Release(name) => {
                self.mint_own(state, horizon::release(state, &name)?, time)?
            }
            Command::Members(members) => {
                state.ledger.ready |= members.founder;
                state.ledger.rows.retain(|member, _| members.others.contains(member));
                self.news.members = members;
            }
            Command::Collect => {
                // One member purges for all. Nothing is stable without it, so nobody waits longer.
                let Members { me, others, .. } = &self.news.members;
                let retired = state.ledger.counts().retired;
                let changes = self.collector.step(state, others.iter().all(|other| me < other))?;
                self.freed_bodies |= state.ledger.counts().retired < retired;
                self.freed_bodies |= self.store.discard_overtaken_checkpoint()?;
                self.mint_own(state, changes, time)?;
            }
        }
        Ok(outcome)
    }

    fn mint_own(
        &mut self,
        state: &mut State,
        changes: BTreeMap<ObjectId, Change>,
        time: Timestamp,
    ) -> Result<()> {
        if !changes.is_empty() {
            self.mint(state, None, own_draft(state, changes), time)?;
        }
        Ok(())
    }

    fn mint(
        &mut self,
        state: &mut State,
        entity: Option<EntityName>,
        draft: Draft,
        time: Timestamp,
    ) -> Result<Option<Update>> {
        if !state.ledger.holds(&draft.depends) {
            return Ok(None);
        }
        // Entities come and go. One that is still there gets a new writer, as after a restart.
        if self.writers.len() > MAX_ENTITIES && !self.writers.contains_key(&entity) {
            self.writers.clear();
        }
        let writer = self.writers.entry(entity).or_insert_with_key(|entity| {
            let entity = entity.clone().unwrap_or_else(EntityName::machine);
            Writer::new(self.seed.writer(), Author { node: self.node.clone(), entity })
        });
        let update = writer.mint(draft, time);
        if state.apply(&update)? != Applied::Now {
            return Err(Error::Inconsistent("another machine has minted this writer's next dot"));
        }
        self.news.firsthand.join(&update.vector());
        Ok(Some(update))
    }
}

fn own_draft(state: &State, changes: BTreeMap<ObjectId, Change>) -> Draft {
    Draft { changes, depends: state.ledger.frontier(), lamport: state.ledger.lamport() }
}

/// Applies those of `updates` that can be.
fn apply_all(state: &mut State, updates: &[Update]) -> Result<Outcome> {
    let mut outcome = Outcome { complete: true, ..Outcome::default() };
    for update in updates {
        let applied = state.apply(update)?;
        outcome.complete &= applied == Applied::Now;
        if matches!(applied, Applied::Forked | Applied::Malformed) {
            outcome.rejected = Some((update.origin.clone(), applied));
        }
    }
    Ok(outcome)
}
