//! Reading and writing the records of ownership.
//!
//! All of a node's accesses to them are those of one entity. Its view is stored, so a node that has handed a file on is never
//! again shown that it owns the file.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_protocol::{
    catalog::Catalog, consistency::Consistency, locks::Record, message::Refusal, plan::Operation,
    reading::Wanted, view::View,
};
use pawl_storage::{
    model::{EntityName, Epoch, LockMode, NodeName, ObjectId, Ownership, Path, SectionId, Vector},
    replica::Query,
};
use tokio::{sync::watch, time::timeout};
use tracing::warn;

use super::lock::Lock;
use crate::{
    access::Access,
    env::uptime,
    error::access::{AccessError, Obstacle, Obstacles, Result},
    mediator::{Caching, Mediator, writing::WriteMode},
    timing::LEAST_WAIT,
};

/// Replicas that each have part of what the view needs have brought that together within this time.
const LOST_AFTER: Duration = Duration::from_secs(20);

pub struct Records {
    mediator: Arc<Mediator>,
    catalog: watch::Receiver<Arc<Catalog>>,
    access: Access,
    /// Since when every replica has been older than the view.
    stale_since: Mutex<Option<Duration>>,
}

impl Records {
    pub fn new(mediator: Arc<Mediator>, catalog: watch::Receiver<Arc<Catalog>>) -> Self {
        let access = Access { entity: EntityName::locks(), wait: LEAST_WAIT, ..Access::default() };
        Self { mediator, catalog, access, stale_since: Mutex::default() }
    }

    /// Reads the record of `lock` from a replica that holds `at_least`.
    pub async fn read(&self, lock: &Lock, at_least: &Vector) -> Result {
        self.await_and_require(at_least).await?;
        let _turn = lock.record_turn.lock().await;
        self.read_in_turn(lock).await
    }

    /// Reads the record of `lock` if that is due. If it cannot be read, an earlier reading goes on counting.
    pub async fn refresh(&self, lock: &Lock) -> Result {
        let _turn = lock.record_turn.lock().await;
        if !lock.state.lock().needs_reading(uptime()) {
            return Ok(());
        }
        let outcome = self.read_in_turn(lock).await;
        if outcome.is_err() && lock.state.lock().keep_record(uptime()) { Ok(()) } else { outcome }
    }

    async fn read_in_turn(&self, lock: &Lock) -> Result {
        let (object, section) = (lock.key.object, lock.key.object.section);
        let mut wanted = Wanted::Paths(vec![Query::at(object)]);
        let read = self.mediator.consult_replicas(&self.access, &mut wanted, None, Caching::Off);
        let read = Box::pin(read).await;
        self.forget_lost_records(read.as_ref().err());
        let (_, reading) = read?;
        let answer = &reading.answers[0];
        let found = answer.object(object).and_then(|it| it.object.ownership(&lock.key));
        let mut version = found.iter().map(|(_, dot)| Vector::of(section, *dot)).sum::<Vector>();
        version.join(&answer.gone().map(|it| it.version.clone()).unwrap_or_default());
        let is_gone = answer.dead_end.is_some() || answer.object(object).is_none();
        let record = match found {
            found if is_gone => Record::Gone(found.map(|(ownership, _)| ownership.owner)),
            Some((ownership, _)) => Record::Owned(ownership),
            None if lock.key.name.is_some() => Record::Gone(None),
            None => Record::Unowned,
        };
        let path = self.mediator.router.sections().whole_path(section, &answer.path);
        let path = match &lock.key.name {
            _ if is_gone => None,
            Some(name) => path.join(name).ok(),
            None => Some(path),
        };
        let local = self.mediator.server.replica.knowledge().ok();

        let mut state = lock.state.lock();
        let mut notes = lock.notes.lock();
        let is_first = notes.version.is_empty();
        let was_exclusive = state.mode() == Some(LockMode::Exclusive);
        let (before, was_due) = (state.record().clone(), state.needs_reading(uptime()));
        if state.adopt(record, uptime())
            && let Some(ownership) = state.ownership()
        {
            notes.tenure += 1;
            notes.last_mount = None;
            let has_had_others = ownership.epoch != Epoch::default();
            notes.inherited =
                if has_had_others { version.joined(&ownership.after) } else { Vector::default() };
            notes.written = Vector::default();
            // Sessions may have written under the lock before the node restarted.
            if is_first && ownership.owner == self.mediator.server.me {
                notes.before_start =
                    local.map(|it| it.frontier().within(section)).unwrap_or_default();
            }
        }
        if was_exclusive && state.mode().is_none() {
            let (volume, path) = (&self.mediator.name, path.clone().unwrap_or_default());
            warn!(%volume, %path, "a lock that is held here has been broken, so its holders get EIO ");
        }
        (notes.version, notes.path) = (version, path);
        let is_news = was_due || *state.record() != before;
        drop((state, notes));
        if is_news {
            lock.changed.notify_waiters();
        }
        Ok(())
    }

    /// Forgets the view if every replica answers, and has long been older. What it has seen was then lost in a restore.
    fn forget_lost_records(&self, error: Option<&AccessError>) {
        let Mediator { client, router, .. } = &*self.mediator;
        let entity = &self.access.entity;
        let is_stale = |(_, obstacle): &&(_, Obstacle)| *obstacle == Obstacle::Stale;
        let is_lost = matches!(error, Some(AccessError::Stale(_, Obstacles(all))) if all.iter().filter(is_stale).count() == router.replicas().len())
            && client.read(|it| it.outbox().updates_of(entity).next().is_none());
        let mut since = self.stale_since.lock();
        *since = is_lost.then(|| since.unwrap_or_else(uptime));
        if since.take_if(|since| uptime() >= *since + LOST_AFTER).is_some() {
            client.change_buffered(|it| it.forget(entity, &Path::default(), &router.sections()));
        }
    }

    /// Replaces the record of `lock`, which must still have the epoch `expected`. With `at_home`, the home makes the write, so
    /// that of several nodes which try at once only one succeeds.
    pub async fn write(
        &self,
        lock: &Lock,
        expected: Option<Epoch>,
        record: Ownership,
        at_home: bool,
    ) -> Result {
        let consistency = if at_home { Consistency::Strong } else { Consistency::View };
        let access = Access { consistency, ..self.access.clone() };
        let operation = Operation::SetOwnership(lock.key.clone(), expected, record.into());
        let _turn = lock.record_turn.lock().await;
        let mut lease = None;
        let write =
            self.mediator.submit_to_replica(&access, WriteMode::Synced, &operation, &mut lease);
        Box::pin(write).await?.undelivered.map_or(Ok(()), Err)
    }

    /// Publishes what has been written through the node's mounts. Returns all that its entities have written, and that some
    /// replica may lack. `locked` is the file whose lock is about to pass on.
    pub async fn publish(&self, locked: Option<ObjectId>) -> Result<Vector> {
        let Mediator { caches, client, .. } = &*self.mediator;
        caches.publish_for_lock(locked).await.map_err(AccessError::Unpublished)?;
        let unsettled = |view: &View| view.written().meet(&view.seen());
        Ok(client.read(|client| {
            client.views().values().map(unsettled).sum::<Vector>().joined(&client.outbox().vector())
        }))
    }

    /// The part of `vector` that some entity on this node still tells apart from the stable updates.
    pub fn unsettled(&self, vector: &Vector) -> Vector {
        self.mediator
            .client
            .read(|client| vector.meet(&client.views().values().map(View::seen).sum()))
    }

    /// Waits until a replica holds `vector`, and has all later reads and writes of records come after it.
    pub async fn await_and_require(&self, vector: &Vector) -> Result {
        self.await_all(vector, self.access.wait).await?;
        self.raise_floor(&self.access.entity, vector);
        Ok(())
    }

    /// Waits until each section's part of `vector` is on the local replica, or on another if the section is not held here.
    pub async fn await_all(&self, vector: &Vector, wait: Duration) -> Result {
        for section in vector.sections() {
            self.await_section(section, vector.within(section), wait).await?;
        }
        Ok(())
    }

    async fn await_section(&self, section: SectionId, part: Vector, wait: Duration) -> Result {
        let Mediator { server, delivery, .. } = &*self.mediator;
        if !self.is_served_here(section) {
            let access = Access { wait, ..self.access.clone() };
            return Box::pin(self.mediator.await_replica(&access, section, part)).await;
        }
        if !server.replica.knowledge().is_ok_and(|it| it.holds(&part)) {
            Box::pin(delivery.flush_write_behind()).await;
        }
        let held = timeout(wait.max(LEAST_WAIT), server.replica.until_holds(&part)).await;
        held.map_err(|_| AccessError::Local(Refusal::NotReady))
    }

    /// Waits until the replica on `node` holds `part` of `section`.
    pub async fn await_on(
        &self,
        node: Option<NodeName>,
        section: SectionId,
        part: Vector,
    ) -> Result {
        let access = Access { replica: node, ..self.access.clone() };
        self.mediator.await_replica(&access, section, part).await
    }

    fn is_served_here(&self, section: SectionId) -> bool {
        let Mediator { server, router, .. } = &*self.mediator;
        router.is_held_here(section)
            && server.replica.knowledge().is_ok_and(|it| it.ready.has(section))
    }

    /// Has the entity or session of `access` see nothing older than `vector`. Waits for the local replica first, so that the
    /// entity's other programs are not held up.
    pub async fn require(&self, access: &Access, vector: &Vector) -> Result {
        let name = &self.mediator.name;
        let may_be_lost =
            self.catalog.borrow().volumes.get(name).is_some_and(|it| !it.lost.is_empty());
        for section in vector.sections() {
            let part = vector.within(section);
            if self.is_served_here(section) || may_be_lost {
                match self.await_section(section, part.clone(), LEAST_WAIT).await {
                    Err(_) if may_be_lost => continue,
                    held => held?,
                }
            }
            match &access.session {
                Some(carried) => carried.require(&part),
                None => self.raise_floor(&access.entity, &part),
            }
        }
        Ok(())
    }

    fn raise_floor(&self, entity: &EntityName, vector: &Vector) {
        if !vector.is_empty() {
            self.mediator.client.change_buffered(|client| client.record_whole(entity, vector));
        }
    }
}
