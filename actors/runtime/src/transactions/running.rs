//! The reads and writes of a transaction that is running.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pawl_protocol::{
    plan::Operation,
    planted::Bug,
    reading::{Reading, Wanted},
    seed::Seed,
    transaction::{JournalEntry, TransactionId, Work, Workspace},
};
use pawl_storage::{
    body::ChunkLease,
    model::{Author, NodeId, ObjectId, SectionId, Vector},
};

use crate::{
    access::{Access, PrivateView, Written},
    env::{self, wall_clock},
    error::access::{AccessError, Result},
    mediator::Mediator,
    tasks::threads::{briefly, suspendable},
};

/// One attempt at a transaction. An [`Access`] that names it reads and writes its private view.
#[derive(Clone)]
pub struct Transaction(Arc<Running>);

struct Running {
    mediator: Arc<Mediator>,
    access: Access,
    start: Start,
    /// `None` once the attempt has ended. The lock's holder may wait for another node, so no async worker takes the lock.
    workspace: Mutex<Option<Workspace>>,
    notes: Mutex<Notes>,
}

/// What an attempt begins from.
#[derive(Default)]
pub(super) struct Start {
    /// The journal entry whose place the attempt takes.
    pub place: Option<TransactionId>,
    /// What its snapshots must hold.
    pub fresh: Vector,
    /// An earlier result to lay over the snapshots.
    pub result: Option<JournalEntry>,
}

#[derive(Default)]
pub(super) struct Notes {
    /// The replica that each section's snapshot is from.
    replicas: BTreeMap<SectionId, NodeId>,
    /// The pending entries that are laid over the snapshots.
    pub shown: BTreeSet<TransactionId>,
    used: BTreeSet<ObjectId>,
    listed: BTreeSet<ObjectId>,
    /// The section in which it has begun to change a file.
    written: Option<SectionId>,
    writes: u64,
    /// Protects the last body of each file from the sweep.
    pub leases: BTreeMap<ObjectId, ChunkLease>,
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transaction")
    }
}

impl Transaction {
    pub(super) fn new(mediator: &Arc<Mediator>, access: Access, start: Start) -> Self {
        let author = Author { node: mediator.node.clone(), entity: access.entity.clone() };
        let mediator = mediator.clone();
        let workspace = Some(Workspace::new(author, Seed::new(env::random()))).into();
        Self(Arc::new(Running { mediator, access, start, workspace, notes: Mutex::default() }))
    }

    /// An access that reads and writes inside this transaction.
    pub fn access(&self) -> Access {
        Access { transaction: Some(Arc::new(self.clone())), ..self.0.access.clone() }
    }

    /// How many writes have been made in it.
    pub fn writes(&self) -> u64 {
        self.0.notes.lock().writes
    }

    /// Whether it takes the place of an earlier attempt in the journal.
    pub(super) fn keeps_place(&self) -> bool {
        self.0.start.place.is_some()
    }

    async fn read_privately(&self, wanted: &mut Wanted) -> Result<(NodeId, Reading)> {
        let Running { mediator, access, .. } = &*self.0;
        loop {
            mediator.router.direct(wanted)?;
            if let Some(reading) = mediator.ancestors.look_up(access, wanted) {
                return Ok((mediator.server.me, reading));
            }
            let replica = self.enter(wanted.section()).await?;
            let asked = wanted.clone();
            let reading = self.at(replica, move |workspace| workspace.read(&asked)).await??;
            if !mediator.router.sections().follow(wanted, &reading.answers) {
                return Ok((replica, reading));
            }
        }
    }

    async fn write_privately(
        &self,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written> {
        let mediator = &self.0.mediator;
        let mut wanted = Wanted::Paths(operation.queries());
        mediator.router.direct(&mut wanted)?;
        let section = wanted.section();
        let operation = operation.clone();
        let replica = self.enter(section).await?;
        let time = wall_clock();
        let written = self.at(replica, move |workspace| match workspace.read(&wanted)? {
            Ok(reading) => Ok(workspace
                .write(&operation, &reading, time)?
                .map(|update| (reading.answers, update))),
            Err(error) => Ok(Err(error)),
        });
        let (answers, update) =
            written.await?.map_err(|error| mediator.router.explain(section, error))?;
        for (id, change) in update.iter().flat_map(|update| &update.changes) {
            if let Some(content) = change.content.value.as_ref().filter(|it| it.has_chunks()) {
                let mut body_lease = mediator.server.chunks.lease();
                content.roots().for_each(|root| body_lease.pin(root));
                self.0.notes.lock().leases.insert(*id, body_lease);
            }
        }
        if update.is_some() {
            let notes = &mut *self.0.notes.lock();
            notes.written = Some(section);
            notes.writes += 1;
        }
        lease.take();
        Ok(Written { answers, update, replica, undelivered: None })
    }

    /// Ends the attempt, and returns what it has read and written.
    pub(super) async fn finish(&self) -> Result<(Work, Notes)> {
        let running = self.0.clone();
        suspendable(move || {
            // The workspace stays locked until the notes are taken too.
            let mut slot = running.workspace.lock();
            let mut workspace = slot.take().ok_or(AccessError::Over)?;
            let notes = std::mem::take(&mut *running.notes.lock());
            drop(slot);
            workspace.note_attributes(notes.listed.iter().copied());
            notes.used.iter().for_each(|&file| workspace.note_use(file));
            Ok((workspace.finish()?, notes))
        })
        .await
    }

    /// Takes a snapshot of `section` unless the attempt has one. Returns the replica that the snapshot is from.
    pub(super) async fn enter(&self, section: SectionId) -> Result<NodeId> {
        let Running { mediator, access, start, notes, .. } = &*self.0;
        if let Some(&replica) = notes.lock().replicas.get(&section) {
            return Ok(replica);
        }
        // No pending entry may be retired between taking a snapshot that lacks its commit, and laying the entry over it.
        let overlays = mediator.journal.overlays.lock().await;
        let snapshot = mediator.snapshot(access, section, &start.fresh).await?;
        let mut snapshot = mediator.with_pending(snapshot, section, (start.place, None)).await?;
        drop(overlays);
        mediator.record_snapshot(access, section, &snapshot.state).await?;
        let running = self.0.clone();
        let result = start.result.clone().filter(|entry| entry.work.section == section);
        suspendable(move || {
            if let Some(entry) = result {
                entry.apply_tentatively(&mut snapshot.state)?;
            }
            let mut workspace = running.workspace.lock();
            workspace.as_mut().ok_or(AccessError::Over)?.enter(section, snapshot.state);
            let mut notes = running.notes.lock();
            notes.shown.append(&mut snapshot.shown);
            Ok(*notes.replicas.entry(section).or_insert(snapshot.replica))
        })
        .await
    }

    /// Runs `work` on the workspace, on a thread that may wait for the network if `replica` is remote.
    async fn at<T: Send + 'static>(
        &self,
        replica: NodeId,
        work: impl FnOnce(&mut Workspace) -> pawl_storage::Result<T> + Send + 'static,
    ) -> Result<T> {
        let running = self.0.clone();
        let work = move || Ok(work(running.workspace.lock().as_mut().ok_or(AccessError::Over)?)?);
        if replica == self.0.mediator.server.me {
            briefly(work).await
        } else {
            suspendable(work).await
        }
    }
}

impl PrivateView for Transaction {
    fn read<'a>(&'a self, wanted: &'a mut Wanted) -> BoxFuture<'a, Result<(NodeId, Reading)>> {
        Box::pin(self.read_privately(wanted))
    }

    fn write<'a>(
        &'a self,
        operation: &'a Operation,
        lease: &'a mut Option<ChunkLease>,
    ) -> BoxFuture<'a, Result<Written>> {
        Box::pin(self.write_privately(operation, lease))
    }

    fn note_use(&self, file: ObjectId) {
        if !Bug::ForgetUses.is_planted() {
            self.0.notes.lock().used.insert(file);
        }
    }

    fn note_attributes(&self, mut objects: BTreeSet<ObjectId>) {
        self.0.notes.lock().listed.append(&mut objects);
    }

    fn may_write(&self, section: SectionId) -> bool {
        *self.0.notes.lock().written.get_or_insert(section) == section
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.mediator.server.chunks.note_garbage();
    }
}
