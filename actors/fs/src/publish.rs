//! Publishing: turning an inode's dirty state into an update, and applying that update to the inodes.
//!
//! 1. `publish` takes the object's lock, and `flush_changes` handles failures of the steps below.
//! 2. `try_flush_changes` has `splice` apply the patch to the old body, which gives the new content.
//! 3. `amend` makes the operation, and `submit` hands it to [`MountBackend::write`](pawl_runtime::MountBackend::write).
//! 4. The inode is marked clean, and `apply_written` brings the object's other inodes up to date.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use pawl_protocol::plan::{Amendment, FileError, Operation, Rewrite};
use pawl_runtime::{
    Access, AccessError, BlockingClass, SMALL, Source, WriteMode, Written, waiting,
};
use pawl_storage::{
    backend::STALL_TIMEOUT,
    body::{ChunkLease, Chunks, Splice},
    model::{
        AppendLog, Attributes, Change, Content, Derivation, NodeId, ObjectId, Occupant, Update,
        Vector,
    },
};
use tokio::time::Instant;

use crate::{
    Caller, Errno, Filesystem, Handle, InodeId, Result, appends,
    copy::Original,
    inode::{Identity, Inode, SharedPatch, extended_of},
    joined,
    salvage::{is_body_gone, salvage},
};

/// How many files are published at once.
const PUBLISHERS: usize = 8;
/// Up to this size, writing a body twice costs less than syncing it.
const MAX_ENCLOSED: u64 = 64 << 10;

/// How long publishing may wait for a replica, after its work on the disk, before the patch is saved.
const PROMPT_REPLY: Duration = Duration::from_millis(100);

/// Why changes could not be published.
pub(crate) enum Failure {
    /// No replica still has the version of the file that the patch applies to.
    BaseGone(Errno),
    Other(Errno),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Other(errno)
    }
}

impl Failure {
    /// Classifies an error in reading the version that the patch applies to.
    fn of_base(filesystem: &Filesystem, error: AccessError) -> Self {
        let failure = if is_body_gone(&error) { Self::BaseGone } else { Self::Other };
        failure(filesystem.errno(error))
    }
}

/// The replica of the mount's last write, and the writes that `fsync` has yet to wait for.
pub type Unsynced = Option<(NodeId, Vector)>;

impl Filesystem {
    /// Publishes the file's writes, unless `handle` is read-only. They then outlive this process. If this fails, the
    /// writes are kept and tried again.
    pub async fn flush(&self, caller: Caller, id: InodeId, handle: Handle) -> Result {
        if handle.intent().writes() { self.publish(caller, id).await } else { Ok(()) }
    }

    /// Publishes `id`, and waits until everything that the mount has published is synced on enough replicas.
    pub async fn sync(&self, caller: Caller, id: InodeId) -> Result {
        self.publish(caller, id).await?;
        self.publish_creates(caller, &[id]).await?;
        let Some((replica, written)) = self.unsynced.lock().clone() else { return Ok(()) };
        let synced = self.backend.sync(&self.access, replica, &written).await;
        synced.map_err(|error| self.errno(error))?;
        self.unsynced.lock().take_if(|(_, now)| *now == written);
        Ok(())
    }

    /// Publishes every file that has changes.
    pub async fn publish_all(&self) -> Result {
        let ids = self.inodes.lock().unpublished_where(|_| true);
        self.publish_each(ids).await
    }

    /// Saves all changes that are not published.
    pub(crate) async fn save_all(&self) -> pawl_storage::Result<()> {
        // Restore first, or the rows saved now could be mistaken for an earlier run's.
        self.mounts.restore_saved_writes().await?;
        self.saved.save_all().await
    }

    pub(crate) async fn publish_each(&self, ids: Vec<InodeId>) -> Result {
        let each = stream::iter(ids).map(|id| self.publish(Caller::default(), id));
        each.buffer_unordered(PUBLISHERS).fold(Ok(()), |all, one| async move { all.and(one) }).await
    }

    pub(crate) fn has_unpublished(&self) -> bool {
        self.inodes.lock().unpublished().next().is_some()
    }

    /// Whether this mount has writes to `object` that could not be published.
    pub(crate) fn is_stuck(&self, object: ObjectId) -> bool {
        let inodes = self.inodes.lock();
        let all = Vec::from_iter(inodes.all_of(Identity::of(object)));
        inodes.unpublished().any(|(id, dirty)| dirty.stuck && all.contains(&id))
    }

    pub(crate) async fn publish(&self, caller: Caller, id: InodeId) -> Result {
        if !self.inode(id).is_ok_and(|inode| inode.dirty.is_some()) {
            return Ok(());
        }
        let _lock = self.lock_to_change(id).await?;
        self.publish_locked(caller, id).await
    }

    /// Publishes the changes of `id`, if it has any and is not an orphan. The caller holds the object's lock.
    pub(crate) async fn publish_locked(&self, caller: Caller, id: InodeId) -> Result {
        let is_due = self.inode(id).is_ok_and(|inode| inode.dirty.is_some() && !inode.orphan);
        if is_due { self.flush_changes(caller, id).await } else { Ok(()) }
    }

    /// Merges the dirty state of `id` into the inode, and publishes it unless the inode is an orphan. On failure the
    /// inode stays dirty, and is marked as stuck. The caller holds the object's lock.
    pub(crate) async fn flush_changes(&self, caller: Caller, id: InodeId) -> Result {
        if let Some(appending) =
            self.inodes.lock().dirty_state(id).and_then(|it| it.appending.as_mut())
        {
            appending.rebases_left = appends::MAX_REBASES;
        }
        let mut flushed = Box::pin(self.try_flush_changes(caller, id, None)).await;
        while let Err(Failure::BaseGone(_)) = flushed {
            flushed = match Box::pin(appends::rebase(self, caller, id)).await {
                Ok(true) => Box::pin(self.try_flush_changes(caller, id, None)).await,
                Ok(false) => break,
                Err(errno) => Err(errno.into()),
            };
        }
        let is_closed = || self.inode(id).is_ok_and(|inode| !inode.is_open());
        if matches!(flushed, Err(Failure::BaseGone(_))) && is_closed() {
            flushed = Box::pin(salvage(self, caller, id)).await.map_err(Failure::Other);
        }
        if let Some(dirty) = self.inodes.lock().dirty_state(id) {
            dirty.stuck = true;
        }
        self.saved.delete_obsolete().await;
        flushed.map_err(|(Failure::BaseGone(errno) | Failure::Other(errno))| errno)
    }

    /// With an `original`, the file's new bytes are those of the original, whatever its patch says.
    pub(crate) async fn try_flush_changes(
        &self,
        caller: Caller,
        id: InodeId,
        original: Option<Original>,
    ) -> Result<(), Failure> {
        let object = self.object(id)?;
        let (shown, dirty, source, orphan) = self
            .inode(id)
            .map(|it| (it.shown.clone(), it.dirty.clone(), it.source.clone(), it.orphan))?;
        let is_kept_here =
            self.inode(id)?.replica == self.backend.me() && self.backend.keeps(object.section);
        let Some(dirty) = dirty else { return Ok(()) };
        let (mut content, source, patch, original) = match original {
            Some(Original { object, content, source, cut }) => {
                (content, source, Some(cut), Some(object))
            }
            None => (shown.content.clone(), source, dirty.patch, None),
        };
        let source = source.as_deref();
        let attributes = dirty.attributes.or(self.inode(id)?.withheld);
        // Its create has been published early, and nothing has happened since.
        if patch.is_none()
            && attributes == Attributes::default()
            && self.inode(id)?.deferred.is_none()
        {
            self.inodes.lock().clean(id);
            return Ok(());
        }
        let mut amendment = Amendment { attributes, ..Amendment::default() };
        let mut lease = None;
        let appending = dirty.appending.filter(|_| original.is_none() && patch.is_some());
        let append_log = appending.map(|it| it.log(&shown, dirty.patch_size.size));
        let is_rewritten = patch.is_some();
        if let Some(patch) = patch {
            if self.access.transaction.is_some() && patch.read().keeps_base() {
                self.note_use(object);
            }
            let chunks = self.backend.chunks();
            let spliced = self.splice(chunks, content, source, patch, Some(id)).await;
            let (new, derivation, held) = spliced.map_err(|error| Failure::of_base(self, error))?;
            amendment.rewrite = Some(Rewrite {
                base: shown.content,
                content: new.clone(),
                derivation,
                original,
                last_seen: (shown.slot, shown.attributes),
                is_late: dirty.stuck,
                append_log: append_log.clone(),
                // Writes that an earlier process has saved had nothing to keep their base.
                has_base: appending.is_some() && is_kept_here && !dirty.stuck,
            });
            content = new;
            lease = Some(held);
        }
        let written = match orphan {
            true => None,
            false => self.amend(caller, id, object, amendment, source, &mut lease).await?,
        };

        let mut inodes = self.inodes.lock();
        let inode = inodes.get(id)?;
        if written.is_none() && !orphan && !inode.is_open() && !inode.is_directory() {
            // The file is gone, so the kernel reached it by a stale name.
            inodes.clean(id);
            return Err(Errno::STALE.into());
        }
        inode.deferred = None;
        inode.withheld = if written.is_some() { Attributes::default() } else { attributes };
        inode.shown.attributes = inode.attributes();
        inode.replica = written.as_ref().map_or(inode.replica, |written| written.replica);
        if let Some(log) = append_log {
            inode.stream = appending.map(|it| (it.stream, log.length_of(it.stream)));
            inode.shown.append_log = log;
        } else if is_rewritten {
            let dot = written.iter().flat_map(|it| &it.update).map(Update::dot).next();
            inode.shown.append_log =
                dot.map(|dot| AppendLog::starting_at(dot, content.size())).unwrap_or_default();
        }
        if inode.shown.content != content {
            let source = self.chunks.source(&content, inode.replica);
            let old = std::mem::replace(&mut inode.source, source);
            inode.inherited = if orphan { inode.inherited.take().or(old) } else { None };
            inode.shown.content = content;
        }
        inodes.clean(id);
        drop(inodes);
        if let Some(written) = &written {
            self.apply_written(written, Some(id));
        }
        Ok(())
    }

    /// Submits `amendment`, or the deferred create. Returns `None` if the object is gone and only attributes changed.
    async fn amend(
        &self,
        caller: Caller,
        id: InodeId,
        object: ObjectId,
        mut amendment: Amendment,
        source: Option<&Source>,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Option<Written>, Failure> {
        loop {
            let amend = || Operation::Amend(object, Box::new(amendment.clone()));
            let operation = self.as_create(id, &amendment)?.unwrap_or_else(amend);
            let dirty =
                self.inodes.lock().dirty_state(id).map(|it| (it.saved_rows.clone(), it.appending));
            let (saved_rows, appending) = dirty.unzip();
            let may_rebase = appending.flatten().is_some_and(|it| it.rebases_left > 0);
            let access = Access { saved_rows, ..self.refusals.terms(&self.access, caller) };
            match (
                self.submit_with(&access, &operation, lease).await,
                &mut amendment.rewrite,
                source,
            ) {
                (Ok(written), ..) => return Ok(Some(written)),
                (Err(AccessError::File(FileError::NotFound(_))), None, _) => return Ok(None),
                (Err(AccessError::File(FileError::Superseded(_))), ..) if may_rebase => {
                    return Err(Failure::BaseGone(Errno::STALE));
                }
                // The base was replaced, and replicas keep it only while it is being read. Retry with the whole body.
                (Err(AccessError::File(FileError::Superseded(_))), Some(rewrite), Some(source)) => {
                    let gathered = source.gather(&rewrite.content).await;
                    *lease = Some(gathered.map_err(|error| Failure::of_base(self, error))?);
                    rewrite.derivation = None;
                }
                (Err(error), ..) => return Err(self.refuse(caller, error).into()),
            }
        }
    }

    /// Applies `patch` to `base`, and stores the new chunks in `chunks`. Returns the new content, how it derives from
    /// `base`, and a lease to hold until the content is submitted. `publishing` is the inode being published, if any.
    pub(crate) async fn splice(
        &self,
        chunks: &Chunks,
        base: Content,
        source: Option<&Source>,
        patch: SharedPatch,
        publishing: Option<InodeId>,
    ) -> Result<(Content, Option<Derivation>, ChunkLease), AccessError> {
        let (base, patch) = match base {
            Content::Joined(_) => {
                Box::pin(joined::flatten(
                    &self.chunks,
                    self.backend.chunks(),
                    (base, source),
                    patch,
                ))
                .await?
            }
            _ => (base, patch),
        };
        let is_small = !chunks.is_remote()
            && patch.try_read().is_some_and(|patch| patch.size().max(base.size()) <= SMALL);
        let is_enclosed = patch.try_read().is_some_and(|patch| patch.size() <= MAX_ENCLOSED);
        let finish_class = if is_enclosed { BlockingClass::Brief } else { BlockingClass::Sync };
        let mut splice = Splice::new(chunks, base);
        let mut chunk = None;
        if is_enclosed {
            splice.enclose();
        }
        // While this is busy with the local disk, saving the patch would only compete with it.
        let expect_progress = |within: Duration| {
            if !is_small
                && !chunks.is_remote()
                && let Some(id) = publishing
                && let Some(dirty) = self.inodes.lock().dirty_state(id)
            {
                dirty.busy_until = Instant::now() + within;
            }
        };
        loop {
            expect_progress(STALL_TIMEOUT);
            let wanted = chunk.take();
            let patch = patch.clone();
            let advance = move || splice.advance(&patch.read(), wanted).map(|next| (splice, next));
            let next;
            (splice, next) = waiting(is_small.then_some(BlockingClass::Brief), advance).await?;
            let Some(extent) = next else { break };
            expect_progress(PROMPT_REPLY);
            chunk = self.chunks.get(source, vec![extent]).await?.pop();
        }
        let finished = waiting(is_small.then_some(finish_class), || splice.finish()).await;
        expect_progress(PROMPT_REPLY);
        Ok(finished?)
    }

    /// Hands `operation` to the backend. Every update of a mount goes through here. A write that is only in the outbox
    /// counts as done for everything but `fsync`: it is stored, and will apply exactly once.
    pub(crate) async fn submit(
        &self,
        caller: Caller,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written, AccessError> {
        self.submit_with(&self.refusals.terms(&self.access, caller), operation, lease).await
    }

    async fn submit_with(
        &self,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written, AccessError> {
        // Write-behind is only for a mount that is alone, since another mount could not see the write.
        let mode = self.cache_valid_since().map_or(WriteMode::Synced, WriteMode::WriteBehind);
        let written = self.backend.write(access, mode, operation, lease).await?;
        if access.transaction.is_some() {
            return Ok(written);
        }
        if let Some(update) = &written.update {
            let mut unsynced = self.unsynced.lock();
            let earlier = unsynced.take().map(|(_, earlier)| earlier).unwrap_or_default();
            *unsynced = Some((written.replica, earlier.joined(&update.vector())));
        }
        let others = self.mounts.all().into_iter().filter(|it| it.number != self.number);
        for other in others {
            match &written.update {
                Some(update) => Box::pin(other.follow_other_mount(&access.entity, update)).await,
                None => other.invalidate_all(),
            }
        }
        Ok(written)
    }

    /// Applies the update in `written` to the inodes. `published` is the inode whose dirty state it carried, if any.
    pub(crate) fn apply_written(&self, written: &Written, published: Option<InodeId>) {
        let Some(update) = &written.update else { return };
        let mut inodes = self.inodes.lock();
        let mut stale = Vec::new();
        for (&object, change) in &update.changes {
            let mut known = written.answers.iter().flat_map(|answer| answer.occupants());
            let Some(before) = known.find(|known| known.id == object) else { continue };
            let after = before.clone().after(update);
            let all = Vec::from_iter(inodes.all_of(Identity::of(object)));
            let winner = published.filter(|id| change.content.value.is_some() && all.contains(id));
            let is_touch = change.places.is_empty() && change.extended.is_empty();
            for id in all {
                let clock = inodes.tick();
                let Ok(inode) = inodes.get(id) else { continue };
                // Adding or removing a name only sets the directory's times.
                if inode.is_directory() && published != Some(id) && is_touch {
                    inode.shown.attributes = change.attributes.values().or(inode.shown.attributes);
                    inode.touched = clock;
                    continue;
                }
                inode.changed = clock;
                inode.current = winner.map_or(inode.current, |winner| winner == id);
                inode.apply(change, &after);
                // A conflict's loser may live on as another object. Then its writer must not be cut off.
                let mut contents =
                    update.changes.values().filter_map(|it| it.content.value.as_ref());
                inode.orphan &=
                    change.places.is_empty() || contents.all(|it| *it != inode.shown.content);
                if winner != Some(id) {
                    stale.push(id);
                }
                // The kernel may still reach a removed file, and no replica will keep its body.
                if inode.orphan && inode.lookups > 0 {
                    self.keep_body(&mut inodes, id).ok();
                }
                inodes.log(id);
                inodes.prune(id);
            }
        }
        drop(inodes);
        stale.into_iter().for_each(|id| self.invalidate(id));
    }
}

impl Inode {
    /// Applies `change`. `after` is the object with the change made.
    fn apply(&mut self, change: &Change, after: &Occupant) {
        let set = change.attributes.values();
        if self.current {
            self.shown.attributes = set.or(self.shown.attributes);
        }
        if let Some(dirty) = &mut self.dirty {
            dirty.attributes.changed = set.changed.or(dirty.attributes.changed);
        }
        self.shown.has_losers = after.object.is_conflict();
        if !change.extended.is_empty() {
            self.shown.extended = extended_of(after);
        }
        if !change.places.is_empty() {
            self.shown.links = after.links;
            self.orphan = after.links == 0;
            self.shown.slot = after.slot.clone();
        } else if change.content.value.is_some() {
            self.shown.links = after.links.max(1);
        }
    }
}
