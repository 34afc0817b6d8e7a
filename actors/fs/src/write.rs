//! Writing to open files. A write only edits the inode's patch. `publish.rs` later turns the patch into an update: on
//! `close` or `fsync`, when the patch is large, or when `writeback.rs` finds it old.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use pawl_protocol::plan::Extended;
use pawl_runtime::{blocking, wall_clock};
use pawl_storage::{body::Patch, model::Attributes};

use crate::{
    Caller, Errno, Filesystem, InodeId, Result,
    appends::{Appending, EditKind},
    attributes::CAPABILITY,
    inode::PatchSize,
    tail,
};

/// A patch is published before it takes more bytes than this, or has more separate ranges.
const MAX_WRITTEN: u64 = 16 << 20;
const MAX_FRAGMENTS: usize = 16 << 10;

/// The memory that all patches of a mount may take. Beyond it, writes go to scratch files.
const MAX_BUFFERED: usize = 64 << 20;

pub(crate) const MAX_SIZE: u64 = i64::MAX as u64;

/// Where a write goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// At this offset.
    At(u64),
    /// At the end.
    End,
    /// At the end, after what other nodes have appended. The caller must not cache these bytes,
    /// because it cannot know where that is.
    NewestEnd,
}

/// What `fallocate` does. Room is checked for, but not set aside: equal chunks are stored once.
#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    /// Whether the range becomes zeros.
    pub zero: bool,
    /// Whether the file grows to hold the range.
    pub grow: bool,
}

impl Filesystem {
    /// Writes to an open file. The bytes are published later, at the latest by [`flush`](Self::flush).
    pub async fn write(&self, caller: Caller, id: InodeId, at: Position, bytes: Bytes) -> Result {
        self.require_room(bytes.len() as u64).await?;
        let _lock = self.lock_to_change(id).await?;
        self.limit_dirty_data(caller, id).await?;
        if at == Position::NewestEnd && self.inode(id)?.dirty.is_none() {
            self.update(caller, id).await?;
            self.invalidate(id);
        }
        let offset = |size| if let Position::At(offset) = at { offset } else { size };
        let size = self.inode(id)?.patch_size().size;
        if offset(size).saturating_add(bytes.len() as u64) > MAX_SIZE {
            return Err(Errno::FBIG);
        }
        if let Position::At(offset) = at {
            return self.edit(id, EditKind::Other, |patch| patch.write(offset, bytes));
        }
        self.edit(id, EditKind::Append, |patch| patch.write(patch.size(), bytes.clone()))?;
        {
            let inode = &mut *self.inode(id)?;
            let appending = inode.dirty.as_ref().and_then(|dirty| dirty.appending);
            let (Some(tail), Some(appending)) = (&mut inode.tail, appending) else { return Ok(()) };
            tail.append(appending.stream, bytes);
        }
        tail::spill(self, id).await;
        Ok(())
    }

    /// Grows an open file, or makes a hole in it.
    pub async fn allocate(
        &self,
        caller: Caller,
        id: InodeId,
        range: Range<u64>,
        how: Allocation,
    ) -> Result {
        if range.end > MAX_SIZE {
            return Err(Errno::FBIG);
        }
        let size = self.inode(id)?.patch_size().size;
        let growth = range.end.saturating_sub(size.max(range.start));
        // Asking for more than there is counts as the program's error, so it is not recorded as a failure of the node.
        if (how.grow || !how.zero) && !self.find_room(growth).await? {
            return Err(Errno::NOSPC);
        }
        let _lock = self.lock_to_change(id).await?;
        self.limit_dirty_data(caller, id).await?;
        if !how.zero && (!how.grow || range.end <= size) {
            return self.mark_dirty(id, Attributes::written_at(wall_clock()));
        }
        self.edit(id, EditKind::Other, |patch| {
            if how.grow && range.end > patch.size() {
                patch.resize(range.end);
            }
            if how.zero {
                patch.zero(range);
            }
        })
    }

    /// Removes a file's capabilities, as any write must.
    pub async fn drop_capabilities(&self, caller: Caller, id: InodeId) -> Result {
        if !self.inode(id)?.shown.extended.contains_key(CAPABILITY) {
            return Ok(());
        }
        let removal = Extended { name: CAPABILITY.into(), value: None, exists: None };
        self.set_extended(caller, id, removal).await
    }

    /// Clears a file's set-id bits, as a write by an unprivileged user must.
    pub async fn drop_privileges(&self, id: InodeId) -> Result {
        let _lock = self.lock_to_change(id).await?;
        let old = self.inode(id)?.mode();
        let group_executes = self.known_stat(id)?.mode & 0o010 != 0;
        let mode = old & !if group_executes { 0o6000 } else { 0o4000 };
        if mode != old {
            self.mark_dirty(id, Attributes { mode: Some(mode), ..Attributes::default() })?;
            self.invalidate(id);
        }
        Ok(())
    }

    /// Flushes or spills a patch if a limit on dirty data is reached. Call it before adding to the patch of `id`.
    async fn limit_dirty_data(&self, caller: Caller, id: InodeId) -> Result {
        let patch_size = self.inode(id)?.patch_size();
        if patch_size.written >= MAX_WRITTEN || patch_size.fragments >= MAX_FRAGMENTS {
            return self.flush_changes(caller, id).await;
        }
        if self.inodes.lock().sum_patches(|size| size.buffered) < MAX_BUFFERED {
            return Ok(());
        }
        self.spill_largest().await
    }

    /// Moves the largest patch that is not being published to its scratch file.
    async fn spill_largest(&self) -> Result {
        let patches = Vec::from_iter(self.inodes.lock().patches());
        let chunks = self.backend.chunks().clone();
        let spill = move || {
            for (id, patch) in patches {
                if let Some(spilled) = patch.try_write().map(|mut patch| patch.spill(&chunks)) {
                    return spilled.map(|()| Some((id, patch)));
                }
            }
            Ok(None)
        };
        if let Some((id, patch)) = blocking(spill).await.map_err(|error| self.errno(error))?
            && let Some(dirty) = self.inodes.lock().dirty_state(id)
            && dirty.patch.as_ref().is_some_and(|now| Arc::ptr_eq(now, &patch))
        {
            dirty.patch_size.buffered = 0;
        }
        Ok(())
    }

    /// Applies `change` to the patch of `id`, which is created if need be. The caller holds the object's lock.
    pub(crate) fn edit(
        &self,
        id: InodeId,
        kind: EditKind,
        change: impl FnOnce(&mut Patch),
    ) -> Result {
        self.mark_dirty(id, Attributes::written_at(wall_clock()))?;
        let patch = {
            let mut inodes = self.inodes.lock();
            self.keep_body(&mut inodes, id)?;
            let inode = inodes.get(id)?;
            let (patch_size, appending) = (inode.patch_size(), Appending::after(inode, kind));
            if kind != EditKind::Append && inode.tail.take().is_some() {
                inode.distrust_kernel();
            }
            let dirty = inodes.mark_dirty(id, Attributes::default())?;
            dirty.appending = appending;
            dirty.patch_size = patch_size;
            let empty = || Arc::new(Patch::new(patch_size.size).into());
            dirty.patch.get_or_insert_with(empty).clone()
        };
        let mut patch = patch.write();
        change(&mut patch);
        self.inodes.lock().mark_dirty(id, Attributes::default())?.patch_size =
            PatchSize::of(&patch);
        Ok(())
    }

    pub(crate) fn mark_dirty(&self, id: InodeId, attributes: Attributes) -> Result {
        let mut inodes = self.inodes.lock();
        inodes.mark_dirty(id, attributes)?;
        inodes.log(id);
        drop(inodes);
        self.mounts.writeback.notify();
        Ok(())
    }

    /// Locks the object of `id`. Fails for the loser of a conflict, and outside a transaction's section.
    pub(crate) async fn lock_to_change(&self, id: InodeId) -> Result<impl Send + use<>> {
        let identity = self.inode(id)?.identity;
        if identity.loser.is_some() {
            return Err(Errno::PERM);
        }
        self.require_writable(identity.object.section)?;
        Ok(self.objects.lock(identity.object).await)
    }
}
