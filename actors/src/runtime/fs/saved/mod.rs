//! Writes that cannot be published yet, kept in the outbox's store so that they outlive the process.
//!
//! An update cannot stand for them. Making one takes a replica: for the file's cells, and for the
//! chunks around each range that was written. So the patch itself is saved, with the version that
//! it applies to. A later start gives it to a mount without a kernel, which publishes it as the
//! first mount would have.
//!
//! The rows are deleted before the file is published again, so they never undo a later write. A
//! crash between the publication and that deletion publishes the same bytes twice, which is no conflict.

mod restore;
mod rows;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::Duration,
};

use pawl_storage::{
    Error, Result,
    backend::{Durability, Ticket},
    model::{Attributes, Change, ObjectId},
    table::{Space, Tables},
};
use tokio::{sync::Mutex, time::Instant};
use tracing::warn;

use self::rows::{BlockHashes, SavedFile};
use super::{
    Filesystem, InodeId,
    inode::{Dirt, SharedPatch},
};
use crate::runtime::{blocking, env};

/// Changes that are this old, and still not published, are saved.
const OVERDUE: Duration = Duration::from_millis(875);
/// How often a file that goes on being written is saved again.
const INTERVAL: Duration = Duration::from_millis(500);
/// A save of up to this size may use the room that a full disk keeps in reserve.
const SMALL: u64 = 256 << 10;

/// What one mount has saved.
#[derive(Default)]
pub struct SavedWrites {
    /// Locked from the look at a file until its rows are queued, so that no save overtakes their deletion.
    files: Mutex<BTreeMap<InodeId, Saved>>,
    count: AtomicUsize,
    /// Whether the last attempt to save has failed, and so has been logged.
    is_failing: AtomicBool,
}

/// The rows of one file.
struct Saved {
    number: u64,
    /// Tells the changes that they are of from any later ones: their [`Dirt::since`].
    since: Instant,
    /// The inode's clock at the last save that succeeded.
    clock: Option<u64>,
    last_attempt: Instant,
    blocks: BlockHashes,
}

/// The unpublished changes of a file, at one moment.
struct Snapshot {
    file: SavedFile,
    patch: Option<SharedPatch>,
    since: Instant,
    clock: u64,
}

impl SavedWrites {
    /// The number of files that are saved.
    pub fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    fn recount(&self, files: &BTreeMap<InodeId, Saved>) {
        let count = files.values().filter(|saved| saved.clock.is_some()).count();
        self.count.store(count, Ordering::Relaxed);
    }
}

impl Filesystem {
    /// Saves the changes whose publication has failed, or is waiting for something other than this node's disk.
    pub(super) async fn save_overdue(&self) {
        let now = Instant::now();
        let is_overdue =
            |dirt: &Dirt| dirt.stuck || (now >= dirt.since + OVERDUE && now >= dirt.busy_until);
        let saved = self.save_each(self.unpublished(is_overdue), INTERVAL).await;
        let was_failing = self.saved.is_failing.swap(saved.is_err(), Ordering::Relaxed);
        if let (Err(error), false) = (saved, was_failing) {
            warn!("writes through a mount are only in memory, and cannot be saved: {error}");
        }
    }

    /// Saves all changes that are not published.
    pub(super) async fn save_all(&self) -> Result<()> {
        self.save_each(self.unpublished(|_| true), Duration::ZERO).await
    }

    /// Saves those of `ids` that have changed since their last save, if that was tried `interval` ago or more.
    async fn save_each(&self, ids: Vec<InodeId>, interval: Duration) -> Result<()> {
        // First, or what this start saves could be taken for an earlier one's.
        self.volume.restore_saved_writes().await?;
        let (mut last, mut outcome) = (Ticket::default(), Ok(()));
        for id in ids {
            match self.save(id, interval).await {
                Ok(Some((ticket, bytes))) if bytes > SMALL => {
                    self.volume.client.saved(ticket).await?
                }
                Ok(Some((ticket, _))) => last = ticket,
                Ok(None) => {}
                Err(error) => outcome = Err(error),
            }
        }
        self.volume.client.saved(last).await.and(outcome)
    }

    /// Queues the rows of `id` if they are out of date, and gives their ticket and their size.
    async fn save(&self, id: InodeId, interval: Duration) -> Result<Option<(Ticket, u64)>> {
        let mut files = self.saved.files.lock().await;
        let Some(Snapshot { file, patch, since, clock }) = self.snapshot(id) else {
            return Ok(None);
        };
        let is_recent = |saved: &Saved| {
            (saved.since, saved.clock) == (since, Some(clock))
                || saved.last_attempt.elapsed() < interval
        };
        if files.get(&id).is_some_and(is_recent) || self.is_in_outbox(&file, patch.is_some()) {
            return Ok(None);
        }
        let saved = files.entry(id).or_insert_with(|| Saved {
            number: env::random(),
            since,
            clock: None,
            last_attempt: since,
            blocks: BlockHashes::new(),
        });
        saved.last_attempt = Instant::now();
        let (number, stored, mut tables) = (saved.number, saved.blocks.clone(), self.no_rows());
        let encode = move || {
            let patch = patch.as_ref().map(|patch| patch.read());
            let blocks = rows::put(&mut tables, number, file, patch.as_deref(), &stored)?;
            Ok::<_, Error>((tables.take_writes(), blocks))
        };
        let (batch, blocks) = blocking(encode).await?;
        let bytes = batch.values().flatten().map(|row| row.len() as u64).sum();
        // The store writes each row twice: to its journal, and to a table.
        let lacks_room = |room: u64| bytes > SMALL && room < 2 * bytes;
        let host = self.volume.host.upgrade();
        if host.is_some_and(|host| lacks_room(host.setup.backends.views.room().available)) {
            return Err(Error::Full);
        }
        (saved.since, saved.clock, saved.blocks) = (since, Some(clock), blocks);
        self.saved.recount(&files);
        Ok(Some((self.volume.client.commits().submit(batch, Durability::Buffered), bytes)))
    }

    /// Deletes the rows of the changes that have been published, or whose file has been removed.
    pub(super) async fn delete_obsolete_saves(&self) {
        let ticket = {
            let mut files = self.saved.files.lock().await;
            let is_obsolete = |id: &InodeId, saved: &mut Saved| {
                let mut inodes = self.inodes.lock();
                let inode = inodes.get(*id).ok().filter(|inode| !inode.orphan);
                inode.and_then(|it| it.dirt.as_ref()).is_none_or(|dirt| dirt.since != saved.since)
            };
            let mut tables = self.no_rows();
            for (_, saved) in files.extract_if(.., is_obsolete) {
                rows::delete(&mut tables, saved.number, &saved.blocks);
            }
            if !tables.has_writes() {
                return;
            }
            self.saved.recount(&files);
            self.volume.client.commits().submit(tables.take_writes(), Durability::Buffered)
        };
        // If this fails, the deletion stays queued, ahead of every later write.
        self.volume.client.saved(ticket).await.ok();
    }

    fn snapshot(&self, id: InodeId) -> Option<Snapshot> {
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(id).ok().filter(|inode| !inode.orphan)?;
        let dirt = inode.dirt.as_ref().filter(|dirt| dirt.is_acknowledged)?;
        let file = SavedFile {
            entity: self.access.entity.clone(),
            object: inode.identity.object,
            is_new: inode.unborn.is_some(),
            slot: inode.shown.slot.clone(),
            base: inode.shown.content.clone(),
            base_attributes: inode.shown.attributes,
            attributes: dirt.attributes.or(inode.withheld),
            layout: None,
        };
        Some(Snapshot { file, patch: dirt.patch.clone(), since: dirt.since, clock: inode.changed })
    }

    /// Whether the update for these changes has been made, and its publication only waits for a replica to take it.
    /// Every change sets the time, to the nanosecond, so the times tell.
    fn is_in_outbox(&self, file: &SavedFile, has_content: bool) -> bool {
        let SavedFile { entity, object, attributes, .. } = file;
        let times = |of: Attributes| (of.modified, of.changed);
        let is_same = |(id, change): (&ObjectId, &Change)| {
            id == object
                && change.content.value.is_some() == has_content
                && times(change.attributes.values()) == times(*attributes)
        };
        self.volume.client.read(|client| {
            client.outbox().updates_of(entity).rev().any(|it| it.changes.iter().any(is_same))
        })
    }

    fn no_rows(&self) -> Tables {
        Tables::empty(self.volume.server.volume, Space::Client)
    }
}
