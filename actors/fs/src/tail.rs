//! Showing merged appends to a program that has the file open for reading.
//!
//! A merge can put another node's lines before some that the reader has had. It must get them at the end instead, or `tail -f`
//! would miss some lines and repeat others. So from then on its inode has an order of its own: the version that it had, followed
//! by each later append as it arrives. A new `open` gets another inode, with the order that all nodes agree on.

use std::sync::Arc;

use bytes::Bytes;
use pawl_protocol::planted::Bug;
use pawl_runtime::{Source, blocking};
use pawl_storage::{
    body::Patch,
    model::{AppendLog, Content, StreamId},
};

use crate::{
    Filesystem, InodeId, Result,
    inode::SharedPatch,
    lookup::{Found, Verdict},
};

/// A reader that is further behind than this keeps its version, as it does when the file is rewritten.
const MAX_BEHIND: u64 = 64 << 20;

/// What the readers of one inode are shown.
pub struct Tail {
    pub base: Content,
    pub source: Option<Arc<Source>>,
    /// The later appends.
    pub patch: SharedPatch,
    pub size: u64,
    /// Says which appends those are.
    pub log: AppendLog,
}

impl Tail {
    /// Adds this mount's next `bytes` of `stream`.
    pub fn append(&mut self, stream: StreamId, bytes: Bytes) {
        self.log.append(stream, bytes.len() as u64);
        self.push(bytes);
    }

    fn push(&mut self, bytes: Bytes) {
        let offset = self.size;
        self.size += bytes.len() as u64;
        self.patch.write().write(offset, bytes);
    }
}

/// Moves `id` on to the version that was `found`, if that only has more appends, and shows its readers those at the end.
pub async fn follow(fs: &Filesystem, id: InodeId, found: &Found) -> Result<Verdict> {
    let newer = &found.shown;
    let (lacked, clock) = fs.inode(id).map(|inode| {
        let seen = inode.tail.as_ref().map_or(&inode.shown.append_log, |tail| &tail.log);
        let is_later = newer.append_log.covers(seen);
        (
            seen.extended_by(&newer.append_log, newer.content.size()).filter(|_| is_later),
            inode.changed,
        )
    })?;
    let Some((ranges, log)) = lacked else { return Ok(Verdict::Older) };
    if ranges.iter().map(|range| range.end - range.start).sum::<u64>() > MAX_BEHIND {
        return Ok(Verdict::Older);
    }
    let source = fs.chunks.source(&newer.content, found.replica);
    let mut appended = Vec::new();
    for range in ranges {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        fs.chunks.read(source.as_deref(), &newer.content, range.start, &mut bytes).await?;
        appended.push(bytes);
    }
    {
        let mut inodes = fs.inodes.lock();
        let inode = inodes.get(id)?;
        if inode.changed != clock || inode.dirty.is_some() {
            return Ok(Verdict::Raced);
        }
        let (old, old_source) = (inode.shown.content.clone(), inode.source.clone());
        let verdict = inodes.adopt(id, found, Some(&old));
        if verdict != Verdict::Same {
            return Ok(verdict);
        }
        let inode = inodes.get(id)?;
        inode.source = source;
        if Bug::ReorderUnderReaders.is_planted() {
            return Ok(verdict);
        }
        let tail = inode.tail.get_or_insert_with(|| Tail {
            patch: Arc::new(Patch::new(old.size()).into()),
            size: old.size(),
            base: old,
            source: old_source,
            log: AppendLog::default(),
        });
        tail.log = log;
        appended.into_iter().for_each(|bytes| tail.push(bytes.into()));
    }
    spill(fs, id).await;
    Ok(Verdict::Same)
}

/// Moves the tail of `id` to a scratch file if it has grown large. On a full disk it stays in memory.
pub async fn spill(fs: &Filesystem, id: InodeId) {
    let patch = fs.inode(id).ok().and_then(|it| Some(it.tail.as_ref()?.patch.clone()));
    if let Some(patch) = patch.filter(|patch| patch.read().is_large()) {
        let chunks = fs.backend.chunks().clone();
        blocking(move || patch.write().spill(&chunks)).await.ok();
    }
}
