//! Bringing open files to their newest versions, for a program that has just got a lock (as in NFS: RFC 7530, 10.3.2).

use pawl_protocol::reading::Wanted;
use pawl_runtime::FileCache;
use pawl_storage::{model::Kind, replica::Route};

use crate::{
    Caller, Errno, Filesystem, InodeId, Intent, Result, holds,
    inode::{Identity, Inode},
    lookup::{ATTEMPTS, Found, Reply, Verdict},
};

/// Drops the mount's caches, and moves the files that are open for writing to their newest versions. One that is only being
/// read keeps its version. So does one that is locked here, and one with unpublished writes, whose program has not locked it.
pub async fn refresh_mount(fs: &Filesystem, caller: Caller) {
    fs.mounts.clone().refresh(Some(&fs.access.entity)).await;
    let is_written = |inode: &Inode| {
        inode.dirty.is_none() && inode.is_open_to(|intent| intent.overwrites() || intent.may_map())
    };
    for id in open_inodes(fs, is_written).into_iter().filter(|&id| !holds::is_locked(fs, id)) {
        // An unrelated file must not keep the lock from being taken.
        refresh(fs, caller, id, false).await.ok();
    }
}

/// Moves every open inode of the file `id` to the newest version, and has the file's name lead to `id`.
pub async fn refresh_locked(fs: &Filesystem, caller: Caller, id: InodeId) -> Result {
    let identity = fs.inode(id)?.identity;
    let others =
        open_inodes(fs, |inode| inode.identity == identity).into_iter().filter(|&it| it != id);
    let others = Vec::from_iter(others);
    for &other in &others {
        fs.publish(caller, other).await?;
    }
    refresh(fs, caller, id, true).await?;
    for other in others {
        refresh(fs, caller, other, false).await?;
    }
    if !fs.inode(id)?.orphan {
        fs.inodes.lock().make_current(id);
    }
    Ok(())
}

fn open_inodes(fs: &Filesystem, is_wanted: impl Fn(&Inode) -> bool) -> Vec<InodeId> {
    let mut inodes = fs.inodes.lock();
    let mut open = Vec::from_iter(inodes.open.iter().copied());
    open.retain(|&id| inodes.get(id).is_ok_and(|inode| !inode.is_directory() && is_wanted(inode)));
    open
}

/// With `may_move`, the inode can become that of another file, which has taken the place of its own.
async fn refresh(fs: &Filesystem, caller: Caller, id: InodeId, may_move: bool) -> Result {
    let is_fixed = |inode: &Inode| {
        inode.orphan
            || inode.has_lost_writes
            || inode.deferred.is_some()
            || inode.identity.loser.is_some()
            || inode.is_open_to(|intent| intent == Intent::Execute)
    };
    if is_fixed(&*fs.inode(id)?) || holds::has_lapsed_lock(fs, id) {
        return Ok(());
    }
    for _ in 0..ATTEMPTS {
        let own = fs.inode(id)?.identity;
        let may_move =
            may_move && fs.mounts.locks.table.lock().holds_on(own.object).next().is_none();
        let Some(found) = newest(fs, caller, id, may_move).await? else { break };
        let (is_same, is_dirty) = fs.inode(id).map(|it| {
            (it.shown.content == found.shown.content && found.identity == own, it.dirty.is_some())
        })?;
        if is_dirty && !is_same {
            fs.publish(caller, id).await?;
            continue;
        }
        let _lock = fs.objects.lock(own.object).await;
        let mut inodes = fs.inodes.lock();
        let verdict = inodes.adopt(id, &found, None);
        if verdict == Verdict::Raced || (inodes.get(id)?.dirty.is_some() && !is_same) {
            continue;
        }
        inodes.move_to(id, found.identity);
        let inode = inodes.get(id)?;
        if verdict == Verdict::Older || inode.tail.is_some() {
            inode.has_old_pages |= inode.visible_size() > 0;
            fs.replace_version(inodes, id, &found);
        }
        break;
    }
    if fs.inode(id)?.has_old_pages {
        drop_pages(fs, id).await?;
        fs.inode(id)?.has_old_pages = false;
    }
    Ok(())
}

/// The newest version of `id`, unless the file is gone.
///
/// Two nodes can make a file at once, and the first write under a lock then removes the other's empty one. So with `may_move`,
/// the result is always the file that is shown at the name, and an empty file that is gone gives way to that too.
async fn newest(
    fs: &Filesystem,
    caller: Caller,
    id: InodeId,
    may_move: bool,
) -> Result<Option<Found>> {
    let (object, slot, is_empty) = fs
        .inode(id)
        .map(|it| (it.identity.object, it.shown.slot.clone(), it.shown.content.size() == 0))?;
    let shown_at = |reply: &Reply| {
        let (entry, item) = reply.answer.target().filter(|(_, item)| item.kind() == Kind::File)?;
        let occupant = entry?.occupant(item.id)?;
        Some((item.siblings.clone(), Found::new(item, occupant, reply.replica, reply.began)))
    };
    let reply = fs.query(caller, Wanted::Lookup(object.into())).await?;
    if let Some(found) = reply.found(object) {
        let shown = shown_at(&reply)
            .filter(|(siblings, _)| may_move && siblings.iter().any(|(id, _)| *id == object));
        let found = Found { identity: Identity::of(object), ..found };
        return Ok(Some(shown.map_or(found, |(_, shown)| shown)));
    }
    if reply.answer.gone().is_some() {
        fs.inode(id)?.shown.links = 0;
        fs.invalidate(id);
    }
    let Some(slot) = slot.filter(|_| may_move && is_empty) else { return Ok(None) };
    let reply = fs.query(caller, Wanted::Lookup(Route::from(slot))).await?;
    Ok(shown_at(&reply).map(|(_, found)| found))
}

/// Has the kernel write back and drop its pages of `id`.
pub async fn drop_pages(fs: &Filesystem, id: InodeId) -> Result {
    match fs.attachment.kernel.drop_pages.get() {
        Some(drop_pages) => drop_pages(id).await.then_some(()).ok_or(Errno::IO),
        None => Ok(()),
    }
}
