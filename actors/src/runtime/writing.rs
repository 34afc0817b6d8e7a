//! The mediator's writes. Each is a read, a plan, and one update.

use std::{collections::BTreeSet, time::Duration};

use pawl_storage::{
    backend::{Durability, Ticket},
    body::Lease,
    model::{Author, Draft, EntityName, NodeId, Timestamp, Update},
    replica::{Answer, Query},
};
use tokio::time::timeout_at;

use super::{
    Access, AccessError, Volume, access::Obstacle, deadline, mediator::LEAST_WAIT,
    replica::Running, uptime, wall_clock,
};
use crate::protocol::{
    message::Refusal,
    plan::{Context, Operation},
    reading::Wanted,
    replica::Command,
};

/// How long a write waits for another of the same path, beyond its own wait.
const QUEUE_WAIT: Duration = Duration::from_secs(60);

/// Beyond this many posts, a writer waits for them to be applied.
const MAX_POSTS: usize = 1024;

/// Each write to a replica that is nearer than this waits for it, so other nodes see it sooner.
pub const FAR: Duration = Duration::from_millis(10);

/// What a write waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// To be synced, here and on a replica.
    Synced,
    /// To be safe from the death of this process. It may be only in the outbox, and not be synced.
    Posted,
}

/// A write that is stored on this node.
pub struct Written {
    /// What it was planned from.
    pub answers: Vec<Answer>,
    /// Its update, if it needed one.
    pub update: Option<Update>,
    /// The replica that has it, or else the one that it was planned at.
    pub replica: NodeId,
    /// Why it is only in the outbox, if it is.
    pub undelivered: Option<AccessError>,
}

impl Volume {
    /// [`submit`](Self::submit)s `operation`, has the mounts show it, and waits for its copies.
    pub(super) async fn write(
        &self,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Result<Vec<Answer>, AccessError> {
        let copies = self.copies_wanted(access)?;
        self.mounts.publish(Some(&access.entity)).await.ok();
        self.server.await_posts().await;
        let written = self.submit(access, Pace::Synced, operation, lease).await;
        self.mounts.refresh(None).await;
        let written = written?;
        match (written.undelivered, written.update) {
            (Some(error), _) => return Err(error),
            (None, Some(update)) => {
                self.await_copies(access, written.replica, &update.vector(), copies).await?;
            }
            (None, None) => {}
        }
        Ok(written.answers)
    }

    /// Carries out `operation`, whose new bodies `lease` holds, and tries to get it onto one
    /// replica. The lease is taken only once the plan has succeeded.
    pub(super) async fn submit(
        &self,
        access: &Access,
        pace: Pace,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Result<Written, AccessError> {
        let (queries, local) =
            (operation.queries(), self.candidates(access)?.first() == Some(&self.server.me));
        let mut routes = BTreeSet::from_iter(queries.iter().map(|query| query.route.clone()));
        if let Operation::MkdirAll(path, _) = operation {
            // Two of these would each create a parent that they share. The two directories would
            // be shown as one, but stay two.
            routes.insert(path.prefix(1).into());
        }
        let (limit, mut guards) = (deadline(access.wait.saturating_add(QUEUE_WAIT)), Vec::new());
        for route in routes {
            let guard = timeout_at(limit, self.paths.lock((route.clone(), local))).await;
            guards.push(guard.map_err(|_| AccessError::Busy(route.path))?);
        }
        self.mint((access, pace), operation, queries, lease).await
    }

    /// Takes `draft` into the outbox for the local replica, unless it would have to wait there.
    fn post(
        &self,
        entity: &EntityName,
        (draft, answers): (&mut Draft, &[Answer]),
        running: &Running,
        now: Timestamp,
    ) -> Option<(Update, Ticket)> {
        let (me, ledger) = (self.server.me, running.reader.ledger());
        let (update, ticket) = self.change_client(Durability::Buffered, |client| {
            client.outbox().posts_of(entity).filter(|&posts| posts < MAX_POSTS)?;
            client.order_locally(entity, draft, &ledger);
            let update = client.post(entity, std::mem::take(draft), me, now);
            client.record_write(me, answers, &update);
            Some(update)
        });
        Some((update?, ticket))
    }

    /// Plans `operation`, and gets its update, if it needs one, as far as `pace` says.
    async fn mint(
        &self,
        (access, pace): (&Access, Pace),
        operation: &Operation,
        queries: Vec<Query>,
        lease: &mut Option<Lease>,
    ) -> Result<Written, AccessError> {
        let entity = &access.entity;
        let (horizon, _) =
            self.change_client(Durability::Buffered, |client| client.horizon(uptime()));
        let (replica, reading) =
            self.consult(access, Wanted::Paths(queries), Some(&horizon)).await?;

        let author = Author { node: self.node.clone(), entity: entity.clone() };
        let context = Context { author: &author, now: wall_clock(), seed: rand::random() };
        let changes = operation.plan(&reading.answers, &context)?;
        if changes.is_empty() {
            return Ok(Written {
                answers: reading.answers,
                update: None,
                replica,
                undelivered: None,
            });
        }
        let (mut draft, answers) = (reading.draft(changes), reading.answers);

        if replica == self.server.me {
            let running = self.server.running().map_err(AccessError::Local)?;
            if pace == Pace::Posted
                && let Some((update, ticket)) =
                    self.post(entity, (&mut draft, &answers), &running, context.now)
            {
                lease.take().into_iter().for_each(Lease::commit);
                self.saved(ticket).await?;
                self.server.posted.send_modify(|posted| _ = posted.join(&update.vector()));
                return Ok(Written { answers, update: Some(update), replica, undelivered: None });
            }
            // The entity's earlier writes come first, if the replica can take them.
            if let Some(last) = self.client(|client| client.outbox().last_of(entity)) {
                if self.client(|client| client.outbox().posts_of(entity)).is_none() {
                    self.hand_over_within(LEAST_WAIT, (entity, &last), replica).await.ok();
                } else if let Err(Obstacle::Refused(refusal)) =
                    self.hand_over(entity, replica, &last).await
                {
                    return Err(AccessError::Local(refusal));
                }
            }
            self.client(|client| {
                client.order_locally(entity, &mut draft, &running.reader.ledger())
            });
            let outcome = running.submit(Command::Write(entity.clone(), draft), lease.take()).await;
            let update = outcome.and_then(|done| done.minted.ok_or(Refusal::NotReady));
            let update = update.map_err(AccessError::Local)?;
            self.commit_client(|client| client.record_write(replica, &answers, &update)).await?;
            return Ok(Written { answers, update: Some(update), replica, undelivered: None });
        }

        self.await_outbox_room(access).await?;
        let durability =
            if pace == Pace::Posted { Durability::Buffered } else { Durability::Synced };
        let ((update, _attendance), ticket) = self.change_client(durability, |client| {
            let (update, attendance) = client.mint(entity, draft, horizon, context.now);
            client.record_write(replica, &answers, &update);
            (update, attendance)
        });
        lease.take().into_iter().for_each(Lease::commit);
        self.saved(ticket).await?;
        if pace == Pace::Posted && access.replica.is_none() && self.round_trip(replica) >= FAR {
            self.server.posted.send_modify(|_| ());
            return Ok(Written { answers, update: Some(update), replica, undelivered: None });
        }
        let (replica, undelivered) = match self.deliver(access, replica, &update.vector()).await {
            Ok(holder) => (holder, None),
            Err(error) => (replica, Some(error)),
        };
        Ok(Written { answers, update: Some(update), replica, undelivered })
    }
}
