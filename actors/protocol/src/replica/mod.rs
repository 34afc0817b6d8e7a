//! Everything that changes a replica. Commands are handled in groups, with one commit for each.

mod command;
mod mending;
mod minting;
mod notice;
mod placeholder_holds;
mod scope;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use pawl_storage::{
    Result,
    backend::MetadataBackend,
    body::Chunks,
    model::{
        Author, Interest, NodeName, Precision, SectionId, Timestamp, Update, VolumeId, Writer,
    },
    replica::{
        Applied, CollectionScope, Collector, Knowledge, PlaceholderHolds, Reader, Retention, State,
        Store,
    },
};

use self::notice::Cause;
pub use self::{
    command::{Command, Outcome},
    notice::ChangeNotice,
};
use crate::{
    acknowledgement::{Members, Revision, acknowledged},
    gc_hold,
    home::Decision,
    membership::ReplicaScope,
    planted::Bug,
    reading::Witness,
    seed::Seed,
    transaction::Certified,
};

/// How many updates one commit moves from the log into the stable vector.
const STABILIZE_STEP: usize = 4096;

/// How much a replica keeps.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// Beyond this many updates, the oldest leave its log whoever lacks them.
    pub log: u64,
    /// How much history the replica keeps, if it has bodies.
    pub history: Retention,
    /// The most objects in one update of a transaction's commit.
    pub group_part: usize,
}

/// One replica of one volume. After an error, drop it and open it again.
pub struct Replica {
    volume: VolumeId,
    node: NodeName,
    store: Store,
    chunks: Chunks,
    collector: Collector,
    /// The writers of this start. The replica's own updates have no author.
    writers: BTreeMap<(Option<Author>, SectionId), Writer>,
    seed: Seed,
    notice: ChangeNotice,
    bounds: Bounds,
    placeholder_holds: PlaceholderHolds,
    /// The sections whose merged directories are known to have one owner each.
    checked_sections: BTreeSet<SectionId>,
    stabilizing: bool,
    /// Whether the commit under way drops a reference to a body.
    freed_bodies: bool,
}

impl Replica {
    /// Opens the replica from what is durable.
    pub fn open(
        (volume, node): (VolumeId, NodeName),
        members: Members,
        (backend, chunks): (Arc<dyn MetadataBackend>, Chunks),
        bounds: Bounds,
        mut seed: Seed,
    ) -> Result<Self> {
        let store = Store::open(volume, backend)?;
        let collector = Collector::new(&store.reader().state())?;
        let placeholder_holds = store.reader().state().placeholder_holds()?;
        let sections = store.reader().knowledge().sections();
        let notice = ChangeNotice::new(Revision(seed.number() as u64), members.clone());
        let mut replica = Self {
            volume,
            node,
            store,
            chunks,
            collector,
            writers: BTreeMap::new(),
            seed,
            notice,
            bounds,
            placeholder_holds,
            checked_sections: sections,
            stabilizing: false,
            freed_bodies: false,
        };
        // A replica that takes writes again has to drain again before it gives anything up.
        let is_open = members.open == Interest::All && !Bug::TrustOldDrain.is_planted();
        let commands = [Command::Members(members)]
            .into_iter()
            .chain(is_open.then_some(Command::Drained(None)));
        replica.handle(commands.collect(), Timestamp::default())?;
        // Leave the sections for the next command to check, since a mend needs the current time.
        replica.checked_sections.clear();
        Ok(replica)
    }

    /// Reads what has been committed.
    pub fn reader(&self) -> &Reader {
        self.store.reader()
    }

    /// The summary of the last commit, for tasks that wait for changes.
    pub fn notice(&self) -> &ChangeNotice {
        &self.notice
    }

    /// Whether another [`Command::Collect`] should follow without delay.
    pub fn has_backlog(&self) -> bool {
        self.stabilizing || self.collector.is_busy()
    }

    /// Handles `commands` in order. New updates are durable before anyone can see them.
    pub fn handle(&mut self, commands: Vec<Command>, time: Timestamp) -> Result<Vec<Outcome>> {
        self.handle_watched(commands, time, |_| ())
    }

    /// Like [`handle`](Self::handle), but calls `watch` while the log still has every new update. An update
    /// that no other member needs leaves the log right afterwards.
    pub fn handle_watched(
        &mut self,
        commands: Vec<Command>,
        time: Timestamp,
        watch: impl FnOnce(&State),
    ) -> Result<Vec<Outcome>> {
        let mut state = self.store.state();
        let committed = self.reader().state();
        let before = self.reader().knowledge();
        let mut outcomes = Vec::with_capacity(commands.len());
        // On a full disk a removal must free room, and not move its file into the history.
        let has_history = self.bounds.history.bytes > 0 && self.reader().room().available > 0;
        for command in commands {
            let is_local = matches!(command, Command::Write(..) | Command::WriteBehind(_));
            let cause = if let Command::Reconcile { report, .. } = &command {
                Cause::Peer(report.from)
            } else {
                Cause::Firsthand
            };
            state.remembers = (has_history && !state.knowledge.bodiless).then_some(time);
            let held = state.knowledge.frontier();
            let firsthand = self.notice.firsthand.clone();
            // Only the replica at which a write enters the volume sets aside excess versions.
            state.contested = (cause == Cause::Firsthand).then(BTreeSet::new);
            state.access_suspects = Some(BTreeSet::new());
            outcomes.push(self.execute(&mut state, command, time)?);
            state.attribute_changes(is_local);
            self.set_aside_versions(&mut state, time)?;
            self.restrict_access(&mut state, time)?;
            state.attribute_changes(false);
            let grown = state.knowledge.frontier().beyond(&held).sections();

            grown.into_iter().for_each(|section| self.notice.note(cause, Some(section)));
            for section in self.notice.firsthand.beyond(&firsthand).beyond(&held).sections() {
                self.notice.note(Cause::Firsthand, Some(section));
            }
        }
        self.advance_times(&mut state, &committed, time)?;
        drop(committed);
        watch(&state);
        self.stabilize(&mut state)?;
        self.store.commit(state)?;
        let after = self.reader().knowledge();
        // This must follow the commit, or a sweep could find the bodies still referred to, and not look again.
        if std::mem::take(&mut self.freed_bodies) || (after.bodiless && after != before) {
            self.chunks.note_garbage();
        }
        if after != before {
            self.announce(&before, &after);
        }
        Ok(outcomes)
    }

    /// Moves updates from the log into the stable vector: those that every member holds, or else the oldest
    /// if the log is too long.
    fn stabilize(&mut self, state: &mut State) -> Result<()> {
        let others = &self.notice.members.others;
        let mut target = acknowledged(&state.knowledge, |section| others.holders(section));
        let mut limit = STABILIZE_STEP;
        let logged = state.knowledge.counts().log;
        if target.is_empty() && logged > self.bounds.log {
            limit = limit.min((logged - self.bounds.log + self.bounds.log / 8) as usize);
            // The log is all that tells a bodiless replica which bodies it alone has.
            let is_with = |keeper| acknowledged(&state.knowledge, |_| [keeper].into_iter());
            target = if state.knowledge.bodiless {
                let keepers = others.0.iter().filter(|(_, scope)| scope.cache.is_none());
                keepers.map(|(&keeper, _)| is_with(keeper)).sum()
            } else {
                state.knowledge.recent().clone()
            };
        }
        self.stabilizing = !target.is_empty() && {
            self.collector.watch_gc_holds(state)?;
            state.stabilize(&target, limit)? || state.knowledge.counts().log > self.bounds.log
        };
        Ok(())
    }

    fn announce(&mut self, before: &Knowledge, after: &Knowledge) {
        let settled = after.heads().beyond(before.stable()).sections();
        let acknowledged =
            after.rows.iter().filter(|(section, rows)| before.rows.get(section) != Some(rows));
        for section in settled.into_iter().chain(acknowledged.map(|(&section, _)| section)) {
            self.notice.note(Cause::Anything, Some(section));
        }
        if after.ready != before.ready {
            self.notice.note(Cause::Anything, None);
        }
        self.notice.revision.0 = self.notice.revision.0.wrapping_add(1);
        self.notice.firsthand = self.notice.firsthand.beyond(after.stable()).meet(after.recent());
    }

    fn execute(&mut self, state: &mut State, command: Command, time: Timestamp) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        let members = self.notice.members.clone();
        let is_local = matches!(command, Command::WriteBehind(_));
        match command {
            Command::Write(entity, draft) if members.serves(draft.section) => {
                let author = Author { node: self.node.clone(), entity };
                outcome.minted = self.mint(state, Some(author), draft, time)?;
                outcome.complete = outcome.minted.is_some();
            }
            Command::Write(..) => {}
            Command::Deliver(updates) | Command::WriteBehind(updates) => {
                // A write for the node's own replica waits for nothing that it only follows.
                let sender = if is_local { Precision::default() } else { Precision::FULL };
                let wanted = members.scope.interest.meet(&members.open);
                outcome = apply_all(state, &updates, &sender, &wanted)?;
                let held = updates.iter().map(Update::vector).filter(|v| state.knowledge.holds(v));
                self.notice.firsthand.join(&held.sum());
            }
            // The replica has begun to keep bodies since these updates were fetched without them.
            Command::Reconcile { bodiless: true, .. } | Command::Stage { bodiless: true, .. }
                if !state.knowledge.bodiless => {}
            Command::Reconcile { updates, report, .. } => {
                let sender = report.precision_for(&updates, &state.knowledge);
                outcome = apply_all(state, &updates, &sender, &members.scope.interest)?;
                report.merge_into(state, &members)?;
                self.replace_own_holds(state, &report, time)?;
            }
            Command::Stage { page, sender, .. } if members.scope.interest.has(page.section()) => {
                state.interrupt_history();
                let section = page.section();
                let held = state.knowledge.frontier();
                self.outside_commit(state, |store| store.stage(page, sender))?;
                if state.knowledge.frontier() != held {
                    self.checked_sections.remove(&section);
                }
            }
            Command::Stage { .. } => {}
            Command::Decide(request) => {
                let (read, write) = *request;
                if let Some((reading, planned)) =
                    write.plan(&read, state, time, self.seed.number())?
                {
                    let minted = match planned {
                        Ok(Some(draft)) => {
                            Ok(self.mint(state, Some(write.author), draft, time)?.map(Box::new))
                        }
                        unchanged => unchanged.map(|_| None),
                    };
                    outcome.complete = matches!(minted, Ok(Some(_)));
                    outcome.decision = Some(Decision { reading, minted });
                }
            }
            Command::Certify(submission, has_bodies)
                if state.knowledge.holds(&submission.1.basis)
                    && members.serves(submission.2.section) =>
            {
                let held = state.knowledge.frontier();
                let part = self.bounds.group_part;
                let writer = self.writer(Some(submission.1.author.clone()), submission.2.section);
                let certified = submission.certify(state, writer, part, time, has_bodies)?;
                self.notice.firsthand.join(&state.knowledge.frontier().beyond(&held));
                outcome.complete = matches!(certified, Some(Certified::Committed(_)));
                outcome.certified = certified;
            }
            Command::Certify(..) => {}
            Command::Expire(retention) => {
                state.expire(retention, time)?;
                self.freed_bodies = true;
            }
            Command::Barrier(sections) => {
                for section in sections.into_iter().filter(|&it| members.scope.interest.has(it)) {
                    self.mint_own(state, state.rename_hidden_by_sections(section)?, time)?;
                    let draft = minting::own_draft(state, section, BTreeMap::new());
                    if let Some(update) = self.mint(state, None, draft, time)? {
                        outcome.barrier.join(&update.vector());
                    }
                }
            }
            Command::Condense(Witness { settled, heads, causes, lamport, .. }) => {
                state.knowledge.condense_causes(&settled, &heads.joined(&causes), lamport);
            }
            Command::WriteOff(loss) => {
                let causes = loss.written_off(state.knowledge.causes());
                state.knowledge.write_off_causes(&causes);
                if loss.is_sourceless
                    && members.scope == ReplicaScope::FULL
                    && members.service.is_interrupted
                {
                    state.knowledge.ready = Interest::All;
                }
            }
            Command::Hold(section, name) => {
                let changes = gc_hold::register(state, section, name, self.seed.number())?;
                self.mint_own(state, changes, time)?;
                outcome.complete = members.serves(section);
            }
            Command::Release(name) => {
                self.mint_own(state, gc_hold::release(state, &name)?, time)?
            }
            Command::Drained(scope) => {
                state.knowledge.drained = scope.map(|scope| (scope.interest, scope.cache.is_some()))
            }
            Command::Members(members) => self.adopt(state, members)?,
            Command::BeginEmpty => {
                state.knowledge.ready = members.scope.interest.clone();
                state.knowledge.has_caught_up = true;
            }
            Command::Collect => {
                self.replace_holds_of_removed(state, time)?;
                let retired = state.knowledge.counts().retired;
                let duties = duties(&state.knowledge, &members);
                let mut changes = self.collector.step(state, &duties)?;
                changes.append(&mut gc_hold::release_all(state, &members.barred, &duties.purges)?);
                for section in state.knowledge.sections() {
                    changes.append(&mut state.rename_hidden_by_sections(section)?);
                }
                self.freed_bodies |= state.knowledge.counts().retired < retired;
                let holds = |peer, section| members.shared_with(peer).has(section);
                self.freed_bodies |= self.store.discard_needless_checkpoint(holds)?;
                self.mint_own(state, changes, time)?;
            }
        }
        Ok(outcome)
    }

    /// Does `work`, which takes commits of its own and can drop rows that refer to bodies.
    fn outside_commit(
        &mut self,
        state: &mut State,
        work: impl FnOnce(&mut Store) -> Result<()>,
    ) -> Result<()> {
        self.store.commit(state.clone())?;
        work(&mut self.store)?;
        *state = self.store.state();
        self.collector = Collector::new(state)?;
        self.freed_bodies = true;
        Ok(())
    }
}

/// Decides in which sections this replica collects and purges. The member with the lowest id purges for all.
/// Collection needs every member's acknowledgement anyway, so waiting for that member costs nothing.
fn duties(
    knowledge: &Knowledge,
    members @ Members { me, others, .. }: &Members,
) -> CollectionScope {
    let mut collects = knowledge.sections();
    collects.retain(|&section| {
        others.holders(section).all(|member| knowledge.row(section, member).is_some())
    });
    let purges = collects.iter().copied().filter(|&section| {
        members.serves(section) && others.holders(section).all(|other| *me < other)
    });
    CollectionScope { purges: purges.collect(), collects }
}

/// Applies each update that is in a `wanted` section and can be applied.
fn apply_all(
    state: &mut State,
    updates: &[Update],
    sender: &Precision,
    wanted: &Interest,
) -> Result<Outcome> {
    let mut outcome = Outcome { complete: true, ..Outcome::default() };
    for update in updates {
        let applied = if wanted.has(update.section) {
            state.apply(update, sender)?
        } else {
            Applied::TooEarly
        };
        outcome.complete &= applied == Applied::Now;
        if matches!(applied, Applied::Forked | Applied::Malformed) {
            outcome.rejected = Some((update.origin.clone(), applied));
        }
    }
    Ok(outcome)
}
