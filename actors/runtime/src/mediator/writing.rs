//! The mediator's writes. Each is a read, a plan, and one update.
//!
//! A mount's write reaches a peer's disk in these steps:
//!
//! 1. [`Mediator::submit`] locks the paths, and [`Mediator::mint`] reads them from a replica and plans the update.
//! 2. [`Mediator::write_behind`] puts the update in the outbox, or [`Mediator::write_remotely`] if that replica is another node's.
//!    A synced write to the local replica skips the outbox: see [`Mediator::write_locally`].
//! 3. [`Delivery::send`](crate::outbox::delivery::Delivery::send) hands it to the replica's server, and the `replica` actor commits it.
//! 4. The commit answers the pull that each peer's `reconciler` keeps waiting, and the peer's `replica` actor commits it too.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use pawl_protocol::{
    carried,
    client::Client,
    consistency::Consistency,
    gc_hold::GcHold,
    message::Refusal,
    outbox::{Destination, Enclosed},
    plan::{Context, Operation},
    planted::{Bug, planted},
    reading::{Reading, Wanted},
    replica::Command,
    session::Purpose,
};
use pawl_storage::{
    backend::Durability,
    body::ChunkLease,
    model::{
        Author, Change, Draft, EntityName, Entry, Kind, NodeId, ObjectId, SectionId, Timestamp,
        Update, Vector,
    },
    replica::{Answer, Query},
};
use tokio::{sync::OwnedMutexGuard, time::timeout_at};

use super::{Mediator, Result, cached::Seen, pending::Pending};
use crate::{
    access::{Access, Written},
    env::{self, uptime, wall_clock},
    error::access::{AccessError, Obstacle},
    saved_rows::SavedRows,
    sharing::Exchange,
    tasks::threads::blocking,
    timing::{LEAST_WAIT, QUEUE_WAIT, deadline},
};

/// Beyond this many write-behind entries, a writer waits for them to be applied.
const MAX_WRITE_BEHIND: usize = 1024;

/// What a write waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteMode {
    /// The write returns once it is synced, here and on a replica.
    Synced,
    /// The write returns once it would survive the death of this process. It may be only in the outbox, and not be synced.
    /// It may be planned from cached pages that were read after this uptime.
    WriteBehind(Duration),
}

/// A write that has no dot yet.
struct Planned<'a> {
    entity: &'a EntityName,
    saved_rows: Option<&'a SavedRows>,
    draft: Draft,
    /// What it was planned from, if it is to be recorded in its entity's view.
    reading: Option<(&'a Reading, Consistency)>,
    time: Timestamp,
    /// Holds the write's new bodies. The lease is taken once something stored refers to them.
    lease: &'a mut Option<ChunkLease>,
}

impl Mediator {
    /// Writes for a command or an HTTP request: [submits](Self::submit) `operation`, refreshes the mounts, and waits for the copies.
    /// Returns the answers that the write was planned from.
    pub async fn write(
        &self,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Vec<Answer>> {
        if access.transaction.is_some() {
            return Ok(self.submit(access, WriteMode::Synced, operation, lease).await?.answers);
        }
        self.delivery.copies_in(access, self.router.section_of(operation)?)?;
        self.caches.publish(Some(&access.entity)).await.ok();
        let written = self.submit(access, WriteMode::Synced, operation, lease).await;
        self.caches.refresh(None).await;
        let written = written?;
        if let Some(error) = written.undelivered {
            return Err(error);
        }
        if let Some(update) = written.update {
            let access = Access { entity: update.origin.author.entity.clone(), ..access.clone() };
            self.delivery.await_copies(&access, written.replica, &update.vector()).await?;
        }
        Ok(written.answers)
    }

    /// Plans `operation`, and stores its update, if it needs one, as durably as `mode` says.
    /// `lease` holds the new bodies, and is taken only once the plan has succeeded.
    pub async fn submit(
        &self,
        access: &Access,
        mode: WriteMode,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written> {
        if let Some(transaction) = &access.transaction {
            return transaction.write(operation, lease).await;
        }
        self.require_member()?;
        if operation.adds() {
            self.room.require_some().await?;
        }
        let _guards = self.lock_paths(access, operation).await?;
        match self.pending_for(access) {
            Pending::Nothing => self.submit_to_replica(access, mode, operation, lease).await,
            Pending::Shown => {
                Box::pin(self.write_with_pending(access, mode, operation, lease)).await
            }
            Pending::Hidden => Err(AccessError::Tentative),
        }
    }

    /// Like [`submit`](Self::submit), for a write that does not join the journal. The caller has locked its paths.
    pub async fn submit_to_replica(
        &self,
        access: &Access,
        mode: WriteMode,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written> {
        if access.consistency == Consistency::Strong {
            return Box::pin(self.write_at_home(access, operation)).await;
        }
        let fixes = access.consistency == Consistency::SameVersion;
        if fixes && !operation.is_removal() && self.client.read(|client| client.fixed().is_full()) {
            return Err(AccessError::TooManyVersions);
        }
        let plan = |answers: &[Answer], context: &Context<'_>| {
            let is_locked = matches!(operation, Operation::GiveName(_, file) if file.was_locked);
            let owner = if is_locked { Some(self.server.me) } else { context.owner };
            let context = &Context { owner, ..*context };
            let changes = if fixes {
                let plan = |client: &mut Client| client.plan_fixed(operation, answers, context);
                self.client.change(Durability::Synced, plan).0
            } else {
                operation.plan(answers, context)
            };
            let changes =
                changes.map_err(|it| self.router.explain(answers[0].root.id.section, it))?;
            Ok(if changes.is_empty() { None } else { Some(changes) })
        };
        let written = self.mint(access, mode, operation.queries(), lease, plan).await?;
        if fixes && written.update.is_none() {
            self.client.commit(|_| ()).await?;
        }
        Ok(written)
    }

    /// Fails on a node that has been removed from its cluster.
    pub fn require_member(&self) -> Result {
        if self.server.peers.have_expelled_me() { Err(AccessError::Expelled) } else { Ok(()) }
    }

    /// Returns `access` with the entity that writes for it at `replica`. Carried sessions share one entity for each replica.
    fn writer_at<'a>(&self, access: &'a Access, replica: NodeId) -> Cow<'a, Access> {
        if access.session.is_none() {
            return Cow::Borrowed(access);
        }
        let entity = match replica == self.server.me {
            true => carried::entity(),
            false => self.client.read(|client| carried::entity_at(replica, client.outbox())),
        };
        Cow::Owned(Access { entity, ..access.clone() })
    }

    /// Makes an update that changes nothing, and depends on all that `access` requires.
    pub async fn write_marker(&self, access: &Access, section: SectionId) -> Result<Update> {
        let queries = vec![Query::at(section.top())];
        let no_changes = |_: &[Answer], _: &Context<'_>| Ok(Some(BTreeMap::new()));
        let written = self.mint(access, WriteMode::Synced, queries, &mut None, no_changes).await?;
        written.undelivered.map_or(written.update.ok_or(AccessError::OutboxFull), Err)
    }

    /// Reads `queries`, and makes an update of the changes that `plan` gives, if it gives any.
    async fn mint(
        &self,
        access: &Access,
        mode: WriteMode,
        queries: Vec<Query>,
        lease: &mut Option<ChunkLease>,
        plan: impl FnOnce(&[Answer], &Context<'_>) -> Result<Option<BTreeMap<ObjectId, Change>>>,
    ) -> Result<Written> {
        let gc_hold = self.client.change_buffered(|client| client.gc_hold(uptime()));
        let since = if let WriteMode::WriteBehind(since) = mode { Some(since) } else { None };
        let Seen { replica, reading, .. } =
            self.read_cached(access, since, Wanted::Paths(queries), Some(&gc_hold)).await?;
        let access = &*self.writer_at(access, replica);
        let author = Author { node: self.node.clone(), entity: access.entity.clone() };
        let context = Context {
            author: &author,
            now: wall_clock(),
            seed: env::random(),
            owner: Some(replica),
        };
        let Some(changes) = plan(&reading.answers, &context)? else {
            let answers = reading.answers;
            return Ok(Written { answers, update: None, replica, undelivered: None });
        };
        let mut draft = reading.draft(changes);
        match &access.session {
            Some(carried) => carried.order(access.consistency, &mut draft, &reading),
            None => self.client.read(|client| {
                client.follow_session((&access.entity, access.consistency), &mut draft)
            }),
        }
        if cfg!(debug_assertions) {
            plant_bugs(&mut draft, &reading, &author);
        }
        let entity = &access.entity;
        let recorded = access.session.is_none().then_some((&reading, access.consistency));
        let saved_rows = access.saved_rows.as_ref();
        let planned =
            Planned { entity, saved_rows, draft, reading: recorded, time: context.now, lease };
        let (update, holder) = if replica == self.server.me {
            (self.write_locally(mode, planned).await?, Ok(replica))
        } else {
            Box::pin(self.write_remotely(access, mode, replica, gc_hold, planned)).await?
        };
        if let Some(carried) = &access.session {
            carried.record_write(holder.as_ref().ok().copied(), &update);
        }
        self.sharing.coordinate(access, Exchange::Report).await?;

        let replica = *holder.as_ref().unwrap_or(&replica);
        let answers = reading.answers;
        Ok(Written { answers, update: Some(update), replica, undelivered: holder.err() })
    }

    /// Waits for this node's other writes to the paths of `operation`. Hold the guards until the write is stored.
    async fn lock_paths(
        &self,
        access: &Access,
        operation: &Operation,
    ) -> Result<Vec<OwnedMutexGuard<()>>> {
        let section = self.router.section_of(operation)?;
        let best = self.router.candidates(access, section, Purpose::Write)?.first().copied();
        let local = best == Some(self.server.me) && access.consistency != Consistency::Strong;
        let mut routes = BTreeSet::from_iter(operation.queries().into_iter().map(|it| it.route));
        if let Operation::MkdirAll(path, _) | Operation::Copy(path, Kind::Directory, ..) = operation
        {
            // Two of these would each create a parent that they share. The two directories would
            // be shown as one, but stay two.
            routes.insert(path.prefix(1).into());
        }
        let limit = deadline(access.wait.saturating_add(QUEUE_WAIT));
        let mut guards = Vec::new();
        for route in routes {
            let guard = timeout_at(limit, self.paths.lock((route.clone(), local))).await;
            guards.push(guard.map_err(|_| AccessError::Busy(route.path))?);
        }
        Ok(guards)
    }

    /// Writes to the local replica: through the outbox if `mode` allows that, and otherwise directly.
    async fn write_locally(&self, mode: WriteMode, mut planned: Planned<'_>) -> Result<Update> {
        if mode != WriteMode::Synced
            && let Some(update) = self.write_behind(&mut planned).await?
        {
            return Ok(update);
        }
        let Planned { entity, mut draft, reading, lease, .. } = planned;
        let me = self.server.me;
        let running = self.server.replica.running().map_err(AccessError::Local)?;
        // The entity's earlier writes come first, if the replica can take them.
        if let Some(last) = self.client.read(|client| client.outbox().due(entity, me)) {
            if self.client.read(|client| client.outbox().write_behind_count(entity)).is_none() {
                self.delivery.send_within(LEAST_WAIT, entity, me, &last).await.ok();
            } else if let Err(Obstacle::Refused(refusal)) =
                self.delivery.send(entity, me, &last).await
            {
                return Err(AccessError::Local(refusal));
            }
        }
        if lease.as_ref().is_some_and(|lease| !lease.enclosed().is_empty()) {
            let chunks = self.server.chunks.clone();
            blocking(move || chunks.sync()).await?;
        }
        self.client.read(|it| it.order_locally(entity, &mut draft, &running.reader.knowledge()));
        let outcome = running.submit(Command::Write(entity.clone(), draft), lease.take()).await;
        let update = outcome.and_then(|done| done.minted.ok_or(Refusal::NotReady));
        let update = update.map_err(AccessError::Local)?;
        if let Some(reading) = reading {
            self.client.commit(|client| client.record_write(me, reading, &update)).await?;
        }
        Ok(update)
    }

    /// Queues a write in the outbox for the local replica, without a sync. Returns `None` if the entity's queue is full or
    /// may be stuck; the caller must then write directly.
    async fn write_behind(&self, planned: &mut Planned<'_>) -> Result<Option<Update>> {
        let knowledge = self.server.replica.knowledge().map_err(AccessError::Local)?;
        let me = self.server.me;
        let entity = planned.entity;
        let enclosed = enclosed_in(planned.lease);
        let (update, ticket) = self.client.change(Durability::Buffered, |client| {
            if client.outbox().write_behind_count(entity)? >= MAX_WRITE_BEHIND {
                return None;
            }
            client.order_locally(entity, &mut planned.draft, &knowledge);
            let write = (std::mem::take(&mut planned.draft), enclosed);
            let (update, _) = client.mint(entity, write, Destination::Own(me), planned.time);
            client.attach(planned.saved_rows.map(SavedRows::replace));
            if let Some(reading) = planned.reading {
                client.record_write(me, reading, &update);
            }
            Some(update)
        });
        let Some(update) = update else { return Ok(None) };
        commit_lease(planned.lease);
        self.client.saved(ticket).await?;
        self.server.replica.expect_write_behind(&update.vector());
        self.notifiers.write_behind.notify();
        Ok(Some(update))
    }

    /// Writes to the outbox for another node's replica. Returns the update, and the replica that has taken it or why none has.
    /// Even a write-behind entry waits for a near replica, so that other nodes see it sooner.
    async fn write_remotely(
        &self,
        access: &Access,
        mode: WriteMode,
        replica: NodeId,
        gc_hold: GcHold,
        Planned { entity, saved_rows, draft, reading, time, lease }: Planned<'_>,
    ) -> Result<(Update, Result<NodeId>)> {
        self.delivery.await_outbox_room(access).await?;
        let durability =
            if mode == WriteMode::Synced { Durability::Synced } else { Durability::Buffered };
        let write = (draft, enclosed_in(lease));
        let ((update, _delivery_guard), ticket) = self.client.change(durability, |client| {
            let (update, guard) = client.mint(entity, write, Destination::Any(gc_hold), time);
            client.attach(saved_rows.map(SavedRows::replace));
            if let Some(reading) = reading {
                client.record_write(replica, reading, &update);
            }
            (update, guard)
        });
        commit_lease(lease);
        self.client.saved(ticket).await?;
        let is_slow = || self.router.is_far(replica) || self.delivery.is_held_up(entity, replica);
        if mode != WriteMode::Synced && access.replica.is_none() && is_slow() {
            self.notifiers.write_behind.notify();
            return Ok((update, Ok(replica)));
        }
        let holder = self.delivery.deliver(access, replica, &update.vector()).await;
        Ok((update, holder))
    }
}

/// Takes `lease`, if there is one, now that something stored refers to its chunks.
pub(super) fn commit_lease(lease: &mut Option<ChunkLease>) {
    if let Some(lease) = lease.take() {
        lease.commit();
    }
}

/// The small chunks that are stored in the outbox's row, so that they need no sync of their own.
fn enclosed_in(lease: &Option<ChunkLease>) -> Enclosed {
    if Bug::ForgetEnclosures.is_planted() {
        return Enclosed::new();
    }
    lease.iter().flat_map(ChunkLease::enclosed).collect()
}

/// Spoils `draft` if the simulator has asked for that.
fn plant_bugs(draft: &mut Draft, reading: &Reading, author: &Author) {
    match planted() {
        Some(Bug::DropDependencies) => draft.depends = Vector::default(),
        Some(Bug::FollowNothing) => {
            draft.depends = draft.depends.within(draft.section);
            draft.follows = Vector::default();
        }
        Some(Bug::ForgetModes) => {
            for change in draft.changes.values_mut() {
                let is_kept =
                    |name: &[u8]| name[0] != 0 || matches!(name.get(1), Some(b'a' | b'o'));
                change.extended.retain(|name, _| is_kept(name));
            }
        }
        Some(Bug::DropLosers) => {
            let items = reading.answers.iter().filter_map(Answer::last).flat_map(Entry::items);
            let own_losers = items
                .filter(|it| it.loser && it.origin.as_ref().is_some_and(|it| it.author == *author));
            for (id, dot) in own_losers.flat_map(|it| it.siblings) {
                draft.changes.entry(id).and_modify(|change| change.content.supersedes.push(dot));
            }
        }
        _ => {}
    }
}
