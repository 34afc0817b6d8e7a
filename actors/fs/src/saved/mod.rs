//! Writes that cannot be published yet, kept in the outbox's store so that they outlive the process.
//!
//! An update cannot stand for them. Making one takes a replica: for the file's cells, and for the
//! chunks around each range that was written. So the patch itself is saved, with the version that
//! it applies to. The node's next run gives it to a mount without a kernel, which publishes it as the
//! first mount would have.
//!
//! The commit that puts the update in the outbox deletes the rows ([`SavedRows`]). After an update that goes elsewhere
//! they are deleted at once, and a crash in between publishes the same bytes twice.

mod restore;
mod rows;

pub use self::restore::RestoredFile;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pawl_protocol::planted::Bug;
use pawl_runtime::{MountBackend, SavedRows, blocking, random};
use pawl_storage::{
    Error, Result,
    backend::{Batch, Ticket},
    model::EntityName,
};
use tokio::time::Instant;
use tracing::warn;

use crate::{
    InodeId,
    inode::DirtyState,
    inodes::Inodes,
    saved::rows::{BlockHashes, SavedFile},
};

/// Changes that are this old, and still not published, are saved.
const OVERDUE: Duration = Duration::from_millis(875);
/// How often a file that goes on being written is saved again.
const INTERVAL: Duration = Duration::from_millis(500);
/// A save of up to this size may use the room that a full disk keeps in reserve.
const SMALL: u64 = 256 << 10;

/// What one mount has saved.
pub struct SavedWrites {
    backend: Arc<MountBackend>,
    entity: EntityName,
    inodes: Arc<Mutex<Inodes>>,
    /// Locked from a file's snapshot until its rows are queued, so that no save overtakes their deletion.
    files: tokio::sync::Mutex<BTreeMap<InodeId, Saved>>,
    count: AtomicUsize,
    /// Whether the last attempt to save has failed, and so has been logged.
    is_failing: AtomicBool,
}

/// The rows of one file.
struct Saved {
    number: u64,
    /// The [`DirtyState::since`] of the saved changes, which distinguishes them from later changes.
    since: Instant,
    /// The inode's clock at the last save that succeeded.
    clock: Option<u64>,
    last_attempt: Instant,
    blocks: BlockHashes,
    rows: SavedRows,
}

impl SavedWrites {
    pub fn new(backend: Arc<MountBackend>, entity: EntityName, inodes: Arc<Mutex<Inodes>>) -> Self {
        Self {
            backend,
            entity,
            inodes,
            files: tokio::sync::Mutex::default(),
            count: AtomicUsize::new(0),
            is_failing: AtomicBool::new(false),
        }
    }

    /// The number of files that are saved.
    pub fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    fn recount(&self, files: &BTreeMap<InodeId, Saved>) {
        let count = files.values().filter(|saved| saved.clock.is_some()).count();
        self.count.store(count, Ordering::Relaxed);
    }

    /// Saves the changes whose publication has failed, or is waiting for something other than this node's disk.
    pub async fn save_overdue(&self) {
        let now = Instant::now();
        let is_overdue =
            |dirty: &DirtyState| dirty.stuck || now >= dirty.busy_until.max(dirty.since + OVERDUE);
        let saved = self.save_each(is_overdue, INTERVAL).await;
        let was_failing = self.is_failing.swap(saved.is_err(), Ordering::Relaxed);
        if !was_failing && let Err(error) = saved {
            warn!("writes through a mount are only in memory, and cannot be saved: {error}");
        }
    }

    /// Saves all changes that are not published.
    pub async fn save_all(&self) -> Result<()> {
        self.save_each(|_| true, Duration::ZERO).await
    }

    /// Saves the `wanted` files that have changed since their last save, if that was tried `interval` ago or more.
    async fn save_each(
        &self,
        wanted: impl Fn(&DirtyState) -> bool,
        interval: Duration,
    ) -> Result<()> {
        if Bug::NeverSaveWrites.is_planted() {
            return Ok(());
        }
        let mut last = Ticket::default();
        let mut queued = Vec::new();
        let mut outcome = Ok(());
        let ids = self.inodes.lock().unpublished_where(wanted);
        for id in ids {
            let saved = self.save(id, interval).await;
            queued.extend(matches!(saved, Ok(Some(_))).then_some(id));
            match saved {
                Ok(Some((ticket, bytes))) if bytes > SMALL => {
                    self.backend.await_rows(ticket).await?
                }
                Ok(Some((ticket, _))) => last = ticket,
                Ok(None) => {}
                Err(error) => outcome = Err(error),
            }
        }
        self.backend.await_rows(last).await?;
        self.note_saved(&queued).await;
        outcome
    }

    /// Tells the handle log which of `ids`, whose rows are stored, have not changed since.
    async fn note_saved(&self, ids: &[InodeId]) {
        let files = self.files.lock().await;
        let mut inodes = self.inodes.lock();
        for &id in ids {
            if let (Some(saved), Ok(inode)) = (files.get(&id), inodes.get(id))
                && saved.clock == Some(inode.changed)
                && let Some(dirty) = &mut inode.dirty
            {
                dirty.saved_as = Some(saved.number);
                inodes.log(id);
            }
        }
    }

    /// Queues the rows of `id` if they are out of date. Returns the ticket to wait for, and their size.
    async fn save(&self, id: InodeId, interval: Duration) -> Result<Option<(Ticket, u64)>> {
        let mut files = self.files.lock().await;
        let Some((file, dirty, clock)) = self.snapshot(id) else { return Ok(None) };
        let DirtyState { patch, since, saved_rows, .. } = dirty;
        files.retain(|_, saved| !saved.rows.are_replaced());
        self.recount(&files);
        let is_recent = |saved: &Saved| {
            (saved.since, saved.clock) == (since, Some(clock))
                || saved.last_attempt.elapsed() < interval
        };
        if files.get(&id).is_some_and(is_recent) || saved_rows.are_replaced() {
            return Ok(None);
        }
        let saved = files.entry(id).or_insert_with(|| Saved {
            number: random(),
            since,
            clock: None,
            last_attempt: since,
            blocks: BlockHashes::new(),
            rows: saved_rows.clone(),
        });
        saved.last_attempt = Instant::now();
        let number = saved.number;
        let stored = saved.blocks.clone();
        let mut tables = self.backend.new_rows();
        let encode = move || {
            let patch = patch.as_ref().map(|patch| patch.read());
            let blocks = rows::put(&mut tables, number, file, patch.as_deref(), &stored)?;
            Ok::<_, Error>((tables.take_writes(), blocks))
        };
        let (batch, blocks) = blocking(encode).await?;
        let bytes = batch.values().flatten().map(|row| row.len() as u64).sum();
        // The store writes each row twice: to its journal, and to a table.
        if bytes > SMALL && self.backend.room_for_rows() < 2 * bytes {
            return Err(Error::Full);
        }
        let deletion = rows::deletion(self.backend.new_rows(), number, &blocks);
        let Some(ticket) = saved_rows.save(deletion, || self.backend.queue_rows(batch)) else {
            return Ok(None);
        };
        *saved = Saved { since, clock: Some(clock), blocks, rows: saved_rows, ..*saved };
        self.recount(&files);
        Ok(Some((ticket, bytes)))
    }

    /// Deletes the rows of the changes that have been published, or whose file has been removed.
    pub async fn delete_obsolete(&self) {
        let ticket = {
            let mut files = self.files.lock().await;
            let is_obsolete = |id: &InodeId, saved: &mut Saved| {
                let mut inodes = self.inodes.lock();
                let inode = inodes.get(*id).ok().filter(|inode| !inode.orphan);
                inode
                    .and_then(|it| it.dirty.as_ref())
                    .is_none_or(|dirty| dirty.since != saved.since)
            };
            let deletion = |(_, saved): (_, Saved)| {
                rows::deletion(self.backend.new_rows(), saved.number, &saved.blocks)
            };
            let batch = Batch::from_iter(files.extract_if(.., is_obsolete).flat_map(deletion));
            if batch.is_empty() {
                return;
            }
            self.recount(&files);
            self.backend.queue_rows(batch)
        };
        // If this fails, the deletion stays queued, ahead of every later write.
        self.backend.await_rows(ticket).await.ok();
    }

    /// Returns the row to save for `id`, its dirty state and the clock at its last change. `None` if nothing needs saving.
    fn snapshot(&self, id: InodeId) -> Option<(SavedFile, DirtyState, u64)> {
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(id).ok().filter(|inode| !inode.orphan)?;
        let dirty = inode.dirty.clone().filter(|dirty| dirty.is_acknowledged)?;
        let file = SavedFile {
            entity: self.entity.clone(),
            object: inode.identity.object,
            is_new: inode.deferred.is_some(),
            slot: inode.shown.slot.clone(),
            base: inode.shown.content.clone(),
            base_attributes: inode.shown.attributes,
            base_log: inode.shown.append_log.clone(),
            appending: dirty.appending,
            attributes: dirty.attributes.or(inode.withheld),
            layout: None,
        };
        Some((file, dirty, inode.changed))
    }
}
