//! The reads and writes of a transaction that is running.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

use parking_lot::Mutex;
use pawl_storage::{
    body::Lease,
    model::{Author, NodeId, ObjectId, SectionId, Vector},
};

use crate::{
    protocol::{
        plan::Operation,
        reading::{Reading, Wanted},
        seed::Seed,
        transaction::{Kept, TransactionId, Work, Workspace},
    },
    runtime::{
        Access, AccessError, Volume, blocking, env,
        mediator::writing::Written,
        tasks::threads::{Patience, waiting},
        wall_clock,
    },
};

/// One attempt at a transaction. An [`Access`] that names it reads and writes its private view.
#[derive(Clone)]
pub struct Transaction(Arc<Running>);

struct Running {
    volume: Arc<Volume>,
    access: Access,
    start: Start,
    /// `None` once it has ended. Whoever holds it may wait for another node, so no async worker does.
    workspace: Mutex<Option<Workspace>>,
    notes: Mutex<Notes>,
}

/// What an attempt begins from.
#[derive(Default)]
pub(super) struct Start {
    /// The transaction whose place it takes.
    pub place: Option<TransactionId>,
    /// What its snapshots must hold.
    pub fresh: Vector,
    /// A result to lay over them.
    pub result: Option<Kept>,
}

#[derive(Default)]
pub(super) struct Notes {
    /// Where each section's snapshot is.
    replicas: BTreeMap<SectionId, NodeId>,
    /// The pending work that lies over those.
    pub shown: BTreeSet<TransactionId>,
    used: BTreeSet<ObjectId>,
    listed: BTreeSet<ObjectId>,
    /// The section in which it has begun to change a file.
    written: Option<SectionId>,
    writes: u64,
    /// Keeps the last body of each file.
    pub leases: BTreeMap<ObjectId, Lease>,
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transaction")
    }
}

impl Transaction {
    pub(super) fn new(volume: &Arc<Volume>, access: Access, start: Start) -> Self {
        let author = Author { node: volume.node.clone(), entity: access.entity.clone() };
        let workspace = Some(Workspace::new(author, Seed::new(env::random()))).into();
        Self(Arc::new(Running {
            volume: volume.clone(),
            access,
            start,
            workspace,
            notes: Mutex::default(),
        }))
    }

    /// The terms of its accesses.
    pub fn access(&self) -> Access {
        Access { transaction: Some(self.clone()), ..self.0.access.clone() }
    }

    pub(crate) fn note_use(&self, file: ObjectId) {
        self.0.notes.lock().used.insert(file);
    }

    /// Whether it may change a file of `section`. From then on it may change none of any other.
    pub(crate) fn may_write(&self, section: SectionId) -> bool {
        *self.0.notes.lock().written.get_or_insert(section) == section
    }

    /// How many writes have been made in it.
    pub fn writes(&self) -> u64 {
        self.0.notes.lock().writes
    }

    /// Whether it takes the place of an earlier attempt in the journal.
    pub(super) fn keeps_place(&self) -> bool {
        self.0.start.place.is_some()
    }

    pub(crate) fn note_attributes(&self, mut objects: BTreeSet<ObjectId>) {
        self.0.notes.lock().listed.append(&mut objects);
    }

    pub(crate) async fn read(&self, wanted: &mut Wanted) -> Result<(NodeId, Reading), AccessError> {
        let Running { volume, access, .. } = &*self.0;
        loop {
            volume.router.direct(wanted)?;
            if let Some(reading) = volume.walk_way(access, wanted) {
                return Ok((volume.server.me, reading));
            }
            let (replica, asked) = (self.enter(wanted.section()).await?, wanted.clone());
            let reading = self.at(replica, move |workspace| workspace.read(&asked)).await??;
            if !volume.router.sections().follow(wanted, &reading.answers) {
                return Ok((replica, reading));
            }
        }
    }

    pub(crate) async fn write(
        &self,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Result<Written, AccessError> {
        let (volume, mut wanted) = (&self.0.volume, Wanted::Paths(operation.queries()));
        volume.router.direct(&mut wanted)?;
        let (section, operation) = (wanted.section(), operation.clone());
        let replica = self.enter(section).await?;
        let written = self.at(replica, move |workspace| match workspace.read(&wanted)? {
            Ok(reading) => Ok(workspace
                .write(&operation, &reading, wall_clock())?
                .map(|update| (reading.answers, update))),
            Err(error) => Ok(Err(error)),
        });
        let (answers, update) =
            written.await?.map_err(|error| volume.router.explain(section, error))?;
        for (id, change) in update.iter().flat_map(|update| &update.changes) {
            if let Some(root) = change.content.value.as_ref().and_then(|content| content.root()) {
                let mut kept = volume.server.chunks.lease();
                kept.pin(root);
                self.0.notes.lock().leases.insert(*id, kept);
            }
        }
        if update.is_some() {
            let notes = &mut *self.0.notes.lock();
            (notes.written, notes.writes) = (Some(section), notes.writes + 1);
        }
        lease.take();
        Ok(Written { answers, update, replica, undelivered: None })
    }

    /// Ends it, and gives what it has read and written.
    pub(super) async fn finish(&self) -> Result<(Work, Notes), AccessError> {
        let running = self.0.clone();
        blocking(move || {
            let (mut workspace, notes) = (
                running.workspace.lock().take().ok_or(AccessError::Over)?,
                std::mem::take(&mut *running.notes.lock()),
            );
            workspace.note_attributes(notes.listed.iter().copied());
            notes.used.iter().for_each(|&file| workspace.note_use(file));
            Ok((workspace.finish()?, notes))
        })
        .await
    }

    /// Sees that it has a snapshot of `section`, and says whose.
    pub(super) async fn enter(&self, section: SectionId) -> Result<NodeId, AccessError> {
        let Running { volume, access, start, notes, .. } = &*self.0;
        if let Some(&replica) = notes.lock().replicas.get(&section) {
            return Ok(replica);
        }
        // Nothing pending may go between taking a snapshot that lacks its commit, and laying it over that.
        let overlays = volume.transactions.overlays.lock().await;
        let snapshot = volume.snapshot(access, section, &start.fresh).await?;
        let mut snapshot = volume.with_pending(snapshot, section, (start.place, None)).await?;
        drop(overlays);
        volume.record_snapshot(access, section, &snapshot.state).await?;
        let (running, result) =
            (self.0.clone(), start.result.clone().filter(|kept| kept.work.section == section));
        blocking(move || {
            result.iter().try_for_each(|kept| kept.sketch(&mut snapshot.state))?;
            let mut workspace = running.workspace.lock();
            workspace.as_mut().ok_or(AccessError::Over)?.enter(section, snapshot.state);
            let mut notes = running.notes.lock();
            notes.shown.append(&mut snapshot.shown);
            Ok(*notes.replicas.entry(section).or_insert(snapshot.replica))
        })
        .await
    }

    async fn at<T: Send + 'static>(
        &self,
        replica: NodeId,
        work: impl FnOnce(&mut Workspace) -> pawl_storage::Result<T> + Send + 'static,
    ) -> Result<T, AccessError> {
        let (running, needs) =
            (self.0.clone(), (replica == self.0.volume.server.me).then_some(Patience::Brief));
        waiting(needs, move || {
            Ok(work(running.workspace.lock().as_mut().ok_or(AccessError::Over)?)?)
        })
        .await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.volume.server.chunks.note_garbage();
    }
}
