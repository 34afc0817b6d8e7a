//! Everything that one node remembers as a user of one volume: its entities' views, its outbox
//! and its GC holds. Every node is a client, whether or not it also has a replica.
//!
//! Nothing may be shown or acknowledged until the writes from [`Client::take_writes`] that follow
//! it are durable.

mod ancestor_cache;
mod loss_recovery;
mod pins;
mod retention;
mod sharing;
mod transactions;
mod upkeep;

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
    replica::{Answer, Knowledge},
    table::{Space, Tables},
};

use self::{ancestor_cache::AncestorCache, retention::Retained, sharing::Exchange};
pub use self::{
    loss_recovery::WrittenOff,
    sharing::{Bookmark, Share, Shared},
};
use crate::{
    consistency::Consistency,
    directory_cache::{CacheFilter, CacheHit, DirectoryCache, Provenance},
    gc_hold::{GcHold, GcHolds},
    membership::Membership,
    outbox::{DeliveryGuard, Destination, Enclosed, Holding, Outbox},
    plan::{Context, FileError, Operation},
    reading::{Reading, Wanted, Witness},
    same_version::FixedVersions,
    seed::Seed,
    session::Purpose,
    transaction::Journal,
    view::{self, Question, Verdict, View},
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
    directory_caches: BTreeMap<EntityName, DirectoryCache>,
    fixed: FixedVersions,
    retention: Retained,
    ancestor_cache: AncestorCache,
    pins: BTreeSet<Path>,
    recovered_from: BTreeSet<NodeId>,
    /// The dots about which another holder poll would tell nothing new.
    polled: Vector,
    journal: Journal,
    /// Only for the entities that another node coordinates.
    exchanges: BTreeMap<EntityName, Exchange>,
    /// See [`Bookmark`].
    epoch: u64,
    outbox: Outbox,
    gc_holds: GcHolds,
    seed: Seed,
    writes: Tables,
    /// Writes older than `writes` that need no sync of their own, such as those that a view's synced ceiling covers.
    unsynced: Batch,
}

impl Client {
    /// Loads the client from `snapshot`, and restores the chunks enclosed in its outbox to `chunks`.
    pub fn load(
        volume: VolumeId,
        (id, node): (NodeId, NodeName),
        (snapshot, chunks): (Arc<dyn Snapshot>, &Chunks),
        limits: Limits,
        mut seed: Seed,
    ) -> Result<Self> {
        let tables = Tables::new(volume, Space::Client, snapshot);
        let mut views = view::load(&tables)?;
        let outbox = Outbox::load(id, &tables, chunks, limits.outbox_bytes)?;
        for (entity, view) in &mut views {
            outbox.updates_of(entity).for_each(|update| view.ask_about(update));
        }
        Ok(Self {
            id,
            node,
            limits,
            views,
            directory_caches: BTreeMap::new(),
            fixed: FixedVersions::load(&tables)?,
            retention: Retained::load(&tables)?,
            ancestor_cache: AncestorCache::load(&tables)?,
            pins: pins::load(&tables)?,
            recovered_from: loss_recovery::load(&tables)?,
            polled: Vector::default(),
            journal: Journal::load(&tables, chunks)?,
            exchanges: BTreeMap::new(),
            epoch: seed.number() as u64,
            outbox,
            gc_holds: GcHolds::new(id),
            seed,
            writes: Tables::empty(volume, Space::Client),
            unsynced: Batch::new(),
        })
    }

    /// Returns the changes since the last call, and the durability they need to be as safe as `wanted`.
    pub fn take_writes(&mut self, wanted: Durability) -> (Batch, Durability) {
        let durability = if self.writes.has_writes() { wanted } else { Durability::Buffered };
        let mut batch = std::mem::take(&mut self.unsynced);
        batch.append(&mut self.writes.take_writes());
        (batch, durability)
    }

    /// Makes `rows` part of the next batch.
    pub fn attach(&mut self, rows: Option<Batch>) {
        self.unsynced.extend(rows.into_iter().flatten());
    }

    /// The view of each entity that has one.
    pub fn views(&self) -> &BTreeMap<EntityName, View> {
        &self.views
    }

    /// The versions that entities have fixed under `same-version`.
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

    /// Judges `replica`'s reply to `question`. A reply that may be shown is recorded in the view, unless the
    /// access is [eventual](Consistency::Eventual). If its `provenance` is given, it is also cached.
    pub fn admit(
        &mut self,
        (entity, consistency): (&EntityName, Consistency),
        (replica, provenance): (NodeId, Option<Provenance>),
        (question, wanted): (&Question, &Wanted),
        reading: &mut Reading,
    ) -> Verdict {
        let records = consistency != Consistency::Eventual;
        let mut unseen = View::default();
        let view = match records {
            true => self.views.entry(entity.clone()).or_default(),
            false => self.views.get_mut(entity).unwrap_or(&mut unseen),
        };
        let verdict = view.judge(question, wanted, reading);
        if verdict != Verdict::Consistent {
            return verdict;
        }
        let is_shown =
            records && provenance.as_ref().is_none_or(|provenance| !provenance.speculative);
        if is_shown && question.purpose == Purpose::Read {
            let has_fixed = self.fixed.count(entity) > 0;
            let fixed = self.fixed.change(entity, &mut self.writes, |fixing| {
                if consistency == Consistency::SameVersion {
                    return reading.answers.iter_mut().try_for_each(|answer| fixing.impose(answer));
                } else if has_fixed {
                    reading.answers.iter().for_each(|answer| fixing.follow_read(answer));
                }
                Ok(())
            });
            if fixed.is_err() {
                return Verdict::Unfixed;
            }
        }
        if let Some(directory_cache) = self.directory_caches.get_mut(entity) {
            directory_cache.compare(reading);
        }
        let passed = provenance.and_then(|provenance| {
            // A write for the local replica must not come to depend on a write that may be held up.
            let can_follow = replica != self.id || self.outbox.write_behind_count(entity).is_some();
            // Only a view can tell that the writes which a reading lacks concern other names.
            let is_beside = consistency.guarantees().is_none();
            let pending = self.outbox.updates_of(entity).filter(move |_| can_follow && is_beside);
            let directory_cache = self.directory_caches.entry(entity.clone()).or_default();
            directory_cache.insert(reading, provenance, records, &question.asked, pending)
        });
        for directory in passed.into_iter().flatten() {
            if is_shown {
                view.record_passed(replica, directory);
            }
        }
        view.complete(question, wanted, reading);
        if is_shown {
            view.record_read(replica, reading, self.limits.view_entries);
            self.ancestor_cache.follow(&reading.answers, None, &mut self.writes);
            if consistency.guarantees().is_some() {
                view.record_in_session(reading);
            }
        } else if records {
            self.ancestor_cache.follow(&reading.answers, None, &mut self.writes);
            view.note_stable(reading);
        }
        let is_below_ceiling = replica == self.id
            && !self.writes.has_writes()
            && view.raise_ceiling(reading) == Durability::Buffered;
        view.save(entity, &mut self.writes);
        if is_below_ceiling {
            self.unsynced.append(&mut self.writes.take_writes());
        }
        verdict
    }

    /// Answers `wanted` from the entity's directory cache. Returns `None` on a miss.
    pub fn read_cached(
        &mut self,
        (entity, consistency): (&EntityName, Consistency),
        since: &CacheFilter,
        wanted: &Wanted,
    ) -> Option<CacheHit> {
        let view = self.views.get(entity);
        let seen = view.map(View::seen).unwrap_or_default();
        let limit = self.limits.view_entries;
        // Only `admit` moves fixed versions forward, and checks whether a replica is precise.
        let is_causal = consistency.guarantees().is_some()
            && view.is_some_and(|view| !view.all().outside(wanted.section()).is_empty());
        if consistency == Consistency::SameVersion || self.fixed.count(entity) > 0 || is_causal {
            return None;
        }
        let records = consistency != Consistency::Eventual;
        let directory_cache = self.directory_cache(entity)?;
        let hit = directory_cache.read_cached(wanted, since, records, &seen)?;
        directory_cache.compare(&hit.reading);
        if records && hit.speculative {
            self.change_view(entity, |view| view.record_read(since.replica, &hit.reading, limit));
        }
        if consistency.guarantees().is_some() {
            // The floor stands for the stable versions that the hit shows.
            let heads = self.views.get(entity).map(View::floor).cloned().unwrap_or_default();
            let witness = Witness { heads, ..hit.reading.witness.clone() };
            let reading = Reading { answers: hit.reading.answers.clone(), witness };
            self.change_view(entity, |view| view.record_in_session(&reading));
        }
        Some(hit)
    }

    /// Plans `operation` for an entity at the level `same-version`. The operation must not destroy a version
    /// that was hidden from the entity, and may remove a file that others have removed already.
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
                    && self
                        .fixed
                        .change(entity, &mut self.writes, |it| it.unfix_last(&answers[0])) =>
            {
                Ok(BTreeMap::new())
            }
            planned => planned,
        }
    }

    /// Frees the directory cache of `entity`.
    pub fn drop_directory_cache(&mut self, entity: &EntityName) {
        self.directory_caches.remove(entity);
    }

    /// The directory cache of `entity`, if it has one.
    pub fn directory_cache(&mut self, entity: &EntityName) -> Option<&mut DirectoryCache> {
        self.directory_caches.get_mut(entity)
    }

    /// Records a write that was planned from `reading` at `replica`.
    pub fn record_write(
        &mut self,
        replica: NodeId,
        (reading, consistency): (&Reading, Consistency),
        update: &Update,
    ) {
        let entity = &update.origin.author.entity;
        let limit = self.limits.view_entries;
        let seen = self.views.get(entity).map(View::seen).unwrap_or_default();
        if let Some(directory_cache) = self.directory_caches.get_mut(entity) {
            let pending = self.outbox.updates_of(entity);
            directory_cache.follow(replica, reading, update, &seen, pending);
        }
        self.ancestor_cache.follow(&reading.answers, Some(update), &mut self.writes);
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

    /// The GC hold for a write that begins now.
    pub fn gc_hold(&mut self, now: Duration) -> GcHold {
        self.gc_holds.take(&mut self.seed, now)
    }

    /// The GC hold of the writes that are going on, if any are.
    pub fn current_gc_hold(&self, now: Duration) -> Option<Name> {
        self.gc_holds.current(now)
    }

    /// Whether any write has taken a GC hold since the node started.
    pub fn has_taken_gc_hold(&self) -> bool {
        self.gc_holds.has_taken()
    }

    /// Makes the next write take a new GC hold, so that the current hold can be released once its writes are safe.
    pub fn end_gc_hold(&mut self) {
        self.gc_holds.end_current();
    }

    /// Every body that this client's tables refer to, and that the sweep must therefore keep.
    pub fn roots(&self) -> Vec<Extent> {
        [self.outbox.bodies(), self.retained(), self.journal().bodies().collect()].concat()
    }

    /// Whether the registered GC hold `name` protects nothing any more.
    pub fn may_release(&mut self, name: &Name, now: Duration) -> bool {
        !self.gc_holds.is_in_use(name, now) && !self.outbox.has_updates_of_earlier_start()
    }

    /// Prepares a write for the local replica, whose knowledge is `knowledge`. The write depends on the
    /// entity's earlier writes that the replica holds, and does not wait for the network to bring the rest.
    pub fn order_locally(&self, entity: &EntityName, draft: &mut Draft, knowledge: &Knowledge) {
        if let Some(view) = self.views.get(entity) {
            view.order_locally(draft, knowledge);
        }
    }

    /// Mints a write into the outbox. A write for any replica must have been planned under its GC hold. A write
    /// for the node's own replica must have been [ordered](Self::order_locally), and its entity must have only
    /// [write-behind entries](Outbox::write_behind_count) waiting for that replica.
    pub fn mint(
        &mut self,
        entity: &EntityName,
        (mut draft, enclosed): (Draft, Enclosed),
        destination: Destination,
        time: Timestamp,
    ) -> (Update, DeliveryGuard) {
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

    /// Sets which replica holds what.
    pub fn set_membership(&mut self, membership: Membership) {
        self.outbox.set_membership(membership);
    }

    /// Makes `draft` follow what its entity's session requires in other sections.
    pub fn follow_session(&self, terms: (&EntityName, Consistency), draft: &mut Draft) {
        if terms.1.guarantees().is_some() {
            let required = self.question(terms, Purpose::Write).required();
            draft.follows.join(&required.outside(draft.section));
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
