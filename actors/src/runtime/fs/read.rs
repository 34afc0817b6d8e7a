//! Opening files, and reading them.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use pawl_storage::{
    Error,
    body::{Chunk, Span, Traversal},
    model::{Content, Extent, Kind, NodeId, Path},
};

use super::{Caller, Done, Errno, Filesystem, Handle, InodeId, Intent, inodes::Inodes};
use crate::runtime::{AccessError, bodies::source::Source, tasks::threads::briefly};

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// The next byte that is not in a hole.
    Data,
    /// The next hole. There is one at the end.
    Hole,
}

impl Filesystem {
    /// Opens the newest version of a file. It keeps that version, but for appends and for what is
    /// written through this mount.
    pub async fn open(&self, caller: Caller, id: InodeId, intent: Intent) -> Done<Handle> {
        // Counted first, or a revocation in between would take it for closed.
        let handle = self.count_open(&mut self.inodes.lock(), id, intent)?;
        let verified = self.verify_name(caller, id).await;
        let verified = verified.and_then(|()| self.require_fresh_walk(caller, id, intent));
        verified.inspect_err(|_| self.count_close(id, handle)).map(|()| handle)
    }

    /// Ends `handle`. Its locks go at once; [`flush`](Self::flush) it afterwards, because mapped
    /// pages may have been written since it was closed.
    pub fn release(&self, id: InodeId, handle: Handle) {
        self.unlock_handle(id, handle);
        self.cursors.lock().remove(&handle);
        self.end_transit(handle);
        self.count_close(id, handle);
    }

    pub(super) fn count_open(
        &self,
        inodes: &mut Inodes,
        id: InodeId,
        intent: Intent,
    ) -> Done<Handle> {
        let inode = inodes.get(id)?;
        if intent != Intent::Read && inode.identity.loser.is_some() {
            return Err(Errno::PERM);
        }
        inode.opens += 1;
        inode.writers += usize::from(intent != Intent::Read);
        inode.overwriters += usize::from(intent == Intent::Write);
        self.keep_body(inodes, id)?;
        inodes.open.insert(id);
        Ok(self.new_handle(intent))
    }

    fn count_close(&self, id: InodeId, handle: Handle) {
        let mut inodes = self.inodes.lock();
        if let Ok(inode) = inodes.get(id) {
            inode.opens = inode.opens.saturating_sub(1);
            inode.writers = inode.writers.saturating_sub((handle.intent() != Intent::Read).into());
            inode.overwriters =
                inode.overwriters.saturating_sub((handle.intent() == Intent::Write).into());
        }
        inodes.tidy(id);
    }

    pub(super) fn keep_body(&self, inodes: &mut Inodes, id: InodeId) -> Done {
        let inode = inodes.get(id)?;
        if inode.source.is_none() {
            inode.source = self.source(&inode.shown.content, inode.replica);
        }
        Ok(())
    }

    pub(super) fn source(&self, content: &Content, replica: NodeId) -> Option<Arc<Source>> {
        let root = content.root()?;
        Some(Arc::new(Source::new(&self.volume, &self.access, (Path::default(), replica), root)))
    }

    /// The target of a symbolic link.
    pub async fn read_link(&self, caller: Caller, id: InodeId) -> Done<Bytes> {
        self.verify(caller, id).await?;
        self.note_use(self.object(id)?);
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(id)?;
        match (inode.identity.object.kind, &inode.shown.content) {
            (Kind::Symlink, Content::Inline(target)) => Ok(target.clone()),
            _ => Err(Errno::INVAL),
        }
    }

    /// Reads from an open file. It gives fewer bytes than `len` only at the end.
    pub async fn read(self: &Arc<Self>, id: InodeId, offset: u64, len: usize) -> Done<Vec<u8>> {
        let (content, source, patch, size) = self.inodes.lock().get(id).map(|inode| {
            (inode.shown.content.clone(), inode.source.clone(), inode.patch(), inode.measure().size)
        })?;
        self.note_use(self.object(id)?);
        let mut buffer = vec![0; size.saturating_sub(offset).min(len as u64) as usize];
        self.read_ahead(id, offset..offset + buffer.len() as u64);
        let mut unchanged = Vec::from([offset..offset + buffer.len() as u64; 1]);
        if let Some(patch) = patch {
            let read = move || patch.read().read(offset, &mut buffer).map(|rest| (buffer, rest));
            (buffer, unchanged) = briefly(read).await.map_err(|error| self.errno(error))?;
        }
        for range in unchanged.into_iter().filter(|range| !range.is_empty()) {
            let mut fill = |start: u64, bytes: &[u8]| {
                let part = range.start.max(start)..range.end.min(start + bytes.len() as u64);
                if !part.is_empty() {
                    buffer[within(&part, offset)].copy_from_slice(&bytes[within(&part, start)]);
                }
            };
            let root = match &content {
                Content::Chunked(root) => *root,
                Content::Inline(bytes) => {
                    fill(0, bytes);
                    continue;
                }
            };
            let leaves = self.leaves(&source, Traversal::within(root, range.clone())).await?;
            let extents = leaves.iter().map(|leaf| leaf.extent).collect();
            let chunks = self.chunks(&source, extents).await.map_err(|error| self.errno(error))?;
            leaves.iter().zip(chunks).for_each(|(leaf, chunk)| fill(leaf.start, chunk.bytes()));
        }
        Ok(buffer)
    }

    /// Finds data or a hole in an open file. Until its writes are published, it is all data.
    pub async fn seek(&self, id: InodeId, offset: u64, seek: Seek) -> Done<u64> {
        let (root, source, size) = self.inodes.lock().get(id).map(|inode| {
            let root = inode.shown.content.root().filter(|_| inode.patch().is_none());
            (root, inode.source.clone(), inode.measure().size)
        })?;
        if offset >= size {
            return Err(Errno::NXIO);
        }
        let Some(root) = root.filter(|root| root.data < root.len) else {
            return Ok(if seek == Seek::Data { offset } else { size });
        };
        let (mut traversal, mut end) = (Traversal::within(root, offset..size), offset);
        while let Some(leaf) = self.next_leaf(&source, &mut traversal).await? {
            match seek {
                Seek::Data => return Ok(leaf.start.max(offset)),
                Seek::Hole if leaf.start > end => break,
                Seek::Hole => end = leaf.range().end,
            }
        }
        if seek == Seek::Data { Err(Errno::NXIO) } else { Ok(end) }
    }

    async fn next_leaf(
        &self,
        source: &Option<Arc<Source>>,
        traversal: &mut Traversal,
    ) -> Done<Option<Span>> {
        while let Some(span) = traversal.pop() {
            if span.extent.height == 0 {
                return Ok(Some(span));
            }
            for node in
                self.chunks(source, vec![span.extent]).await.map_err(|error| self.errno(error))?
            {
                traversal.descend(span, &node).map_err(|error| self.errno(error))?;
            }
        }
        Ok(None)
    }

    pub(super) async fn leaves(
        &self,
        source: &Option<Arc<Source>>,
        mut traversal: Traversal,
    ) -> Done<Vec<Span>> {
        let mut leaves = Vec::new();
        while let Some(leaf) = self.next_leaf(source, &mut traversal).await? {
            leaves.push(leaf);
        }
        Ok(leaves)
    }

    /// The chunks of `extents`: from the cache, once any that are on their way there have come.
    pub(super) async fn chunks(
        &self,
        source: &Option<Arc<Source>>,
        extents: Vec<Extent>,
    ) -> Result<Vec<Chunk>, AccessError> {
        let mut cached = Vec::new();
        for extent in &extents {
            let arrival = self.cache.lock().arrival(extent.hash);
            if let Some(arrival) = arrival {
                arrival.wait().await;
            }
            cached.push(self.cache.lock().get(extent.hash));
        }
        let missing = extents.iter().zip(&cached).filter(|(_, chunk)| chunk.is_none());
        let (missing, mut fetched) =
            (Vec::from_iter(missing.map(|(extent, _)| *extent)), Vec::new());
        if !missing.is_empty() {
            let closed = || Error::Inconsistent("a file is read that is not open");
            fetched = source.as_ref().ok_or_else(closed)?.fetch(missing).await?;
            fetched.iter().for_each(|chunk| self.cache.lock().insert(chunk.clone()));
        }
        let mut fetched = fetched.into_iter();
        Ok(cached.into_iter().filter_map(|chunk| chunk.or_else(|| fetched.next())).collect())
    }
}

/// `range` of a file, in bytes that begin at `start`.
fn within(range: &Range<u64>, start: u64) -> Range<usize> {
    (range.start - start) as usize..(range.end - start) as usize
}
