//! Turning an inode's changes into an update, and an update into changes of inodes.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use pawl_storage::{
    backend::STALL,
    body::{Chunks, Lease, Splice},
    model::{Attributes, Change, Content, Derivation, NodeId, ObjectId, Occupant, Vector},
};
use tokio::time::Instant;

use super::{
    Caller, Done, Errno, Filesystem, Handle, InodeId, Intent,
    inode::{Dirt, Identity, Inode, SharedPatch, extended_of},
    salvage::is_body_gone,
};
use crate::{
    protocol::plan::{Amendment, FileError, Operation, Rewrite},
    runtime::{
        AccessError,
        bodies::source::{SMALL, Source},
        mediator::writing::{Pace, Written},
        tasks::threads::{Patience, waiting},
    },
};

/// How many files are published at once.
const PUBLISHERS: usize = 8;
/// Up to this size, writing a body twice costs less than syncing it.
const MAX_ENCLOSED: u64 = 64 << 10;

/// How long a publication that has been busy with the disk is given for a replica's reply, before its patch is saved.
const PROMPT_REPLY: Duration = Duration::from_millis(100);

/// Why changes could not be published.
enum Failure {
    /// They are to a version of the file that no replica has any more.
    BaseGone(Errno),
    Other(Errno),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Other(errno)
    }
}

impl Failure {
    /// For a failure of `filesystem` to read the base.
    fn of_base(filesystem: &Filesystem, error: AccessError) -> Self {
        let failure = if is_body_gone(&error) { Self::BaseGone } else { Self::Other };
        failure(filesystem.errno(error))
    }
}

/// The mount's writes, for `fsync` to wait for, and the replica of the last.
pub type Unsettled = Option<(NodeId, Vector)>;

impl Filesystem {
    /// Publishes what has been written to the file, if `handle` could have written it. It then
    /// outlives this process. If this fails, the writes are kept and tried again.
    pub async fn flush(&self, caller: Caller, id: InodeId, handle: Handle) -> Done {
        if handle.intent() != Intent::Read { self.publish(caller, id).await } else { Ok(()) }
    }

    /// Publishes `id`, and waits until all that the mount has published has its copies.
    pub async fn sync(&self, caller: Caller, id: InodeId) -> Done {
        self.publish(caller, id).await?;
        self.bear_all(caller, &[id]).await?;
        let Some((mut replica, written)) = self.unsettled.lock().clone() else { return Ok(()) };
        let (volume, access) = (&self.volume, &self.access);
        volume.client.commit(|_| ()).await.map_err(|error| self.errno(error))?;
        // A post that is synced in the outbox is as safe as in the replica beside it.
        let are_posts = access.copies == Some(1)
            && volume.client.read(|it| it.outbox().posts_of(&access.entity).is_some());
        for section in volume.client.read(|client| client.outbox().sections_of(&access.entity)) {
            let is_safe =
                are_posts && volume.router.roster().of(volume.server.me).interest.has(section);
            if let Some(last) = volume
                .client
                .read(|it| it.outbox().last_of(&access.entity, section))
                .filter(|_| !is_safe)
            {
                replica = volume
                    .delivery
                    .deliver(access, replica, &last)
                    .await
                    .map_err(|error| self.errno(error))?;
            }
        }
        volume
            .delivery
            .await_copies(access, replica, &written)
            .await
            .map_err(|error| self.errno(error))?;
        self.unsettled.lock().take_if(|(_, now)| *now == written);
        Ok(())
    }

    /// Publishes every file that has changes.
    pub async fn publish_all(&self) -> Done {
        self.publish_each(self.unpublished(|_| true)).await
    }

    pub(super) async fn publish_each(&self, ids: Vec<InodeId>) -> Done {
        let each = stream::iter(ids).map(|id| self.publish(Caller::default(), id));
        each.buffer_unordered(PUBLISHERS).fold(Ok(()), |all, one| async move { all.and(one) }).await
    }

    /// The inodes whose changes are to be published, and are `wanted`.
    pub(super) fn unpublished(&self, wanted: impl Fn(&Dirt) -> bool) -> Vec<InodeId> {
        let inodes = self.inodes.lock();
        inodes.unpublished().filter(|(_, dirt)| wanted(dirt)).map(|(id, _)| id).collect()
    }

    pub(super) fn has_unpublished(&self) -> bool {
        self.inodes.lock().unpublished().next().is_some()
    }

    /// Whether it has writes to `object` that could not be published.
    pub(super) fn is_stuck(&self, object: ObjectId) -> bool {
        let inodes = self.inodes.lock();
        let all = Vec::from_iter(inodes.all_of(Identity::of(object)));
        inodes.unpublished().any(|(id, dirt)| dirt.stuck && all.contains(&id))
    }

    async fn publish(&self, caller: Caller, id: InodeId) -> Done {
        if !self.inodes.lock().get(id).is_ok_and(|inode| inode.dirt.is_some()) {
            return Ok(());
        }
        let _lock = self.lock_to_change(id).await?;
        self.publish_locked(caller, id).await
    }

    pub(super) async fn publish_locked(&self, caller: Caller, id: InodeId) -> Done {
        let is_due = self.inodes.lock().get(id).is_ok_and(|it| it.dirt.is_some() && !it.orphan);
        if is_due { self.fold(caller, id).await } else { Ok(()) }
    }

    /// Makes the changes of `id` a part of it, and publishes them unless it is an orphan.
    pub(super) async fn fold(&self, caller: Caller, id: InodeId) -> Done {
        let mut folded = Box::pin(self.try_fold(caller, id)).await;
        let is_closed = || self.inodes.lock().get(id).is_ok_and(|inode| inode.opens == 0);
        if matches!(folded, Err(Failure::BaseGone(_))) && is_closed() {
            folded = Box::pin(self.salvage(caller, id)).await.map_err(Failure::Other);
        }
        if let Some(dirt) = self.inodes.lock().dirt(id) {
            dirt.stuck = true;
        }
        self.delete_obsolete_saves().await;
        folded.map_err(|(Failure::BaseGone(errno) | Failure::Other(errno))| errno)
    }

    async fn try_fold(&self, caller: Caller, id: InodeId) -> Result<(), Failure> {
        let (object, shown, dirt, source, orphan) = self.inodes.lock().get(id).map(|it| {
            (it.identity.object, it.shown.clone(), it.dirt.clone(), it.source.clone(), it.orphan)
        })?;
        let Some(dirt) = dirt else { return Ok(()) };
        let attributes = dirt.attributes.or(self.inodes.lock().get(id)?.withheld);
        let mut amendment = Amendment { attributes, ..Amendment::default() };
        let (mut content, mut lease) = (shown.content.clone(), None);
        if let Some(patch) = dirt.patch {
            if self.access.transaction.is_some() && patch.read().keeps_base() {
                self.note_use(object);
            }
            let chunks = &self.volume.server.chunks;
            let spliced = self.splice(chunks, (content.clone(), &source), patch, Some(id)).await;
            let (new, derivation, held) = spliced.map_err(|error| Failure::of_base(self, error))?;
            let (base, last_seen) = (shown.content, (shown.slot, shown.attributes));
            let is_late = dirt.stuck;
            amendment.rewrite =
                Some(Rewrite { base, content: new.clone(), derivation, last_seen, is_late });
            (content, lease) = (new, Some(held));
        }
        let written = match orphan {
            true => None,
            false => self.amend(caller, (id, object, amendment), &source, &mut lease).await?,
        };

        let mut inodes = self.inodes.lock();
        let inode = inodes.get(id)?;
        if written.is_none() && !orphan && inode.opens == 0 && !inode.is_directory() {
            // It was reached by a name that has come to stand for something else.
            inodes.clean(id);
            return Err(Errno::STALE.into());
        }
        inode.unborn = None;
        inode.withheld = if written.is_some() { Attributes::default() } else { attributes };
        inode.shown.attributes = inode.attributes();
        inode.replica = written.as_ref().map_or(inode.replica, |written| written.replica);
        if inode.shown.content != content {
            let old = std::mem::replace(&mut inode.source, self.source(&content, inode.replica));
            inode.inherited = inode.inherited.take().or(old).filter(|_| orphan);
            inode.shown.content = content;
        }
        inodes.clean(id);
        drop(inodes);
        written.iter().for_each(|written| self.absorb(written, Some(id)));
        Ok(())
    }

    /// `None` if only attributes were to change, and the object has gone.
    async fn amend(
        &self,
        caller: Caller,
        (id, object, mut amendment): (InodeId, ObjectId, Amendment),
        source: &Option<Arc<Source>>,
        lease: &mut Option<Lease>,
    ) -> Result<Option<Written>, Failure> {
        loop {
            let amend = self.birth(id, &amendment)?;
            let amend =
                amend.unwrap_or_else(|| Operation::Amend(object, Box::new(amendment.clone())));
            match (self.submit(caller, &amend, lease).await, &mut amendment.rewrite, source) {
                (Ok(written), ..) => return Ok(Some(written)),
                (Err(AccessError::File(FileError::NotFound(_))), None, _) => return Ok(None),
                // The replicas keep the old version only for as long as it is being read.
                (Err(AccessError::File(FileError::Superseded(_))), Some(rewrite), Some(source)) => {
                    let gathered = source.gather(&rewrite.content).await;
                    *lease = Some(gathered.map_err(|error| Failure::of_base(self, error))?);
                    rewrite.derivation = None;
                }
                (Err(error), ..) => return Err(self.refuse(caller, error).into()),
            }
        }
    }

    /// Applies `patch` to `base`, with the new chunks going to `chunks`. `publishing` is the inode that this is done for.
    pub(super) async fn splice(
        &self,
        chunks: &Chunks,
        (base, source): (Content, &Option<Arc<Source>>),
        patch: SharedPatch,
        publishing: Option<InodeId>,
    ) -> Result<(Content, Option<Derivation>, Lease), AccessError> {
        let is_small = !chunks.is_remote()
            && patch.try_read().is_some_and(|patch| patch.size().max(base.size()) <= SMALL);
        let is_enclosed = patch.try_read().is_some_and(|patch| patch.size() <= MAX_ENCLOSED);
        let to_finish =
            is_small.then_some(if is_enclosed { Patience::Brief } else { Patience::Sync });
        let (mut splice, mut chunk) = (Splice::new(chunks, base), None);
        if is_enclosed {
            splice.enclose();
        }
        // Saving the patch would only compete for the same disk.
        let expect_progress = |within: Duration| {
            if let Some(id) = publishing.filter(|_| !is_small && !chunks.is_remote())
                && let Some(dirt) = self.inodes.lock().dirt(id)
            {
                dirt.busy_until = Instant::now() + within;
            }
        };
        loop {
            expect_progress(STALL);
            let (wanted, patch) = (chunk.take(), patch.clone());
            let advance = move || splice.advance(&patch.read(), wanted).map(|next| (splice, next));
            let next;
            (splice, next) = waiting(is_small.then_some(Patience::Brief), advance).await?;
            let Some(extent) = next else { break };
            expect_progress(PROMPT_REPLY);
            chunk = self.chunks(source, vec![extent]).await?.pop();
        }
        let finished = waiting(to_finish, || splice.finish()).await;
        expect_progress(PROMPT_REPLY);
        Ok(finished?)
    }

    /// Carries out `operation`. A write that is only in the outbox is done, as far as anything but
    /// `fsync` can tell: it is stored, and will apply exactly once.
    pub(super) async fn submit(
        &self,
        caller: Caller,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Result<Written, AccessError> {
        let access = self.refusals.terms(&self.access, caller);
        // Another mount could not see a posted write.
        let pace = self.recalls_since().map_or(Pace::Synced, Pace::Posted);
        let written = self.volume.submit(&access, pace, operation, lease).await?;
        if access.transaction.is_some() {
            return Ok(written);
        }
        if let Some(update) = &written.update {
            let mut unsettled = self.unsettled.lock();
            let earlier = unsettled.take().map(|(_, earlier)| earlier).unwrap_or_default();
            *unsettled = Some((written.replica, earlier.joined(&update.vector())));
        }
        let others = self.volume.mounts.all().into_iter().filter(|it| it.number != self.number);
        others.for_each(|other| other.revoke());
        Ok(written)
    }

    /// Lets the inodes know what `written` has done. It carried the changes of `published`.
    pub(super) fn absorb(&self, written: &Written, published: Option<InodeId>) {
        let Some(update) = &written.update else { return };
        let (mut inodes, mut doubtful) = (self.inodes.lock(), Vec::new());
        for (&object, change) in &update.changes {
            let mut known = written.answers.iter().flat_map(|answer| answer.occupants());
            let Some(before) = known.find(|known| known.id == object) else { continue };
            let (after, all) =
                (before.clone().after(update), Vec::from_iter(inodes.all_of(Identity::of(object))));
            let winner = published.filter(|id| change.content.value.is_some() && all.contains(id));
            for id in all {
                let clock = inodes.tick();
                let Ok(inode) = inodes.get(id) else { continue };
                if inode.is_directory() && published != Some(id) && is_touch(change) {
                    inode.shown.attributes = change.attributes.values().or(inode.shown.attributes);
                    inode.touched = clock;
                    continue;
                }
                inode.changed = clock;
                inode.current = winner.map_or(inode.current, |winner| winner == id);
                inode.take(change, &after);
                // A conflict's loser may live on as another object. Then its writer must not be cut off.
                let mut contents =
                    update.changes.values().filter_map(|it| it.content.value.as_ref());
                inode.orphan &=
                    change.places.is_empty() || contents.all(|it| *it != inode.shown.content);
                doubtful.extend((winner != Some(id)).then_some(id));
                inodes.tidy(id);
            }
        }
        drop(inodes);
        doubtful.into_iter().for_each(|id| self.take_back(id));
    }
}

/// Whether all that `change` does to a directory is what a change of its names does.
fn is_touch(change: &Change) -> bool {
    change.places.is_empty() && change.extended.is_empty()
}

impl Inode {
    /// Takes `change`, which has made its object `after`.
    fn take(&mut self, change: &Change, after: &Occupant) {
        let set = change.attributes.values();
        if self.current {
            self.shown.attributes = set.or(self.shown.attributes);
        }
        if let Some(dirt) = &mut self.dirt {
            dirt.attributes =
                Attributes { changed: set.changed, ..Attributes::default() }.or(dirt.attributes);
        }
        if !change.extended.is_empty() {
            self.shown.extended = extended_of(after);
        }
        if !change.places.is_empty() {
            (self.shown.links, self.orphan) = (after.links, after.links == 0);
            self.shown.slot = after.slot.clone();
        } else if change.content.value.is_some() {
            self.shown.links = after.links.max(1);
        }
    }
}
