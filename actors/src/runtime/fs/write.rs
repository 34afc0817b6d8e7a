//! Writing to open files. The bytes stay in a patch until they are published.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use pawl_storage::{body::Patch, model::Attributes};

use super::{Caller, Done, Errno, Filesystem, InodeId, attributes::CAPABILITY, inode::Measure};
use crate::{
    protocol::plan::Extended,
    runtime::{blocking, wall_clock},
};

/// A patch is published before it takes more bytes than this, or has more separate ranges.
const MAX_WRITTEN: u64 = 16 << 20;
const MAX_FRAGMENTS: usize = 16 << 10;

/// The memory that all patches of a mount may take. Beyond it, writes go to scratch files.
const MAX_BUFFERED: usize = 64 << 20;

pub(super) const MAX_SIZE: u64 = i64::MAX as u64;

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
    /// Writes to an open file.
    pub async fn write(
        &self,
        caller: Caller,
        id: InodeId,
        position: Position,
        bytes: Bytes,
    ) -> Done {
        self.require_room(bytes.len() as u64).await?;
        let _lock = self.lock_to_change(id).await?;
        self.make_room(caller, id).await?;
        if position == Position::NewestEnd && self.inodes.lock().get(id)?.dirt.is_none() {
            self.update(caller, id).await?;
            self.take_back(id);
        }
        let offset = |size| if let Position::At(offset) = position { offset } else { size };
        let size = self.inodes.lock().get(id)?.measure().size;
        if offset(size).saturating_add(bytes.len() as u64) > MAX_SIZE {
            return Err(Errno::FBIG);
        }
        self.edit(id, |patch| patch.write(offset(patch.size()), bytes))
    }

    /// Grows an open file, or makes a hole in it.
    pub async fn allocate(
        &self,
        caller: Caller,
        id: InodeId,
        range: Range<u64>,
        how: Allocation,
    ) -> Done {
        if range.end > MAX_SIZE {
            return Err(Errno::FBIG);
        }
        let size = self.inodes.lock().get(id)?.measure().size;
        let growth = range.end.saturating_sub(size.max(range.start));
        // To ask for more than there is counts as the program's own doing, and not as a failure of the node.
        if (how.grow || !how.zero) && !self.find_room(growth).await? {
            return Err(Errno::NOSPC);
        }
        let _lock = self.lock_to_change(id).await?;
        self.make_room(caller, id).await?;
        if !how.zero && (!how.grow || range.end <= size) {
            return Ok(());
        }
        self.edit(id, |patch| {
            if how.grow && range.end > patch.size() {
                patch.resize(range.end);
            }
            if how.zero {
                patch.zero(range);
            }
        })
    }

    /// Takes the capabilities from a file, as any write must.
    pub async fn drop_capabilities(&self, caller: Caller, id: InodeId) -> Done {
        if !self.inodes.lock().get(id)?.shown.extended.contains_key(CAPABILITY) {
            return Ok(());
        }
        self.set_extended(
            caller,
            id,
            Extended { name: CAPABILITY.into(), value: None, exists: None },
        )
        .await
    }

    /// Takes the set-id bits from a file, as a write by someone without privilege must.
    pub async fn drop_privileges(&self, id: InodeId) -> Done {
        let _lock = self.lock_to_change(id).await?;
        let old = self.inodes.lock().get(id)?.stat(self.mounter, self.numbering).mode;
        let group_executes = old & 0o010 != 0;
        let mode = old & !if group_executes { 0o6000 } else { 0o4000 };
        if mode != old {
            self.soil(id, Attributes { mode: Some(mode), ..Attributes::default() })?;
            self.take_back(id);
        }
        Ok(())
    }

    /// Keeps dirty data within its bounds, before more is taken.
    async fn make_room(&self, caller: Caller, id: InodeId) -> Done {
        let measure = self.inodes.lock().get(id)?.measure();
        if measure.written >= MAX_WRITTEN || measure.fragments >= MAX_FRAGMENTS {
            return self.fold(caller, id).await;
        }
        if self.inodes.lock().dirty_bytes().buffered < MAX_BUFFERED {
            return Ok(());
        }
        self.spill_largest().await
    }

    /// Moves the largest patch that is not being published to its scratch file.
    async fn spill_largest(&self) -> Done {
        let mut patches = self.inodes.lock().patches();
        patches.sort_by_key(|(_, buffered, _)| *buffered);
        let chunks = self.volume.server.chunks.clone();
        let spill = move || {
            let spilled = patches.into_iter().rev().find_map(|(id, _, patch)| {
                let spilled = patch.try_write()?.spill(&chunks);
                Some(spilled.map(|()| (id, patch)))
            });
            spilled.transpose()
        };
        if let Some((id, patch)) = blocking(spill).await.map_err(|error| self.errno(error))?
            && let Ok(Some(dirt)) = self.inodes.lock().get(id).map(|inode| inode.dirt.as_mut())
            && dirt.patch.as_ref().is_some_and(|now| Arc::ptr_eq(now, &patch))
        {
            dirt.measure.buffered = 0;
        }
        Ok(())
    }

    /// Changes the bytes of `id`, whose object is locked.
    pub(super) fn edit(&self, id: InodeId, change: impl FnOnce(&mut Patch)) -> Done {
        self.soil(id, Attributes::written_at(wall_clock()))?;
        let patch = {
            let mut inodes = self.inodes.lock();
            self.keep_body(&mut inodes, id)?;
            let measure = inodes.get(id)?.measure();
            let dirt = inodes.soil(id, Attributes::default())?;
            dirt.measure = measure;
            dirt.patch.get_or_insert_with(|| Arc::new(Patch::new(measure.size).into())).clone()
        };
        let mut patch = patch.write();
        change(&mut patch);
        self.inodes.lock().soil(id, Attributes::default())?.measure = Measure::of(&patch);
        Ok(())
    }

    pub(super) fn soil(&self, id: InodeId, attributes: Attributes) -> Done {
        self.inodes.lock().soil(id, attributes)?;
        self.volume.notifiers.writeback.notify();
        Ok(())
    }

    /// Locks the object of `id`, unless `id` cannot be changed.
    pub(super) async fn lock_to_change(&self, id: InodeId) -> Done<impl Send + use<>> {
        let identity = self.inodes.lock().get(id)?.identity;
        if identity.loser.is_some() {
            return Err(Errno::PERM);
        }
        self.require_writable(identity.object.section)?;
        Ok(self.objects.lock(identity.object).await)
    }
}
