//! Writes through `O_APPEND`, and truncations to nothing. They are published with an [`AppendLog`], and so merge with those of
//! other nodes.

use std::sync::Arc;

use pawl_protocol::{planted::Bug, reading::Wanted};
use pawl_runtime::{blocking, random};
use pawl_storage::{
    body::Patch,
    model::{AppendLog, StreamId},
};
use serde::{Deserialize, Serialize};

use crate::{
    Caller, Filesystem, InodeId, Intent, Result,
    inode::{Inode, PatchSize, Shown},
    tail::Tail,
};

/// How often one publication moves its appends to a newer version, before it sends the whole of the version that it has.
pub const MAX_REBASES: u8 = 8;

/// What an edit does to a file.
#[derive(Clone, Copy, PartialEq)]
pub enum EditKind {
    Append,
    TruncationToNothing,
    Other,
}

/// Describes a patch that only appends, to its base or after truncating that to nothing.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Appending {
    pub stream: StreamId,
    /// The length of the stream before these bytes.
    offset: u64,
    truncates: bool,
    /// How many more times the publication under way may move them.
    #[serde(skip)]
    pub rebases_left: u8,
}

impl Appending {
    /// Describes the patch of `inode` as it will be after an edit of `kind`. Returns `None` if that does more than append.
    pub fn after(inode: &mut Inode, kind: EditKind) -> Option<Self> {
        let new =
            |truncates| Self { stream: StreamId(random()), offset: 0, truncates, rebases_left: 0 };
        let patched = inode.dirty.as_ref().filter(|dirty| dirty.patch.is_some());
        match (kind, patched) {
            _ if Bug::AppendByRewriting.is_planted() => None,
            (EditKind::Other, _) => None,
            // A publication that has failed may have stored bytes of the old stream, which must not get others.
            (EditKind::TruncationToNothing, _) => Some(new(inode.shown.content.size() > 0)),
            (EditKind::Append, Some(dirty)) => dirty.appending,
            (EditKind::Append, None) => Some(match inode.stream.take() {
                Some((stream, offset)) if inode.shown.append_log.length_of(stream) == offset => {
                    Self { stream, offset, ..new(false) }
                }
                _ => new(false),
            }),
        }
    }

    /// Where the appended bytes begin in the patch of `base`.
    fn start(&self, base: &Shown) -> u64 {
        if self.truncates { 0 } else { base.content.size() }
    }

    /// The log of `base` with the patch applied, which makes it `size` bytes long.
    pub fn log(&self, base: &Shown, size: u64) -> AppendLog {
        let mut log = base.append_log.clone();
        if self.truncates {
            log.truncate();
        }
        log.append(self.stream, size.saturating_sub(self.start(base)));
        log
    }
}

/// Moves the unpublished appends of `id` to the file's newest version, since no replica is sure to have the one that they were
/// made on. Returns whether to try publishing them again. The caller holds the object's lock.
pub async fn rebase(fs: &Filesystem, caller: Caller, id: InodeId) -> Result<bool> {
    let (object, base, patch, appending) = {
        let mut inode = fs.inode(id)?;
        let is_fixed = inode.is_open_to(Intent::needs_its_version);
        let (object, base, patch) = (inode.identity.object, inode.shown.clone(), inode.patch());
        let appending = inode.dirty.as_mut().and_then(|dirty| dirty.appending.as_mut());
        let (Some(appending), Some(patch)) = (appending.filter(|it| it.rebases_left > 0), patch)
        else {
            return Ok(false);
        };
        let before = *appending;
        appending.rebases_left = 0;
        if is_fixed || before.truncates {
            return Ok(true);
        }
        (object, base, patch, before)
    };
    fs.invalidate_all();
    let reply = fs.query(caller, Wanted::Lookup(object.into())).await?;
    let Some(found) = reply.found(object) else { return Ok(true) };

    // The newest version has some of the bytes if a publication that seemed to fail has not.
    let held = found.shown.append_log.length_of(appending.stream);
    let end = patch.read().size();
    let (start, stream, offset) = match held.checked_sub(appending.offset) {
        Some(stored) => (end.min(appending.start(&base) + stored), appending.stream, held),
        None => (appending.start(&base), StreamId(random()), 0),
    };
    let (chunks, size, old) =
        (fs.backend.chunks().clone(), found.shown.content.size(), patch.clone());
    let copy = move || {
        let mut moved = Patch::new(size);
        moved.copy(&old.read(), start..end, size, &chunks).map(|()| moved)
    };
    let moved = blocking(copy).await.map_err(|error| fs.errno(error))?;

    let mut inodes = fs.inodes.lock();
    let inode = inodes.change(id)?;
    if inode.tail.is_none() && inode.is_open_to(Intent::reads) {
        let log = appending.log(&base, end);
        inode.tail =
            Some(Tail { base: base.content, source: inode.source.clone(), patch, size: end, log });
    }
    inode.source = fs.chunks.source(&found.shown.content, found.replica);
    inode.replica = found.replica;
    inode.shown.content = found.shown.content;
    inode.shown.append_log = found.shown.append_log;
    if inode.tail.is_none() {
        inode.distrust_kernel();
    }
    if let Some(dirty) = &mut inode.dirty {
        dirty.patch_size = PatchSize::of(&moved);
        dirty.patch = Some(Arc::new(moved.into()));
        let rebases_left = appending.rebases_left - 1;
        dirty.appending = Some(Appending { stream, offset, truncates: false, rebases_left });
    }
    drop(inodes);
    fs.invalidate(id);
    Ok(true)
}
