//! Getting updates out of the outbox, and waiting for their copies.
//!
//! A large body takes as long as it takes, so the deadlines here count from the last progress.

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    time::Duration,
};

use pawl_storage::{
    backend::Durability,
    model::{EntityName, NodeId, Vector},
};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    Access, AccessError, Volume,
    access::Obstacle,
    deadline,
    mediator::{LEAST_WAIT, RETRY},
    server::HOLDERS_WAIT,
};
use crate::protocol::message::{Barrier, Holders, Holding, Refusal};

impl Volume {
    /// Hands `replica` the outbox of `entity`, until it holds `last` or enough others do. The caller
    /// sets the deadline.
    pub(super) async fn hand_over(
        &self,
        entity: &EntityName,
        replica: NodeId,
        last: &Vector,
    ) -> Result<(), Obstacle> {
        let _lane = self.lanes.lock((entity.clone(), replica)).await;
        let mut previous = None;
        loop {
            let parcel = self.client(|client| {
                let outbox = client.outbox();
                let wanted = !outbox.is_held_by(replica, last) && outbox.still_has(entity, last);
                let are_posts = replica == self.server.me && outbox.posts_of(entity).is_some();
                wanted.then(|| outbox.parcel(entity, replica))?.map(|parcel| (parcel, are_posts))
            });
            let Some((parcel, are_posts)) = parcel else { return Ok(()) };
            let first = parcel.updates.first().map(|update| update.dot());
            if std::mem::replace(&mut previous, first) == first {
                return Err(Obstacle::Unprepared);
            }
            let asked = parcel.of.clone();
            let holding = match are_posts {
                true => self.server.take_posts(parcel).await?,
                false => self.ask(replica, parcel).await?,
            };
            self.note_holders(replica, &asked, &holding);
        }
    }

    /// [`hand_over`](Self::hand_over), giving up once `replica` has fetched nothing for `patience`.
    pub(super) async fn hand_over_within(
        &self,
        patience: Duration,
        (entity, last): (&EntityName, &Vector),
        replica: NodeId,
    ) -> Result<(), Obstacle> {
        let mut hand_over = pin!(self.hand_over(entity, replica, last));
        loop {
            let progress = self.server.progress(|peer| peer == replica);
            match timeout(patience, &mut hand_over).await {
                Ok(result) => return result,
                Err(_) if self.server.progress(|peer| peer == replica) != progress => {}
                Err(_) => return Err(Refusal::Late.into()),
            }
        }
    }

    /// Gives the local replica a moment to take what has been posted, without waiting for the postman.
    pub(super) async fn hurry_posts(&self) {
        for entity in self.client(|client| client.outbox().entities()) {
            let last =
                self.client(|it| it.outbox().posts_of(&entity).and(it.outbox().last_of(&entity)));
            if let Some(last) = last {
                self.hand_over_within(LEAST_WAIT, (&entity, &last), self.server.me).await.ok();
            }
        }
        self.server.await_posts().await;
    }

    /// What this drops from the outbox is saved with the next commit. If that never comes, the
    /// updates are delivered once more, which is harmless.
    pub(super) fn note_holders(&self, replica: NodeId, asked: &Vector, holding: &Holding) {
        let members = self.members().len();
        let (freed, _) = self.change_client(Durability::Buffered, |client| {
            client.acknowledge(replica, (asked, holding), members)
        });
        if freed {
            self.server.chunks.note_garbage();
        }
    }

    /// Gets `written` onto one replica, `first` if it can, and says which.
    pub(super) async fn deliver(
        &self,
        access: &Access,
        first: NodeId,
        written: &Vector,
    ) -> Result<NodeId, AccessError> {
        let (mut limit, mut backoff, mut patience) = (deadline(access.wait), RETRY, 2 * LEAST_WAIT);
        let mut obstacles = BTreeMap::new();
        loop {
            let mut candidates = self.candidates(access)?;
            candidates.sort_by_key(|&replica| replica != first);
            for replica in candidates {
                let progress = self.server.progress(|peer| peer == replica);
                match self.hand_over_within(patience, (&access.entity, written), replica).await {
                    Ok(()) => return Ok(replica),
                    Err(obstacle) => obstacles.insert(replica, obstacle),
                };
                if self.server.progress(|peer| peer == replica) > progress + 1 {
                    limit = deadline(access.wait);
                }
            }
            if Instant::now() >= limit {
                return Err(AccessError::Undelivered(self.name_obstacles(&obstacles)));
            }
            sleep(backoff.delay()).await;
            patience = (2 * patience).min(limit - Instant::now()).max(LEAST_WAIT);
        }
    }

    pub(super) async fn await_outbox_room(&self, access: &Access) -> Result<(), AccessError> {
        let (limit, mut backoff) = (deadline(access.wait), RETRY);
        while self.client(|client| client.outbox().is_full()) {
            if Instant::now() >= limit {
                return Err(AccessError::OutboxFull);
            }
            sleep(backoff.delay()).await;
        }
        Ok(())
    }

    pub(super) fn copies_wanted(&self, access: &Access) -> Result<usize, AccessError> {
        let members = self.members().len();
        match access.copies.unwrap_or(members) {
            copies if copies > members => Err(AccessError::TooManyCopies(copies, members)),
            copies => Ok(copies),
        }
    }

    /// Waits until `copies` replicas hold `written`, which one already does, most likely `first`.
    pub(super) async fn await_copies(
        &self,
        access: &Access,
        first: NodeId,
        written: &Vector,
        copies: usize,
    ) -> Result<(), AccessError> {
        if copies <= 1 {
            return Ok(());
        }
        let wait = access.wait.max(LEAST_WAIT);
        let (mut limit, mut progress) = (deadline(wait), BTreeMap::new());
        // Only a replica's word counts: a delivery also ends when others have taken the update.
        let (mut holders, mut asked) = (BTreeSet::new(), first);
        loop {
            let question = self.ask(asked, Holders { of: written.clone(), copies });
            let mut moving = false;
            if let Ok(Ok(Holding { parts, progress: now })) =
                timeout(HOLDERS_WAIT + LEAST_WAIT, question).await
            {
                holders.extend(
                    parts.into_iter().filter(|(_, part)| part == written).map(|(id, _)| id),
                );
                moving = progress.insert(asked, now).is_none_or(|before| now != before);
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
                let candidates = self.candidates(access)?;
                let after = candidates.iter().skip_while(|&&id| id != asked).nth(1);
                asked = *after.or(candidates.first()).unwrap_or(&first);
                let fetched = || self.server.progress(|peer| peer == asked);
                let (before, start) = (fetched(), Instant::now());
                let handed =
                    self.hand_over_within(LEAST_WAIT, (&access.entity, written), asked).await;
                if handed.is_ok() && fetched() != before {
                    // That was a transfer, not a wait.
                    limit += start.elapsed();
                }
            }
        }
    }

    /// Waits until this node and every replica hold all that any of them holds now.
    pub async fn sync(&self, wait: Duration) -> Result<(), AccessError> {
        self.publish(None).await.map_err(AccessError::Unpublished)?;
        self.get_in_step(wait).await?;
        self.mounts.refresh(None).await;
        Ok(())
    }

    async fn get_in_step(&self, wait: Duration) -> Result<(), AccessError> {
        let limit = deadline(wait);
        let left = || limit.saturating_duration_since(Instant::now());
        for entity in self.client(|client| client.outbox().entities()) {
            if let Some(last) = self.client(|client| client.outbox().last_of(&entity)) {
                let access = Access { entity, wait: left(), ..Access::default() };
                let first = self.selector.lock().selected().unwrap_or(self.server.me);
                let delivered = timeout_at(limit + LEAST_WAIT, self.deliver(&access, first, &last));
                let late = |_| AccessError::NotInStep("the outbox is not delivered".to_owned());
                delivered.await.map_err(late)??;
            }
        }

        let (mut backoff, mut obstacles) = (RETRY, BTreeMap::new());
        loop {
            for replica in self.candidates(&Access::default())? {
                let barrier =
                    self.ask(replica, Barrier { members: self.members(), timeout: left() });
                match timeout_at(limit + LEAST_WAIT, barrier).await.unwrap_or(Err(Refusal::Late)) {
                    Ok(()) => return Ok(()),
                    Err(Refusal::Unacknowledged(lagging)) => return Err(self.lagging(&lagging)),
                    Err(refusal) => obstacles.insert(replica, refusal.into()),
                };
                if left().is_zero() {
                    return Err(AccessError::NotInStep(
                        self.name_obstacles(&obstacles).to_string(),
                    ));
                }
            }
            sleep(backoff.delay().min(left())).await;
        }
    }

    fn lagging(&self, lagging: &[NodeId]) -> AccessError {
        let replicas = self.replicas.lock();
        let names = replicas.iter().filter(|(id, _)| lagging.contains(id));
        let names = Vec::from_iter(names.map(|(_, name)| name.as_str()));
        AccessError::NotInStep(format!("no acknowledgement from {}", names.join(", ")))
    }
}
