//! Opening files, and reading them.

use bytes::Bytes;
use pawl_runtime::briefly;
use pawl_storage::{
    body::Traversal,
    model::{Content, Kind},
};

use crate::{
    Caller, Errno, Filesystem, Handle, InodeId, Intent, Result, chunk_reader::within,
    inodes::Inodes,
};

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// The next byte that is not in a hole.
    Data,
    /// The next hole. There is one at the end.
    Hole,
}

impl Filesystem {
    /// Opens a directory, or the newest version of a file. The file keeps that version, but for appends and for what is
    /// written through this mount.
    pub async fn open(&self, caller: Caller, id: InodeId, intent: Intent) -> Result<Handle> {
        // Count the open first, or an invalidation in between would treat the inode as closed.
        {
            let mut inodes = self.inodes.lock();
            inodes.get(id)?.opening += 1;
            inodes.open.insert(id);
        }
        let verified =
            self.verify_name(caller, id).await.and_then(|()| self.require_known_size(caller, id));
        let mut inodes = self.inodes.lock();
        let opened = verified
            .and_then(|()| inodes.require_fresh_walk(caller, id, intent))
            .and_then(|()| self.add_handle(&mut inodes, caller, id, intent));
        inodes.get(id)?.opening -= 1;
        inodes.prune(id);
        opened
    }

    /// Whether the kernel may keep the pages that it has of `id`, which has just been opened.
    pub fn keeps_pages(&self, id: InodeId) -> bool {
        self.inode(id).is_ok_and(|inode| inode.stale_pages.is_none())
    }

    /// Fails if `handle` is from before a crash of the node, in which writes to its file were lost, or if a lock on the file has
    /// been broken.
    pub fn require_intact(&self, id: InodeId, handle: Handle) -> Result {
        let (object, was_locked) = match self.inode(id) {
            Ok(it) if !it.has_lost_writes && it.handles.contains(&handle) => {
                (it.identity.object, it.was_locked)
            }
            _ => return Err(Errno::IO),
        };
        if was_locked && self.has_broken_lock(id, object) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Ends `handle`. Its locks go at once; [`flush`](Self::flush) it afterwards, because mapped
    /// pages may have been written since it was closed.
    pub fn release(&self, id: InodeId, handle: Handle) {
        self.unlock(id, |lock| lock.handle == handle);
        self.positions.close(id, handle);
        self.end_transit(handle);
        let mut inodes = self.inodes.lock();
        if let Ok(inode) = inodes.get(id)
            && inode.handles.remove(&handle)
        {
            // The kernel has dropped the pages when it opened a handle that came after them.
            inode.stale_pages.take_if(|earlier| !earlier.remove(&handle));
            inode.has_lost_writes &= !inode.handles.is_empty();
            if !inode.is_open_to(Intent::reads) && inode.tail.take().is_some() {
                inode.distrust_kernel();
            }
            self.attachment.log.note_close(self.numbering.root, id, handle);
        }
        inodes.prune(id);
    }

    pub(crate) fn add_handle(
        &self,
        inodes: &mut Inodes,
        caller: Caller,
        id: InodeId,
        intent: Intent,
    ) -> Result<Handle> {
        let inode = inodes.get(id)?;
        if intent.writes() && inode.identity.loser.is_some() {
            return Err(Errno::PERM);
        } else if inode.has_lost_writes {
            return Err(Errno::STALE);
        }
        let handle = self.new_handle(caller, intent);
        inode.handles.insert(handle);
        // A directory is revived when it is needed, and its handles have no state that could be lost.
        if !inode.is_directory() {
            self.attachment.log.note_open(self.numbering.root, id, inode, handle);
        }
        self.keep_body(inodes, id)?;
        inodes.open.insert(id);
        inodes.walks.end(caller);
        if intent.may_map() {
            self.mounts.mappable.notify();
        }
        Ok(handle)
    }

    /// Gives `id` a source for its body, which keeps replicas from collecting the chunks.
    pub(crate) fn keep_body(&self, inodes: &mut Inodes, id: InodeId) -> Result {
        let inode = inodes.get(id)?;
        if inode.source.is_none() {
            inode.source = self.chunks.source(&inode.shown.content, inode.replica);
        }
        Ok(())
    }

    /// The target of a symbolic link.
    pub async fn read_link(&self, caller: Caller, id: InodeId) -> Result<Bytes> {
        self.verify(caller, id).await?;
        self.note_use(self.object(id)?);
        let inode = self.inode(id)?;
        match (inode.identity.object.kind, &inode.shown.content) {
            (Kind::Symlink, Content::Inline(target)) => Ok(target.clone()),
            _ => Err(Errno::INVAL),
        }
    }

    /// Reads from an open file. It gives fewer bytes than `len` only at the end.
    pub async fn read(&self, id: InodeId, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.note_use(self.object(id)?);
        let (content, source, patch, size) = self.inode(id).map(|it| match &it.tail {
            Some(tail) => {
                (tail.base.clone(), tail.source.clone(), Some(tail.patch.clone()), tail.size)
            }
            None => (it.shown.content.clone(), it.source.clone(), it.patch(), it.patch_size().size),
        })?;
        let mut buffer = vec![0; size.saturating_sub(offset).min(len as u64) as usize];
        self.chunks.read_ahead(&self.inodes, id, offset..offset + buffer.len() as u64);
        let mut unchanged = Vec::from([offset..offset + buffer.len() as u64; 1]);
        if let Some(patch) = patch {
            let read = move || patch.read().read(offset, &mut buffer).map(|rest| (buffer, rest));
            (buffer, unchanged) = briefly(read).await.map_err(|error| self.errno(error))?;
        }
        for range in unchanged {
            let target = &mut buffer[within(&range, offset)];
            self.chunks.read(source.as_deref(), &content, range.start, target).await?;
        }
        Ok(buffer)
    }

    /// Finds data or a hole in an open file. It is all data while it has unpublished writes, or could have them in a mapping.
    pub async fn seek(&self, id: InodeId, offset: u64, seek: Seek) -> Result<u64> {
        let (root, source, size) = self.inode(id).map(|inode| {
            let root = if inode.patch().is_none()
                && inode.tail.is_none()
                && !inode.is_open_to(Intent::may_map)
            {
                inode.shown.content.root()
            } else {
                None
            };
            (root, inode.source.clone(), inode.visible_size())
        })?;
        if offset >= size {
            return Err(Errno::NXIO);
        }
        let Some(root) = root.filter(|root| root.data < root.len) else {
            return Ok(if seek == Seek::Data { offset } else { size });
        };
        let mut traversal = Traversal::within(root, offset..size);
        let mut end = offset;
        while let Some(leaf) = self
            .chunks
            .next_leaf(source.as_deref(), &mut traversal)
            .await
            .map_err(|it| self.errno(it))?
        {
            match seek {
                Seek::Data => return Ok(leaf.start.max(offset)),
                Seek::Hole if leaf.start > end => break,
                Seek::Hole => end = leaf.range().end,
            }
        }
        if seek == Seek::Data { Err(Errno::NXIO) } else { Ok(end) }
    }
}
