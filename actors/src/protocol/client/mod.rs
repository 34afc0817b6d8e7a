//! Everything that one node remembers as a user of one volume: its entities' views, its outbox
//! and its horizons. Every node is a client, whether or not it also has a replica.
//!
//! Nothing may be shown or acknowledged until the writes from [`Client::take_writes`] that follow
//! it are durable.

mod pins;
mod reckoning;
mod retention;
mod sharing;
mod transactions;
mod upkeep;
mod ways;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use pawl_storage::{
    Result,
    backend::{Batch, Durability, Snapshot},
    body::Chunks,
    model::{
        Author, Change, Draft, EntityName, Extent, Name, NodeId, NodeName, ObjectId, Path,
        Timestamp, Update, Vector, VolumeId,
    },
    replica::{Answer, Ledger},
    table::{Space, Tables},
};

pub use self::{
    reckoning::WrittenOff,
    sharing::{Bookmark, Share, Shared},
};
use self::{retention::Retained, sharing::Exchange, ways::Ways};
use super::{
    plan::{Context, FileError, Operation},
    transaction::Journal,
};
use crate::protocol::{
    consistency::Consistency,
    horizon::{Horizon, Horizons},
    message::Holding,
    outbox::{Attendance, Destination, Enclosed, Outbox},
    reading::{Reading, Wanted, Witness},
    recollection::{Occasion, Recalled, Recollection, Since},
    roster::Roster,
    same_version::FixedVersions,
    seed::Seed,
    session::Purpose,
    view,
    view::{Question, Verdict, View},
};

/// The most entities that can have a view of one volume on one node.
pub const MAX_ENTITIES: usize = 4096;

/// How much a client may keep.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Entries in one view, beyond which the oldest are folded together.
    pub view_entries: usize,
    /// Bytes of bodies in the outbox, beyond which writes wait.
    pub outbox_bytes: u64,
}

/// One node's state as a user of one volume.
pub struct Client {
    id: NodeId,
    node: NodeName,
    limits: Limits,
    views: BTreeMap<EntityName, View>,
    /// Only for the entities that ask for one.
    recollections: BTreeMap<EntityName, Recollection>,
    fixed: FixedVersions,
    retention: Retained,
    ways: Ways,
    pins: BTreeSet<Path>,
    reckoned: BTreeSet<NodeId>,
    /// What another census would tell nothing new of.
    counted: Vector,
    journal: Journal,
    /// Only for the entities that another node coordinates.
    exchanges: BTreeMap<EntityName, Exchange>,
    /// See [`Bookmark`].
    epoch: u64,
    outbox: Outbox,
    horizons: Horizons,
    seed: Seed,
    writes: Tables,
    /// Writes from before those, which a view's ceiling stands in for.
    below_ceiling: Batch,
}

impl Client {
    /// Reads what earlier starts have left in `snapshot`, and restores its enclosures to `chunks`.
    pub fn load(
        volume: VolumeId,
        (id, node): (NodeId, NodeName),
        (snapshot, chunks): (Arc<dyn Snapshot>, &Chunks),
        limits: Limits,
        mut seed: Seed,
    ) -> Result<Self> {
        let tables = Tables::new(volume, Space::Client, snapshot);
        let (mut views, outbox) =
            (view::load(&tables)?, Outbox::load(id, &tables, chunks, limits.outbox_bytes)?);
        for (entity, view) in &mut views {
            outbox.updates_of(entity).for_each(|update| view.ask_about(update));
        }
        Ok(Self {
            id,
            node,
            limits,
            views,
            recollections: BTreeMap::new(),
            fixed: FixedVersions::load(&tables)?,
            retention: Retained::load(&tables)?,
            ways: Ways::load(&tables)?,
            pins: pins::load(&tables)?,
            reckoned: reckoning::load(&tables)?,
            counted: Vector::default(),
            journal: Journal::load(&tables, chunks)?,
            exchanges: BTreeMap::new(),
            epoch: seed.number() as u64,
            outbox,
            horizons: Horizons::new(id),
            seed,
            writes: Tables::empty(volume, Space::Client),
            below_ceiling: Batch::new(),
        })
    }

    /// What has changed since the last call, and how it is to be committed so as to be as good as `wanted`.
    pub fn take_writes(&mut self, wanted: Durability) -> (Batch, Durability) {
        let durability = if self.writes.has_writes() { wanted } else { Durability::Buffered };
        let mut batch = std::mem::take(&mut self.below_ceiling);
        batch.append(&mut self.writes.take_writes());
        (batch, durability)
    }

    /// The view of each entity that has one.
    pub fn views(&self) -> &BTreeMap<EntityName, View> {
        &self.views
    }

    /// The versions that they have fixed.
    pub fn fixed(&self) -> &FixedVersions {
        &self.fixed
    }

    /// The outbox.
    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    /// Whether `entity` has a view, or could get one.
    pub fn has_room_for(&self, entity: &EntityName) -> bool {
        self.views.len() < MAX_ENTITIES || self.views.contains_key(entity)
    }

    /// What to ask a replica along with an access.
    pub fn question(
        &self,
        (entity, consistency): (&EntityName, Consistency),
        purpose: Purpose,
    ) -> Question {
        self.views.get(entity).unwrap_or(&View::default()).question(consistency, purpose)
    }

    /// Judges `replica`'s reply to `question`. If it may be shown, it is recorded, unless the access is
    /// [eventual](Consistency::Eventual), and is kept to be recalled, if its `occasion` is given.
    pub fn admit(
        &mut self,
        (entity, consistency): (&EntityName, Consistency),
        (replica, occasion): (NodeId, Option<Occasion>),
        (question, wanted): (&Question, &Wanted),
        reading: &mut Reading,
    ) -> Verdict {
        let (records, mut unseen) = (consistency != Consistency::Eventual, View::default());
        let view = match records {
            true => self.views.entry(entity.clone()).or_default(),
            false => self.views.get_mut(entity).unwrap_or(&mut unseen),
        };
        let verdict = view.judge(question, wanted, reading);
        if verdict != Verdict::Consistent {
            return verdict;
        }
        let is_shown = records && occasion.as_ref().is_none_or(|occasion| !occasion.speculative);
        if is_shown && question.purpose == Purpose::Read {
            let (answers, has_fixed) = (&mut reading.answers, self.fixed.count(entity) > 0);
            let fixed = self.fixed.change(entity, &mut self.writes, |fixing| match consistency {
                Consistency::SameVersion => {
                    answers.iter_mut().try_for_each(|answer| fixing.impose(answer))
                }
                _ => answers.iter().filter(|_| has_fixed).try_for_each(|answer| {
                    fixing.follow_read(answer);
                    Ok(())
                }),
            });
            if fixed.is_err() {
                return Verdict::Unfixed;
            }
        }
        self.recollections.get_mut(entity).into_iter().for_each(|it| it.compare(reading));
        let passed = occasion.and_then(|occasion| {
            // A write for the local replica must not come to depend on one that may be held up.
            let can_follow = replica != self.id || self.outbox.posts_of(entity).is_some();
            // Only a view tells that the writes which a reading lacks are of other names.
            let is_beside = consistency.guarantees().is_none();
            let pending = self.outbox.updates_of(entity).filter(move |_| can_follow && is_beside);
            let recollection = self.recollections.entry(entity.clone()).or_default();
            recollection.keep((reading, occasion, records), &question.asked, pending)
        });
        passed
            .into_iter()
            .flatten()
            .filter(|_| is_shown)
            .for_each(|it| view.record_passed(replica, it));
        view.complete(question, wanted, reading);
        if is_shown {
            view.record_read(replica, reading, self.limits.view_entries);
            self.ways.follow(&reading.answers, None, &mut self.writes);
            if consistency.guarantees().is_some() {
                view.record_in_session(reading);
            }
        } else if records {
            self.ways.follow(&reading.answers, None, &mut self.writes);
            view.note_stable(reading);
        }
        let is_below_ceiling = replica == self.id
            && !self.writes.has_writes()
            && view.raise_ceiling(reading) == Durability::Buffered;
        view.save(entity, &mut self.writes);
        if is_below_ceiling {
            self.below_ceiling.append(&mut self.writes.take_writes());
        }
        verdict
    }

    /// Answers from what was admitted and kept.
    pub fn recall(
        &mut self,
        (entity, consistency): (&EntityName, Consistency),
        since: &Since,
        wanted: &Wanted,
    ) -> Option<Recalled> {
        let (seen, limit) =
            (self.views.get(entity).map(View::seen).unwrap_or_default(), self.limits.view_entries);
        // Only `admit` has fixed versions follow what is shown, and sees whether a replica is precise.
        let is_causal = consistency.guarantees().is_some()
            && self
                .views
                .get(entity)
                .is_some_and(|it| !it.all().outside(wanted.section()).is_empty());
        if consistency == Consistency::SameVersion || self.fixed.count(entity) > 0 || is_causal {
            return None;
        }
        let records = consistency != Consistency::Eventual;
        let recollection = self.recollection(entity)?;
        let recalled = recollection.recall(wanted, (since, records), &seen)?;
        recollection.compare(&recalled.reading);
        if records && recalled.speculative {
            self.change_view(entity, |view| {
                view.record_read(since.replica, &recalled.reading, limit)
            });
        }
        if consistency.guarantees().is_some() {
            // The floor stands for the stable versions that it shows.
            let heads = self.views.get(entity).map(View::floor).cloned().unwrap_or_default();
            let witness = Witness { heads, ..recalled.reading.witness.clone() };
            let reading = Reading { answers: recalled.reading.answers.clone(), witness };
            self.change_view(entity, |view| view.record_in_session(&reading));
        }
        Some(recalled)
    }

    /// Plans `operation` for an entity at the level `same-version`. It must not destroy a version that was kept from it, and can
    /// remove one that others have removed already.
    pub fn plan_fixed(
        &mut self,
        operation: &Operation,
        answers: &[Answer],
        context: &Context<'_>,
    ) -> Result<BTreeMap<ObjectId, Change>, FileError> {
        let entity = &context.author.entity;
        if let Some(answer) =
            operation.replaced(answers).filter(|answer| self.fixed.hides(entity, answer))
        {
            return Err(FileError::Unseen(answer.path.clone()));
        }
        match operation.plan(answers, context) {
            Err(FileError::NotFound(_))
                if operation.is_removal()
                    && self.fixed.change(entity, &mut self.writes, |it| it.let_go(&answers[0])) =>
            {
                Ok(BTreeMap::new())
            }
            planned => planned,
        }
    }

    /// Frees what `entity` has kept to be recalled.
    pub fn drop_recollection(&mut self, entity: &EntityName) {
        self.recollections.remove(entity);
    }

    /// What `entity` has kept to be recalled.
    pub fn recollection(&mut self, entity: &EntityName) -> Option<&mut Recollection> {
        self.recollections.get_mut(entity)
    }

    /// Records a write that was planned from `reading` at `replica`.
    pub fn record_write(
        &mut self,
        replica: NodeId,
        (reading, consistency): (&Reading, Consistency),
        update: &Update,
    ) {
        let (entity, limit) = (&update.origin.author.entity, self.limits.view_entries);
        let seen = self.views.get(entity).map(View::seen).unwrap_or_default();
        if let Some(recollection) = self.recollections.get_mut(entity) {
            recollection.follow((replica, reading), update, &seen, self.outbox.updates_of(entity));
        }
        self.ways.follow(&reading.answers, Some(update), &mut self.writes);
        let fixes = consistency == Consistency::SameVersion;
        if fixes || self.fixed.count(entity) > 0 {
            self.fixed.change(entity, &mut self.writes, |it| {
                it.follow_write(&reading.answers, update, fixes)
            });
        }
        self.change_view(entity, |view| {
            view.record_write(replica, &reading.answers, update, limit)
        });
    }

    /// The horizon for a write that begins now.
    pub fn horizon(&mut self, now: Duration) -> Horizon {
        self.horizons.take(&mut self.seed, now)
    }

    /// The horizon of the writes that are going on, if any are.
    pub fn current_horizon(&self, now: Duration) -> Option<Name> {
        self.horizons.current(now)
    }

    /// Whether any write of this start has taken a horizon.
    pub fn has_taken_horizon(&self) -> bool {
        self.horizons.has_taken()
    }

    /// Has the next write take a new horizon, so that the last can be released once its writes are safe.
    pub fn end_horizon(&mut self) {
        self.horizons.end_current();
    }

    /// Every body that this client's tables refer to, and that the sweep must therefore keep.
    pub fn roots(&self) -> Vec<Extent> {
        [self.outbox.bodies(), self.retained(), self.journal().bodies().collect()].concat()
    }

    /// Whether the registered horizon `name` protects nothing any more.
    pub fn may_release(&mut self, name: &Name, now: Duration) -> bool {
        !self.horizons.is_in_use(name, now) && !self.outbox.has_inherited()
    }

    /// Prepares a write for the local replica, whose ledger is `ledger`. It follows those of the
    /// entity's earlier writes that are there, and does not wait for the network to bring the rest.
    pub fn order_locally(&self, entity: &EntityName, draft: &mut Draft, ledger: &Ledger) {
        self.views.get(entity).into_iter().for_each(|view| view.order_locally(draft, ledger));
    }

    /// Mints a write into the outbox. For any replica, it must have been planned under the horizon. For
    /// the node's own, it must have been [ordered](Self::order_locally), and its entity have nothing
    /// there but [posts](Outbox::posts_of).
    pub fn mint(
        &mut self,
        entity: &EntityName,
        (mut draft, enclosed): (Draft, Enclosed),
        destination: Destination,
        time: Timestamp,
    ) -> (Update, Attendance) {
        if let (Destination::Any(_), Some(view)) = (&destination, self.views.get(entity)) {
            view.order(&mut draft);
        }
        let author = Author { node: self.node.clone(), entity: entity.clone() };
        self.outbox.mint(
            author,
            (draft, enclosed, destination),
            time,
            &mut self.seed,
            &mut self.writes,
        )
    }

    /// Says which replica holds what.
    pub fn set_roster(&mut self, roster: Roster) {
        self.outbox.set_roster(roster);
    }

    /// Has `draft` follow what the session of its entity asks for in other sections.
    pub fn follow_session(&self, terms: (&EntityName, Consistency), draft: &mut Draft) {
        if terms.1.guarantees().is_some() {
            draft
                .follows
                .join(&self.question(terms, Purpose::Write).required().outside(draft.section));
        }
    }

    /// See [`Outbox::acknowledge`].
    pub fn acknowledge(&mut self, replica: NodeId, reply: (&Vector, &Holding)) -> bool {
        self.outbox.acknowledge(replica, reply, &mut self.writes)
    }

    fn change_view<T>(&mut self, entity: &EntityName, change: impl FnOnce(&mut View) -> T) -> T {
        let view = self.views.entry(entity.clone()).or_default();
        let result = change(view);
        view.save(entity, &mut self.writes);
        result
    }
}
