//! The mediator's writes. Each is a read, a plan, and one update.

use std::{collections::BTreeSet, time::Duration};

use pawl_storage::{
    body::Lease,
    model::{Author, NodeId, Update},
    replica::{Answer, Query},
};
use tokio::time::timeout_at;

use super::{Access, AccessError, Volume, deadline, mediator::LEAST_WAIT, uptime, wall_clock};
use crate::protocol::{
    message::Refusal,
    plan::{Context, Operation},
    reading::Wanted,
    replica::Command,
};

/// How long a write waits for another of the same path, beyond its own wait.
const QUEUE_WAIT: Duration = Duration::from_secs(60);

/// A write that is durable on this node.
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
        let written = self.submit(access, operation, lease).await;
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
        self.mint(access, operation, queries, lease).await
    }

    async fn mint(
        &self,
        access: &Access,
        operation: &Operation,
        queries: Vec<Query>,
        lease: &mut Option<Lease>,
    ) -> Result<Written, AccessError> {
        let entity = &access.entity;
        let (horizon, _) = self.change_client(|client| client.horizon(uptime()));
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
            // The entity's earlier writes come first, if the replica can take them.
            if let Some(last) = self.client(|client| client.outbox().last_of(entity)) {
                self.hand_over_within(LEAST_WAIT, (entity, &last), replica).await.ok();
            }
            let running = self.server.running().map_err(AccessError::Local)?;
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
        let ((update, _attendance), ticket) = self.change_client(|client| {
            let (update, attendance) = client.mint(entity, draft, horizon, context.now);
            client.record_write(replica, &answers, &update);
            (update, attendance)
        });
        lease.take().into_iter().for_each(Lease::commit);
        self.saved(ticket).await?;
        let (replica, undelivered) = match self.deliver(access, replica, &update.vector()).await {
            Ok(holder) => (holder, None),
            Err(error) => (replica, Some(error)),
        };
        Ok(Written { answers, update: Some(update), replica, undelivered })
    }
}
