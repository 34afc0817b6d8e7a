//! `copy_file_range`. A copy of a whole file shares the original's chunks, so no bytes are read, stored or sent.

use std::sync::Arc;

use pawl_runtime::{SMALL, Source, wall_clock};
use pawl_storage::{
    body::Patch,
    model::{Attributes, Content, ObjectId},
};

use crate::{Caller, Errno, Filesystem, InodeId, Result, inode::SharedPatch};

/// What makes the kernel copy the bytes by itself.
const COPY_BYTES: Errno = Errno::OPNOTSUPP;

/// A file that is being copied.
pub struct Original {
    pub object: ObjectId,
    pub content: Content,
    pub source: Option<Arc<Source>>,
    /// Cuts it to the length of the copy.
    pub cut: SharedPatch,
}

impl Filesystem {
    /// Copies up to `len` bytes from the open file `from` to the open file `to`, each with an offset, and returns how many.
    ///
    /// The bytes must continue a copy that began at the start of both files, into an empty one. For any other range this fails
    /// with `EOPNOTSUPP`.
    pub async fn copy_range(
        &self,
        caller: Caller,
        (from, offset): (InodeId, u64),
        (to, to_offset): (InodeId, u64),
        len: u64,
    ) -> Result<u64> {
        let size = self.inode(from)?.patch_size().size;
        if offset >= size {
            return Ok(0);
        }
        let end = size.min(offset.saturating_add(len));
        let (object, target) = (self.object(from)?, self.object(to)?);
        let is_apart = object != target && object.section == target.section;
        if offset != to_offset
            || end - offset <= SMALL
            || !is_apart
            || self.access.transaction.is_some()
        {
            return Err(COPY_BYTES);
        }
        self.require_room(0).await?;
        self.publish(caller, from).await.or(Err(COPY_BYTES))?;
        self.publish_creates(caller, &[to]).await.or(Err(COPY_BYTES))?;
        let _lock = self.lock_to_change(to).await?;
        let (content, source) =
            self.inode(from).map(|it| (it.shown.content.clone(), it.source.clone()))?;
        let is_whole = self.inode(from).map(|it| it.patch().is_none() && it.tail.is_none())?;
        let root = content.root().filter(|root| is_whole && root.len == size).ok_or(COPY_BYTES)?;
        let continues = self.inode(to).map(|inode| {
            let is_start = inode.patch().is_none()
                && inode.shown.content.root().is_some_and(|own| inode.copied == Some((root, own)));
            !inode.orphan && inode.patch_size().size == offset && (offset == 0 || is_start)
        })?;
        if !continues {
            return Err(COPY_BYTES);
        }

        let mut cut = Patch::new(size);
        cut.resize(end);
        let original = Original { object, content, source, cut: Arc::new(cut.into()) };
        self.mark_dirty(to, Attributes::written_at(wall_clock()))?;
        Box::pin(self.try_flush_changes(caller, to, Some(original))).await.or(Err(COPY_BYTES))?;
        self.saved.delete_obsolete().await;
        let mut inode = self.inode(to)?;
        inode.copied = inode.shown.content.root().map(|own| (root, own));
        Ok(end - offset)
    }
}
