//! Everything that changes a replica. Commands are handled in groups, with one commit for each.

mod command;
mod mending;
mod minting;
mod news;
mod portion;
mod stand_ins;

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
    replica::{Applied, Collector, Duties, Ledger, Reader, Retention, StandIns, State, Store},
};

use self::news::Cause;
pub use self::{
    command::{Command, Outcome},
    news::News,
};
use super::{reading::Witness, roster::Portion, transaction::Certified};
use crate::protocol::{
    acknowledgement::{Members, acknowledged},
    home::Decision,
    horizon,
    reconciliation::Revision,
    seed::Seed,
};

/// How many updates one commit moves from the log into the stable vector.
const STABILIZE_STEP: usize = 4096;

/// How much a replica keeps.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// Beyond this many updates, the oldest leave its log whoever lacks them.
    pub log: u64,
    /// Its history, if it has bodies.
    pub history: Retention,
    /// The objects in one update of a commit.
    pub group_part: usize,
}

/// One replica of one volume. After an error, drop it and open it again.
pub struct Replica {
    node: NodeName,
    store: Store,
    chunks: Chunks,
    collector: Collector,
    /// The writers of this start. The replica's own updates have no author.
    writers: BTreeMap<(Option<Author>, SectionId), Writer>,
    seed: Seed,
    news: News,
    bounds: Bounds,
    stand_ins: StandIns,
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
        let stand_ins = store.reader().state().stand_ins()?;
        let sections = store.reader().ledger().sections();
        let (news, writers) =
            (News::new(Revision(seed.number() as u64), members.clone()), BTreeMap::new());
        let mut replica = Self {
            node,
            store,
            chunks,
            collector,
            writers,
            seed,
            news,
            bounds,
            stand_ins,
            checked_sections: sections,
            stabilizing: false,
            freed_bodies: false,
        };
        replica.handle(vec![Command::Members(members)], Timestamp::default())?;
        // The next command looks at them, since a mend needs the time.
        replica.checked_sections.clear();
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
        self.handle_watched(commands, time, |_| ())
    }

    /// The same, with a look at the result while the log has all that is new. What no other member needs leaves it at once.
    pub fn handle_watched(
        &mut self,
        commands: Vec<Command>,
        time: Timestamp,
        watch: impl FnOnce(&State),
    ) -> Result<Vec<Outcome>> {
        let (mut state, before) = (self.reader().state(), self.reader().ledger());
        let mut outcomes = Vec::with_capacity(commands.len());
        // On a full disk a removal must free room, and not move its file into the history.
        let has_history = self.bounds.history.bytes > 0 && self.reader().room().available > 0;
        for command in commands {
            let is_foreign = matches!(
                command,
                Command::Deliver(_)
                    | Command::Certify(..)
                    | Command::Decide(_)
                    | Command::Reconcile { .. }
                    | Command::Stage { .. }
            );
            let cause = if let Command::Reconcile { report, .. } = &command {
                Cause::Peer(report.from)
            } else {
                Cause::Firsthand
            };
            state.remembers = (has_history && !state.ledger.bodiless).then_some(time);
            let (held, firsthand) = (state.ledger.frontier(), self.news.firsthand.clone());
            // The replica that a write enters at sets aside what it leaves too many.
            state.contested = (cause == Cause::Firsthand).then(BTreeSet::new);
            state.access_suspects = Some(BTreeSet::new());
            outcomes.push(self.execute(&mut state, command, time)?);
            self.set_aside_versions(&mut state, time)?;
            self.restrict_access(&mut state, time)?;
            let grown = state.ledger.frontier().beyond(&held).sections();
            self.news.arrivals += u64::from(is_foreign && !grown.is_empty());
            grown.into_iter().for_each(|section| self.news.note(cause, Some(section)));
            for section in self.news.firsthand.beyond(&firsthand).beyond(&held).sections() {
                self.news.note(Cause::Firsthand, Some(section));
            }
        }
        watch(&state);
        self.stabilize(&mut state)?;
        self.store.commit(state)?;
        let after = self.reader().ledger();
        // Only now, or a sweep could find the bodies still referred to, and not look again.
        if std::mem::take(&mut self.freed_bodies) || (after.bodiless && after != before) {
            self.chunks.note_garbage();
        }
        if after != before {
            self.announce(&before, &after);
        }
        Ok(outcomes)
    }

    /// Moves from the log into the stable vector what every member holds, and then what there is no room for.
    fn stabilize(&mut self, state: &mut State) -> Result<()> {
        let others = &self.news.members.others;
        let mut target = acknowledged(&state.ledger, |section| others.holders(section));
        let mut limit = STABILIZE_STEP;
        if target.is_empty() && state.ledger.counts().log > self.bounds.log {
            limit = limit
                .min((state.ledger.counts().log - self.bounds.log + self.bounds.log / 8) as usize);
            // The log is all that tells a bodiless replica which bodies it alone has.
            let is_with = |keeper| acknowledged(&state.ledger, |_| [keeper].into_iter());
            target = match state.ledger.bodiless {
                true => others
                    .0
                    .iter()
                    .filter(|(_, it)| it.cache.is_none())
                    .map(|(&keeper, _)| is_with(keeper))
                    .sum(),
                false => state.ledger.recent().clone(),
            };
        }
        self.stabilizing = !target.is_empty() && {
            self.collector.watch_horizons(state)?;
            state.stabilize(&target, limit)? || state.ledger.counts().log > self.bounds.log
        };
        Ok(())
    }

    fn announce(&mut self, before: &Ledger, after: &Ledger) {
        let settled = after.heads().beyond(before.stable()).sections();
        let acknowledged =
            after.rows.iter().filter(|(section, rows)| before.rows.get(section) != Some(rows));
        for section in settled.into_iter().chain(acknowledged.map(|(&section, _)| section)) {
            self.news.note(Cause::Anything, Some(section));
        }
        if after.ready != before.ready {
            self.news.note(Cause::Anything, None);
        }
        self.news.revision.0 = self.news.revision.0.wrapping_add(1);
        self.news.firsthand = self.news.firsthand.beyond(after.stable()).meet(after.recent());
    }

    fn execute(&mut self, state: &mut State, command: Command, time: Timestamp) -> Result<Outcome> {
        let (mut outcome, members) = (Outcome::default(), self.news.members.clone());
        let is_local = matches!(command, Command::Post(_));
        match command {
            Command::Write(entity, draft) if members.serves(draft.section) => {
                outcome.minted = self.mint(
                    state,
                    Some(Author { node: self.node.clone(), entity }),
                    draft,
                    time,
                )?;
                outcome.complete = outcome.minted.is_some();
            }
            Command::Write(..) => {}
            Command::Deliver(updates) | Command::Post(updates) => {
                // A write for the node's own replica waits for nothing that it only follows.
                let sender = if is_local { Precision::default() } else { Precision::FULL };
                outcome = apply_all(
                    state,
                    &updates,
                    &sender,
                    &members.portion.interest.meet(&members.open),
                )?;
                let held = updates.iter().map(Update::vector).filter(|v| state.ledger.holds(v));
                self.news.firsthand.join(&held.sum());
            }
            // It has come to keep bodies since these were fetched.
            Command::Reconcile { bodiless: true, .. } | Command::Stage { bodiless: true, .. }
                if !state.ledger.bodiless => {}
            Command::Reconcile { updates, report, .. } => {
                let sender = report.precision_for(&updates, &state.ledger);
                outcome = apply_all(state, &updates, &sender, &members.portion.interest)?;
                report.merge_into(state, &members)?;
                self.stand_in_for_own(state, &report, time)?;
            }
            Command::Stage { page, sender, .. } if members.portion.interest.has(page.section()) => {
                state.interrupt_history();
                let (section, held) = (page.section(), state.ledger.frontier());
                self.outside_commit(state, |store| store.stage(page, sender))?;
                if state.ledger.frontier() != held {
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
                if state.ledger.holds(&submission.1.basis)
                    && members.serves(submission.2.section) =>
            {
                let (held, part) = (state.ledger.frontier(), self.bounds.group_part);
                let writer = self.writer(Some(submission.1.author.clone()), submission.2.section);
                let certified = submission.certify(state, (writer, part, time), has_bodies)?;
                self.news.firsthand.join(&state.ledger.frontier().beyond(&held));
                outcome.complete = matches!(certified, Some(Certified::Committed(_)));
                outcome.certified = certified;
            }
            Command::Certify(..) => {}
            Command::Expire(retention) => {
                state.expire(retention, time)?;
                self.freed_bodies = true;
            }
            Command::Barrier(sections) => {
                for section in sections.into_iter().filter(|&it| members.portion.interest.has(it)) {
                    self.mint_own(state, state.uncover(section)?, time)?;
                    let draft = minting::own_draft(state, section, BTreeMap::new());
                    outcome.barrier.join(
                        &self.mint(state, None, draft, time)?.iter().map(Update::vector).sum(),
                    );
                }
            }
            Command::Condense(Witness { settled, heads, causes, lamport, .. }) => {
                state.ledger.condense_causes(&settled, &heads.joined(&causes), lamport);
            }
            Command::WriteOff(loss) => {
                let causes = loss.written_off(state.ledger.causes());
                state.ledger.write_off_causes(&causes);
                if loss.is_sourceless
                    && members.portion == Portion::FULL
                    && members.service.is_interrupted
                {
                    state.ledger.ready = Interest::All;
                }
            }
            Command::Hold(section, name) => {
                let changes = horizon::register(state, section, name, self.seed.number())?;
                self.mint_own(state, changes, time)?;
                outcome.complete = members.serves(section);
            }
            Command::Release(name) => {
                self.mint_own(state, horizon::release(state, &name)?, time)?
            }
            Command::Drained(portion) => {
                state.ledger.drained = Some((portion.interest, portion.cache.is_some()))
            }
            Command::Members(members) => self.adopt(state, members)?,
            Command::BeginEmpty => {
                state.ledger.ready = members.portion.interest.clone();
                state.ledger.has_met = true;
            }
            Command::Collect => {
                self.stand_in_for_removed(state, time)?;
                let retired = state.ledger.counts().retired;
                let duties = duties(&state.ledger, &members);
                let mut changes = self.collector.step(state, &duties)?;
                changes.append(&mut horizon::release_all(state, &members.barred, &duties.purges)?);
                for section in state.ledger.sections() {
                    changes.append(&mut state.uncover(section)?);
                }
                self.freed_bodies |= state.ledger.counts().retired < retired;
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
        *state = self.reader().state();
        (self.collector, self.freed_bodies) = (Collector::new(state)?, true);
        Ok(())
    }
}

/// One member of each section purges for all. Nothing is collected without it, so nobody waits longer.
fn duties(ledger: &Ledger, members @ Members { me, others, .. }: &Members) -> Duties {
    let mut collects = ledger.sections();
    collects.retain(|&section| {
        others.holders(section).all(|member| ledger.row(section, member).is_some())
    });
    let purges = collects.iter().copied().filter(|&section| {
        members.serves(section) && others.holders(section).all(|other| *me < other)
    });
    Duties { purges: purges.collect(), collects }
}

/// Applies those of `updates` that are `wanted`, and can be.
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
