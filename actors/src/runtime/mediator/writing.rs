//! The mediator's writes. Each is a read, a plan, and one update.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use pawl_storage::{
    backend::Durability,
    body::Lease,
    model::{
        Author, Change, Draft, EntityName, Kind, NodeId, ObjectId, SectionId, Timestamp, Update,
    },
    replica::{Answer, Query},
};
use tokio::{sync::OwnedMutexGuard, time::timeout_at};

use super::recall::Seen;
use crate::{
    protocol::{
        consistency::Consistency,
        horizon::Horizon,
        message::Refusal,
        outbox::Destination,
        plan::{Context, Operation},
        reading::{Reading, Wanted},
        replica::Command,
        session::Purpose,
    },
    runtime::{
        Access, AccessError, LEAST_WAIT, Volume, access::Obstacle, blocking, deadline, env,
        transactions::Pending, uptime, views::sharing::Errand, wall_clock,
    },
};

/// How long a write waits for another of the same path, beyond its own wait.
pub(crate) const QUEUE_WAIT: Duration = Duration::from_secs(60);
/// Beyond this many posts, a writer waits for them to be applied.
const MAX_POSTS: usize = 1024;

/// What a write waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// To be synced, here and on a replica.
    Synced,
    /// To be safe from the death of this process. It may be only in the outbox, and not be synced.
    /// It may be planned from what was read after this time.
    Posted(Duration),
}

/// A write that is stored on this node.
pub struct Written {
    /// What it was planned from.
    pub answers: Vec<Answer>,
    /// Its update, if it needed one.
    pub update: Option<Update>,
    /// The replica that has it, or else the one that it was planned at.
    pub replica: NodeId,
    /// Why it is only in the outbox, if it should not be.
    pub undelivered: Option<AccessError>,
}

/// A write that has no dot yet.
struct Planned<'a> {
    draft: Draft,
    /// What it was planned from, if it is to be recorded in its entity's view.
    reading: Option<(&'a Reading, Consistency)>,
    time: Timestamp,
    /// Holds its new bodies. It is taken once something stored refers to them.
    lease: &'a mut Option<Lease>,
}

type Done<T> = Result<T, AccessError>;

impl Volume {
    /// [`submit`](Self::submit)s `operation`, has the mounts show it, and waits for its copies.
    pub(crate) async fn write(
        &self,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Done<Vec<Answer>> {
        if access.transaction.is_some() {
            return Ok(self.submit(access, Pace::Synced, operation, lease).await?.answers);
        }
        self.delivery.copies_in(access, self.router.section_of(operation)?)?;
        self.publish(Some(&access.entity)).await.ok();
        let written = self.submit(access, Pace::Synced, operation, lease).await;
        self.mounts.refresh(None).await;
        let written = written?;
        match (written.undelivered, written.update) {
            (Some(error), _) => return Err(error),
            (None, Some(update)) => {
                let access =
                    Access { entity: update.origin.author.entity.clone(), ..access.clone() };
                self.delivery.await_copies(&access, written.replica, &update.vector()).await?;
            }
            (None, None) => {}
        }
        Ok(written.answers)
    }

    /// Plans `operation`, whose new bodies `lease` holds, and gets its update, if it needs one, as
    /// far as `pace` says. The lease is taken only once the plan has succeeded.
    pub(crate) async fn submit(
        &self,
        access: &Access,
        pace: Pace,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Done<Written> {
        if let Some(transaction) = &access.transaction {
            return Box::pin(transaction.write(operation, lease)).await;
        }
        if self.require_writable(operation.adds()).is_err() {
            self.await_room(0).await;
            self.require_writable(operation.adds())?;
        }
        let _guards = self.lock_paths(access, operation).await?;
        let pending = self.pending_for(access);
        if pending == Pending::Shown
            && let Some(written) = Box::pin(self.write_on_pending(access, operation, lease)).await?
        {
            return Ok(written);
        } else if pending == Pending::Hidden {
            return Err(AccessError::Tentative);
        }
        if access.consistency == Consistency::Strong {
            return Box::pin(self.write_at_home(access, operation)).await;
        }
        let fixes = access.consistency == Consistency::SameVersion;
        if fixes && !operation.is_removal() && self.client.read(|client| client.fixed().is_full()) {
            return Err(AccessError::TooManyVersions);
        }
        let written = self
            .mint((access, pace), operation.queries(), lease, |answers, context| {
                let changes = match fixes {
                    true => {
                        self.client
                            .change(Durability::Synced, |it| {
                                it.plan_fixed(operation, answers, context)
                            })
                            .0
                    }
                    false => operation.plan(answers, context),
                };
                let changes = changes
                    .map_err(|error| self.router.explain(answers[0].root.id.section, error))?;
                Ok(Some(changes).filter(|changes| !changes.is_empty()))
            })
            .await?;
        if fixes && written.update.is_none() {
            self.client.commit(|_| ()).await?;
        }
        Ok(written)
    }

    /// Fails on a node that has been removed, or whose disk has no room if the write `adds` anything.
    pub(crate) fn require_writable(&self, adds: bool) -> Done<()> {
        match self.host.upgrade() {
            Some(host) if host.setup.network.is_expelled() => Err(AccessError::Expelled),
            Some(host) if adds => Ok(host.setup.backends.views.room().require_some()?),
            _ => Ok(()),
        }
    }

    /// Makes an update that changes nothing, and depends on all that `access` requires.
    pub(crate) async fn mark(&self, access: &Access, section: SectionId) -> Done<Update> {
        let written = self
            .mint((access, Pace::Synced), vec![Query::at(section.top())], &mut None, |_, _| {
                Ok(Some(BTreeMap::new()))
            })
            .await?;
        written.undelivered.map_or(written.update.ok_or(AccessError::OutboxFull), Err)
    }

    /// Reads `queries`, and makes an update of the changes that `plan` gives, if it gives any.
    async fn mint(
        &self,
        (access, pace): (&Access, Pace),
        queries: Vec<Query>,
        lease: &mut Option<Lease>,
        plan: impl FnOnce(&[Answer], &Context<'_>) -> Done<Option<BTreeMap<ObjectId, Change>>>,
    ) -> Done<Written> {
        let (horizon, _) =
            self.client.change(Durability::Buffered, |client| client.horizon(uptime()));
        let since = if let Pace::Posted(since) = pace { Some(since) } else { None };
        let Seen { replica, reading, .. } =
            self.recall((access, since), Wanted::Paths(queries), Some(&horizon)).await?;
        let access = &*self.writer_at(access, replica);
        let author = Author { node: self.node.clone(), entity: access.entity.clone() };
        let context = Context { author: &author, now: wall_clock(), seed: env::random() };
        let Some(changes) = plan(&reading.answers, &context)? else {
            return Ok(Written {
                answers: reading.answers,
                update: None,
                replica,
                undelivered: None,
            });
        };
        let mut draft = reading.draft(changes);
        match &access.session {
            Some(carried) => carried.order(access.consistency, &mut draft, &reading),
            None => self.client.read(|client| {
                client.follow_session((&access.entity, access.consistency), &mut draft)
            }),
        }
        let planned = Planned {
            draft,
            reading: access.session.is_none().then_some((&reading, access.consistency)),
            time: context.now,
            lease,
        };
        let (update, holder) = match replica == self.server.me {
            true => (self.write_here(&access.entity, pace, planned).await?, Ok(replica)),
            false => {
                Box::pin(self.write_there((access, pace), (replica, horizon), planned)).await?
            }
        };
        access
            .session
            .iter()
            .for_each(|carried| carried.record_write(holder.as_ref().ok().copied(), &update));
        self.coordinate(access, Errand::Report).await?;

        let replica = *holder.as_ref().unwrap_or(&replica);
        Ok(Written {
            answers: reading.answers,
            update: Some(update),
            replica,
            undelivered: holder.err(),
        })
    }

    async fn lock_paths(
        &self,
        access: &Access,
        operation: &Operation,
    ) -> Done<Vec<OwnedMutexGuard<()>>> {
        let best = self
            .router
            .candidates(access, self.router.section_of(operation)?, Purpose::Write)?
            .first()
            .copied();
        let local = best == Some(self.server.me) && access.consistency != Consistency::Strong;
        let mut routes =
            BTreeSet::from_iter(operation.queries().into_iter().map(|query| query.route));
        if let Operation::MkdirAll(path, _) | Operation::Copy(path, Kind::Directory, ..) = operation
        {
            // Two of these would each create a parent that they share. The two directories would
            // be shown as one, but stay two.
            routes.insert(path.prefix(1).into());
        }
        let (limit, mut guards) = (deadline(access.wait.saturating_add(QUEUE_WAIT)), Vec::new());
        for route in routes {
            let guard = timeout_at(limit, self.paths.lock((route.clone(), local))).await;
            guards.push(guard.map_err(|_| AccessError::Busy(route.path))?);
        }
        Ok(guards)
    }

    /// Writes to the local replica.
    async fn write_here(
        &self,
        entity: &EntityName,
        pace: Pace,
        mut planned: Planned<'_>,
    ) -> Done<Update> {
        if pace != Pace::Synced
            && let Some(update) = self.post(entity, &mut planned).await?
        {
            return Ok(update);
        }
        let (me, running) = (self.server.me, self.server.running().map_err(AccessError::Local)?);
        // The entity's earlier writes come first, if the replica can take them.
        if let Some(last) = self.client.read(|client| client.outbox().due(entity, me)) {
            if self.client.read(|client| client.outbox().posts_of(entity)).is_none() {
                self.delivery.send_within(LEAST_WAIT, (entity, &last), me).await.ok();
            } else if let Err(Obstacle::Refused(refusal)) =
                self.delivery.send(entity, me, &last).await
            {
                return Err(AccessError::Local(refusal));
            }
        }
        let Planned { mut draft, reading, lease, .. } = planned;
        if lease.as_ref().is_some_and(|lease| !lease.enclosed().is_empty()) {
            let chunks = self.server.chunks.clone();
            blocking(move || chunks.sync()).await?;
        }
        self.client
            .read(|client| client.order_locally(entity, &mut draft, &running.reader.ledger()));
        let outcome = running.submit(Command::Write(entity.clone(), draft), lease.take()).await;
        let update = outcome.and_then(|done| done.minted.ok_or(Refusal::NotReady));
        let update = update.map_err(AccessError::Local)?;
        if let Some(reading) = reading {
            self.client.commit(|client| client.record_write(me, reading, &update)).await?;
        }
        Ok(update)
    }

    /// Takes a write into the outbox for the local replica, unless it would have to wait there.
    async fn post(&self, entity: &EntityName, planned: &mut Planned<'_>) -> Done<Option<Update>> {
        let ledger = self.server.running().map_err(AccessError::Local)?.reader.ledger();
        let (me, enclosed) =
            (self.server.me, planned.lease.iter().flat_map(Lease::enclosed).collect());
        let (update, ticket) = self.client.change(Durability::Buffered, |client| {
            client.outbox().posts_of(entity).filter(|&posts| posts < MAX_POSTS)?;
            client.order_locally(entity, &mut planned.draft, &ledger);
            let write = (std::mem::take(&mut planned.draft), enclosed);
            let (update, _) = client.mint(entity, write, Destination::Own(me), planned.time);
            planned.reading.inspect(|&reading| client.record_write(me, reading, &update));
            Some(update)
        });
        let Some(update) = update else { return Ok(None) };
        planned.lease.take().into_iter().for_each(Lease::commit);
        self.client.saved(ticket).await?;
        self.server.expect_posts(&update.vector());
        self.notifiers.postman.notify();
        Ok(Some(update))
    }

    /// Writes to the outbox, and says which replica has taken the update from there. Each write to
    /// a near replica waits for it, so that other nodes see it sooner.
    async fn write_there(
        &self,
        (access, pace): (&Access, Pace),
        (replica, horizon): (NodeId, Horizon),
        Planned { draft, reading, time, lease }: Planned<'_>,
    ) -> Done<(Update, Done<NodeId>)> {
        self.delivery.await_outbox_room(access).await?;
        let durability =
            if pace == Pace::Synced { Durability::Synced } else { Durability::Buffered };
        let write = (draft, lease.iter().flat_map(Lease::enclosed).collect());
        let ((update, _attendance), ticket) = self.client.change(durability, |client| {
            let (update, attendance) =
                client.mint(&access.entity, write, Destination::Any(horizon), time);
            reading.inspect(|&reading| client.record_write(replica, reading, &update));
            (update, attendance)
        });
        lease.take().into_iter().for_each(Lease::commit);
        self.client.saved(ticket).await?;
        if pace != Pace::Synced && access.replica.is_none() && self.router.is_far(replica) {
            self.notifiers.postman.notify();
            return Ok((update, Ok(replica)));
        }
        let holder = self.delivery.deliver(access, replica, &update.vector()).await;
        Ok((update, holder))
    }
}
