//! Getting updates out of the outbox, and waiting for their copies.
//!
//! A large body takes as long as it takes, so the deadlines here count from the last progress.

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use pawl_storage::{
    backend::Durability,
    model::{EntityName, NodeId, SectionId, Vector},
};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    protocol::{
        message::{Holders, Holding, Refusal},
        session::Purpose,
    },
    runtime::{
        Access, AccessError, LEAST_WAIT, RETRY,
        access::Obstacle,
        client::ClientStore,
        deadline,
        router::Router,
        server::{HOLDERS_WAIT, Server},
        tasks::locks::Locks,
    },
};

/// Takes the updates of one volume's outbox to its replicas.
pub struct Delivery {
    pub(super) server: Arc<Server>,
    pub(super) router: Arc<Router>,
    pub(super) client: Arc<ClientStore>,
    /// Lets one delivery carry all that an entity has waiting for a replica.
    queues: Locks<(EntityName, NodeId)>,
}

impl Delivery {
    pub fn new(server: Arc<Server>, router: Arc<Router>, client: Arc<ClientStore>) -> Self {
        Self { server, router, client, queues: Locks::default() }
    }

    /// Hands `replica` the outbox of `entity`, until it holds `last` or enough others do. The caller
    /// sets the deadline.
    pub async fn send(
        &self,
        entity: &EntityName,
        replica: NodeId,
        last: &Vector,
    ) -> Result<(), Obstacle> {
        let _turn = self.queues.lock((entity.clone(), replica)).await;
        let mut previous = None;
        loop {
            let parcel = self.client.read(|client| {
                let outbox = client.outbox();
                let wanted = outbox.is_lacked(entity, replica, last);
                let are_posts = replica == self.server.me && outbox.posts_of(entity).is_some();
                wanted.then(|| (outbox.parcel(entity, replica), are_posts))
            });
            let Some((parcel, are_posts)) = parcel else { return Ok(()) };
            let parcel = parcel.ok_or(Refusal::NotHeld)?;
            let first = parcel.updates.first().map(|update| update.dot());
            if std::mem::replace(&mut previous, first) == first {
                return Err(Obstacle::Unprepared);
            }
            let asked = parcel.of.clone();
            let holding = match are_posts {
                true => Box::pin(self.server.take_posts(parcel)).await?,
                false => Box::pin(self.router.ask(replica, parcel)).await?,
            };
            self.note_holders(replica, &asked, &holding);
        }
    }

    /// [`send`](Self::send), giving up once `replica` has fetched nothing for `patience`.
    pub async fn send_within(
        &self,
        patience: Duration,
        (entity, last): (&EntityName, &Vector),
        replica: NodeId,
    ) -> Result<(), Obstacle> {
        self.while_fetching(replica, patience, self.send(entity, replica, last))
            .await
            .unwrap_or(Err(Refusal::Late.into()))
    }

    /// The outcome of `work`, unless `replica` has fetched nothing for `patience`.
    pub async fn while_fetching<T>(
        &self,
        replica: NodeId,
        patience: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let mut work = pin!(work);
        loop {
            let progress = self.server.progress(|peer| peer == replica);
            match timeout(patience, &mut work).await {
                Ok(result) => return Some(result),
                Err(_) if self.server.progress(|peer| peer == replica) != progress => {}
                Err(_) => return None,
            }
        }
    }

    /// The outcome of `work`, and how long it took if `replica` was fetching meanwhile. That time does not count as waiting.
    /// The pauses between attempts always do, so even a replica that fetches for others without end gets only so many.
    pub async fn with_transfer_time<T>(
        &self,
        replica: NodeId,
        work: impl Future<Output = T>,
    ) -> (T, Duration) {
        let fetches = || self.server.progress(|peer| peer == replica);
        let (before, start) = (fetches(), Instant::now());
        let outcome = work.await;
        (outcome, if fetches() == before { Duration::ZERO } else { start.elapsed() })
    }

    /// Gives the local replica a moment to take what has been posted, without waiting for the postman.
    pub async fn hurry_posts(&self) {
        for entity in self.client.read(|client| client.outbox().entities()) {
            let last = self.client.read(|it| {
                it.outbox().posts_of(&entity).and(it.outbox().due(&entity, self.server.me))
            });
            if let Some(last) = last {
                self.send_within(LEAST_WAIT, (&entity, &last), self.server.me).await.ok();
            }
        }
        self.server.await_posts().await;
    }

    /// What this drops from the outbox is saved with the next commit. If that never comes, the
    /// updates are delivered once more, which is harmless.
    pub fn note_holders(&self, replica: NodeId, asked: &Vector, holding: &Holding) {
        let (freed, _) = self
            .client
            .change(Durability::Buffered, |client| client.acknowledge(replica, (asked, holding)));
        if freed {
            self.server.chunks.note_garbage();
        }
    }

    /// Gets `written`, which is in one section, onto one replica, `first` if it can, and says which.
    pub async fn deliver(
        &self,
        access: &Access,
        first: NodeId,
        written: &Vector,
    ) -> Result<NodeId, AccessError> {
        let (mut limit, mut backoff, mut patience) = (deadline(access.wait), RETRY, 2 * LEAST_WAIT);
        let (mut obstacles, section) =
            (BTreeMap::new(), written.sections().pop_first().unwrap_or_default());
        loop {
            let mut candidates = self.router.candidates(access, section, Purpose::Write)?;
            candidates.sort_by_key(|&replica| replica != first);
            for replica in candidates {
                let handed = self.send_within(patience, (&access.entity, written), replica);
                let (handed, transfer) = self.with_transfer_time(replica, handed).await;
                let Err(obstacle) = handed else { return Ok(replica) };
                limit += transfer;
                obstacles.insert(replica, obstacle);
            }
            if Instant::now() >= limit {
                return Err(AccessError::Undelivered(self.router.name_obstacles(&obstacles)));
            }
            sleep(backoff.delay()).await;
            patience = (2 * patience).min(limit - Instant::now()).max(LEAST_WAIT);
        }
    }

    pub async fn await_outbox_room(&self, access: &Access) -> Result<(), AccessError> {
        let (limit, mut backoff) = (deadline(access.wait), RETRY);
        while self.client.read(|client| client.outbox().is_full()) {
            if Instant::now() >= limit {
                return Err(AccessError::OutboxFull);
            }
            sleep(backoff.delay()).await;
        }
        Ok(())
    }

    /// Fails if `access` asks for more copies than the delivery has replicas.
    pub fn require_copies(&self, access: &Access) -> Result<(), AccessError> {
        let members = self.router.members().len();
        access
            .copies
            .filter(|&copies| copies > members)
            .map_or(Ok(()), |copies| Err(AccessError::TooManyCopies(copies, members)))
    }

    /// How many copies of a write to `section` it waits for, and the replicas that count as one.
    pub fn copies_in(
        &self,
        access: &Access,
        section: SectionId,
    ) -> Result<(usize, BTreeSet<NodeId>), AccessError> {
        let roster = self.router.roster();
        let takers = BTreeSet::from_iter(
            roster
                .holders(section)
                .filter(|&replica| roster.takes(replica, self.server.me, section)),
        );
        match access.copies.unwrap_or(takers.len()) {
            copies if copies > takers.len() => {
                Err(AccessError::TooManyCopies(copies, takers.len()))
            }
            copies => Ok((copies, takers)),
        }
    }

    /// Waits until `written` has the copies that `access` asks for. It has one already, most likely at `first`.
    pub async fn await_copies(
        &self,
        access: &Access,
        first: NodeId,
        written: &Vector,
    ) -> Result<(), AccessError> {
        for section in written.sections().into_iter().filter(|_| access.copies != Some(1)) {
            self.await_copies_in((access, section), first, &written.within(section)).await?;
        }
        Ok(())
    }

    async fn await_copies_in(
        &self,
        (access, section): (&Access, SectionId),
        first: NodeId,
        written: &Vector,
    ) -> Result<(), AccessError> {
        let (copies, takers) = self.copies_in(access, section)?;
        if copies <= 1 {
            return Ok(());
        }
        let wait = access.wait.max(LEAST_WAIT);
        let (mut limit, mut progress) = (deadline(wait), BTreeMap::new());
        // Only a replica's word counts: a delivery also ends when others have taken the update.
        let (mut holders, mut asked) = (BTreeSet::new(), first);
        loop {
            let question = self.router.ask(asked, Holders { of: written.clone(), copies });
            let mut moving = false;
            if let Ok(Ok(Holding { parts, progress: now, .. })) =
                timeout(HOLDERS_WAIT + LEAST_WAIT, question).await
            {
                holders.extend(
                    parts
                        .into_iter()
                        .filter(|(id, part)| part == written && takers.contains(id))
                        .map(|(id, _)| id),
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
                let candidates = self.router.candidates(access, section, Purpose::Write)?;
                let after = candidates.iter().skip_while(|&&id| id != asked).nth(1);
                asked = *after.or(candidates.first()).unwrap_or(&first);
                let handed = self.send_within(LEAST_WAIT, (&access.entity, written), asked);
                if let (Ok(()), transfer) = self.with_transfer_time(asked, handed).await {
                    limit += transfer;
                }
            }
        }
    }
}
