//! Getting updates out of the outbox, and waiting for their copies.
//!
//! A large body takes as long as it takes, so the deadlines here count from the last progress.

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use pawl_protocol::{
    message::{Deliver, Holders, Holding, Refusal},
    session::Purpose,
};
use pawl_storage::model::{EntityName, NodeId, SectionId, Update, Vector};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    access::Access,
    client::ClientStore,
    error::access::{AccessError, Obstacle, Result},
    router::Router,
    server::{HOLDERS_WAIT, Server},
    tasks::locks::Locks,
    timing::{LEAST_WAIT, RETRY, deadline, within},
};

/// Takes the updates of one volume's outbox to its replicas.
pub struct Delivery {
    pub(super) server: Arc<Server>,
    pub(super) router: Arc<Router>,
    pub(super) client: Arc<ClientStore>,
    /// Lets one delivery carry all that an entity has waiting for a replica.
    queues: Locks<(EntityName, NodeId)>,
    /// The updates that replicas have last turned away for lack of their causes. There is one for each writer at most.
    turned_away: Mutex<Vector>,
}

impl Delivery {
    pub fn new(server: Arc<Server>, router: Arc<Router>, client: Arc<ClientStore>) -> Self {
        Self { server, router, client, queues: Locks::default(), turned_away: Mutex::default() }
    }

    /// Sends `replica` the updates of `entity` in batches, until it holds `last` or so many others do that `last` has left the
    /// outbox. The caller sets the deadline.
    pub async fn send(
        &self,
        entity: &EntityName,
        replica: NodeId,
        last: &Vector,
    ) -> Result<(), Obstacle> {
        let _turn = self.queues.lock((entity.clone(), replica)).await;
        let mut previous = None;
        loop {
            let batch = self.client.read(|client| {
                let outbox = client.outbox();
                let wanted = outbox.is_lacked(entity, replica, last);
                let is_write_behind =
                    replica == self.server.me && outbox.write_behind_count(entity).is_some();
                wanted.then(|| (outbox.batch(entity, replica), is_write_behind))
            });
            let Some((batch, is_write_behind)) = batch else { return Ok(()) };
            let batch = batch.ok_or(Refusal::NotHeld)?;
            let first = batch.updates.first().map(|update| update.dot());
            // The replica has taken none of the last batch, so it lacks something that the batch depends on.
            if std::mem::replace(&mut previous, first) == first {
                self.note_turned_away(batch.updates.first());
                return Err(Obstacle::Unprepared);
            }
            let asked = batch.of.clone();
            let holding = if is_write_behind {
                Box::pin(self.server.take_write_behind(batch)).await?
            } else {
                Box::pin(self.router.ask(replica, batch)).await?
            };
            self.note_holders(replica, &asked, &holding);
        }
    }

    fn note_turned_away(&self, update: Option<&Update>) {
        let queued = self.client.read(|client| client.outbox().vector());
        let mut turned_away = self.turned_away.lock();
        *turned_away =
            turned_away.meet(&queued).joined(&update.map(Update::vector).unwrap_or_default());
    }

    /// Whether the next update that `replica` lacks of `entity` has been turned away before, so that later ones must wait too.
    pub fn is_held_up(&self, entity: &EntityName, replica: NodeId) -> bool {
        let turned_away = self.turned_away.lock().clone();
        let is_stuck = |batch: Deliver| {
            batch.updates.first().is_some_and(|it| turned_away.contains(&it.vector()))
        };
        !turned_away.is_empty()
            && self
                .client
                .read(|client| client.outbox().batch(entity, replica))
                .is_some_and(is_stuck)
    }

    /// [`send`](Self::send), giving up once `replica` has fetched nothing for `time_limit`.
    pub async fn send_within(
        &self,
        time_limit: Duration,
        entity: &EntityName,
        replica: NodeId,
        last: &Vector,
    ) -> Result<(), Obstacle> {
        let sent = self.while_fetching(replica, time_limit, self.send(entity, replica, last)).await;
        sent.unwrap_or(Err(Refusal::Late.into()))
    }

    /// Returns the outcome of `work`, or `None` once `replica` has fetched nothing from this node for `time_limit`.
    pub async fn while_fetching<T>(
        &self,
        replica: NodeId,
        time_limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let mut work = pin!(work);
        loop {
            let progress = self.server.transfers.fetches_by(replica);
            match timeout(time_limit, &mut work).await {
                Ok(result) => return Some(result),
                Err(_) if self.server.transfers.fetches_by(replica) != progress => {}
                Err(_) => return None,
            }
        }
    }

    /// Returns the outcome of `work`, and how long it took if `replica` was fetching meanwhile. That time does not count as waiting.
    /// The pauses between attempts always do, so even a replica that fetches for others without end gets only so many.
    pub async fn with_transfer_time<T>(
        &self,
        replica: NodeId,
        work: impl Future<Output = T>,
    ) -> (T, Duration) {
        let fetches = || self.server.transfers.fetches_by(replica);
        let before = fetches();
        let start = Instant::now();
        let outcome = work.await;
        (outcome, if fetches() == before { Duration::ZERO } else { start.elapsed() })
    }

    /// Gives the local replica a moment to take all write-behind entries now, ahead of the flusher's next round.
    pub async fn flush_write_behind(&self) {
        let me = self.server.me;
        for entity in self.client.read(|client| client.outbox().entities()) {
            let last = self.client.read(|client| {
                client.outbox().write_behind_count(&entity).and(client.outbox().due(&entity, me))
            });
            if let Some(last) = last {
                self.send_within(LEAST_WAIT, &entity, me, &last).await.ok();
            }
        }
        self.server.replica.await_write_behind().await;
    }

    /// Notes who holds the updates in `asked`, and drops those with enough holders from the outbox. That is saved with the
    /// next commit. If none comes, the updates are delivered once more, which is harmless.
    pub fn note_holders(&self, replica: NodeId, asked: &Vector, holding: &Holding) {
        if self.client.change_buffered(|client| client.acknowledge(replica, (asked, holding))) {
            self.server.chunks.note_garbage();
        }
    }

    /// Delivers the updates up to `last`, which is in one section, to any one replica, trying `first` first.
    /// Returns the replica that took them.
    pub async fn deliver(&self, access: &Access, first: NodeId, last: &Vector) -> Result<NodeId> {
        let section = last.sections().pop_first().unwrap_or_default();
        let mut limit = deadline(access.wait);
        let mut time_limit = 2 * LEAST_WAIT;
        let mut backoff = RETRY;
        let mut obstacles = BTreeMap::new();
        loop {
            let mut candidates = self.router.candidates(access, section, Purpose::Write)?;
            candidates.sort_by_key(|&replica| replica != first);
            for replica in candidates {
                let sent = self.send_within(time_limit, &access.entity, replica, last);
                let (sent, transfer) = self.with_transfer_time(replica, sent).await;
                let Err(obstacle) = sent else { return Ok(replica) };
                limit += transfer;
                obstacles.insert(replica, obstacle);
            }
            if Instant::now() >= limit {
                return Err(AccessError::Undelivered(self.router.name_obstacles(&obstacles)));
            }
            sleep(backoff.delay()).await;
            time_limit = (2 * time_limit).min(limit - Instant::now()).max(LEAST_WAIT);
        }
    }

    pub async fn await_outbox_room(&self, access: &Access) -> Result {
        let limit = deadline(access.wait);
        let mut backoff = RETRY;
        while self.client.read(|client| client.outbox().is_full()) {
            if Instant::now() >= limit {
                return Err(AccessError::OutboxFull);
            }
            sleep(backoff.delay()).await;
        }
        Ok(())
    }

    /// Fails if `access` asks for more copies than the volume has replicas.
    pub fn require_copies(&self, access: &Access) -> Result {
        let members = self.router.members().len();
        match access.copies {
            Some(copies) if copies > members => Err(AccessError::TooManyCopies(copies, members)),
            _ => Ok(()),
        }
    }

    /// Returns how many copies `access` asks of a write to `section`, and the replicas that count as a copy.
    pub fn copies_in(
        &self,
        access: &Access,
        section: SectionId,
    ) -> Result<(usize, BTreeSet<NodeId>)> {
        let membership = self.router.membership();
        let takes = |&replica: &NodeId| membership.takes(replica, self.server.me, section);
        let takers = BTreeSet::from_iter(membership.holders(section).filter(takes));
        let copies = access.copies.unwrap_or(takers.len());
        if copies > takers.len() {
            return Err(AccessError::TooManyCopies(copies, takers.len()));
        }
        Ok((copies, takers))
    }

    /// Waits until `written` has the copies that `access` asks for. It has one already, most likely at `first`.
    pub async fn await_copies(&self, access: &Access, first: NodeId, written: &Vector) -> Result {
        if access.copies != Some(1) {
            for section in written.sections() {
                self.await_copies_in(access, section, first, &written.within(section)).await?;
            }
        }
        Ok(())
    }

    async fn await_copies_in(
        &self,
        access: &Access,
        section: SectionId,
        first: NodeId,
        written: &Vector,
    ) -> Result {
        let (copies, takers) = self.copies_in(access, section)?;
        if copies <= 1 {
            return Ok(());
        }
        let wait = access.wait.max(LEAST_WAIT);
        let mut limit = deadline(wait);
        let mut progress = BTreeMap::new();
        // Only a replica's word counts: a delivery also ends when others have taken the update.
        let mut holders = BTreeSet::new();
        let mut asked = first;
        loop {
            let question = self.router.ask(asked, Holders { of: written.clone(), copies });
            let mut moving = false;
            if let Ok(holding) = within(HOLDERS_WAIT + LEAST_WAIT, question).await {
                let whole = holding.parts.into_iter().filter(|(_, part)| part == written);
                holders.extend(whole.map(|(id, _)| id).filter(|id| takers.contains(id)));
                moving = progress.insert(asked, holding.progress) != Some(holding.progress);
            } else {
                sleep(HOLDERS_WAIT / 10).await;
            }
            if holders.len() >= copies {
                return Ok(());
            } else if moving {
                limit = deadline(wait);
            } else if Instant::now() >= limit {
                return Err(AccessError::TooFewCopies(holders.len().max(1), copies));
            } else {
                // This node may reach replicas that `asked` does not.
                let candidates = self.router.candidates(access, section, Purpose::Write)?;
                let after = candidates.iter().skip_while(|&&id| id != asked).nth(1);
                asked = *after.or(candidates.first()).unwrap_or(&first);
                let sent = self.send_within(LEAST_WAIT, &access.entity, asked, written);
                if let (Ok(()), transfer) = self.with_transfer_time(asked, sent).await {
                    limit += transfer;
                }
            }
        }
    }
}
