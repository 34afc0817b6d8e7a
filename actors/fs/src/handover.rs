//! Passing a mount from one process of the node to the next, through the [handle log](crate::handle_log).

use std::{collections::BTreeSet, time::Duration};

use pawl_runtime::{AccessError, blocking};
use pawl_storage::model::{LockMode, Vector};
use tokio::time::timeout;
use tracing::warn;

use crate::{
    Caller, Errno, Filesystem, Handle, InodeId, LockKind, Result,
    handle_log::{Logged, LoggedInode, Writes},
    holds,
    inode::Inode,
};

/// How long storing the writes to removed files may take.
const TIMEOUT: Duration = Duration::from_secs(20);

/// Before a planned restart, adds to the log what a crash would lose. Every file with a name has been published or saved.
pub async fn hand_over(fs: &Filesystem) {
    let log = &fs.attachment.log;
    if !log.is_handing_over() {
        return;
    }
    if timeout(TIMEOUT, store_orphans(fs)).await != Ok(Ok(())) {
        warn!(
            "the writes to an open file that has been removed could not be kept across the restart"
        );
    }
    let root = fs.numbering.root;
    // Other inodes are revived when the kernel uses them. A directory must be there even if no replica is.
    let is_needed =
        |inode: &Inode| inode.is_directory() || inode.orphan || !inode.handles.is_empty();
    for (id, inode) in fs.inodes.lock().all().filter(|(_, inode)| is_needed(inode)) {
        log.hand_over(root, id, inode);
    }
    log.hand_over_positions(root, fs.positions.in_use());
}

/// Turns the patches of the files without a name into chunks.
async fn store_orphans(fs: &Filesystem) -> Result {
    let orphans =
        Vec::from_iter(fs.inodes.lock().all().filter(|(_, it)| it.orphan).map(|(id, _)| id));
    let mut outcome = Ok(());
    for &id in &orphans {
        outcome = outcome.and(fs.flush_changes(Caller::default(), id).await);
    }
    let chunks = fs.backend.chunks().clone();
    if !orphans.is_empty() {
        blocking(move || chunks.sync()).await.map_err(|error| fs.errno(error))?;
    }
    outcome
}

/// Gives `fs`, which is new, the inodes, handles and locks that `logged` has for it.
pub async fn take_over(fs: &Filesystem, logged: &mut Logged) -> Result<(), AccessError> {
    fs.mounts.restore_saved_writes().await?;
    let root = fs.numbering.root;
    let mut lost = BTreeSet::new();
    let mut sections = BTreeSet::new();
    for ((_, id), (inode, handles)) in
        Vec::from_iter(logged.inodes.extract_if(.., |key, _| key.0 == root))
    {
        if id == root {
            continue;
        }
        let (object, slot) = (inode.identity.object, inode.shown.slot.clone());
        match restore_inode(fs, id, inode.clone(), &handles).await {
            Ok(()) => {
                sections.extend(
                    handles.iter().any(|it| it.intent().writes()).then_some(object.section),
                );
            }
            Err(_) if handles.is_empty() => {}
            Err(_) => {
                let name = slot.map_or("a removed file".to_owned(), |slot| {
                    format!("{:?}", slot.name.to_string())
                });
                warn!(volume = %fs.backend.name(), "the last writes to {name} were lost with the node, so its open descriptors give EIO");
                lost.extend(handles.iter().copied());
                set_apart(fs, id, inode, handles);
            }
        }
    }
    for ((_, id), links) in logged.names.extract_if(.., |key, _| key.0 == root) {
        links.into_iter().for_each(|link| fs.inodes.lock().add_link(link, id));
    }
    for ((_, object), mut locks) in logged.locks.extract_if(.., |key, _| key.0 == root) {
        // A lost mapping is no longer shared with new ones, so its holder must have the file to itself. SQLite would otherwise
        // let two writers work from two copies of its index.
        for (lock, mode) in locks
            .iter_mut()
            .filter(|(it, _)| lost.contains(&it.handle) && it.handle.intent().may_map())
        {
            *mode = LockMode::Exclusive;
            (lock.kind, lock.range) = (LockKind::Exclusive, 0..=i64::MAX as u64);
        }
        fs.attachment.log.note_locks(root, object, locks.clone());
        holds::restore(fs, object, &locks);
        fs.mounts.locks.restore(
            object,
            fs.number,
            locks.into_iter().map(|(lock, _)| lock).collect(),
        );
    }
    fs.positions.remember(logged.positions.remove(&root).unwrap_or_default());

    // `fsync` must wait for the copies of what was published before the restart.
    let written: Vector =
        sections.into_iter().map(|section| fs.backend.written_by(&fs.access.entity, section)).sum();
    let replica = fs.backend.selected_replica().unwrap_or(fs.backend.me());
    *fs.unsynced.lock() = (!written.is_empty()).then_some((replica, written));
    fs.mounts.mappable.notify();
    Ok(())
}

/// Makes the inode `id` again, with its `handles`. Fails if writes to it were lost.
async fn restore_inode(
    fs: &Filesystem,
    id: InodeId,
    logged: LoggedInode,
    handles: &BTreeSet<Handle>,
) -> Result {
    let LoggedInode { identity, number, shown, writes, current, orphan, is_unnamed, was_locked } =
        logged;
    let saved = match writes {
        Writes::Published => None,
        Writes::Saved(number) => {
            Some(fs.mounts.restored_files.lock().remove(&number).ok_or(Errno::IO)?)
        }
        Writes::InMemory => return Err(Errno::IO),
    };
    let replica = fs.backend.selected_replica().unwrap_or(fs.backend.me());
    let mut inode = Inode {
        number,
        current,
        orphan,
        is_unnamed,
        was_locked,
        lookups: 1,
        handles: handles.clone(),
        ..Inode::new(identity, shown, replica)
    };
    inode.stale_pages = Some(handles.clone());
    fs.inodes.lock().insert_at(id, inode);
    if let Some(saved) = saved {
        saved.move_to(fs, id).await.inspect_err(|_| _ = fs.inodes.lock().remove(id))?;
    }
    let mut inodes = fs.inodes.lock();
    fs.keep_body(&mut inodes, id)?;
    for &handle in handles {
        inodes.open.insert(id);
        fs.attachment.log.note_open(fs.numbering.root, id, inodes.get(id)?, handle);
    }
    Ok(())
}

/// Makes the inode `id`, whose writes were lost, again. The file's names lead to a new one.
fn set_apart(fs: &Filesystem, id: InodeId, logged: LoggedInode, handles: BTreeSet<Handle>) {
    let LoggedInode { identity, number, shown, .. } = logged;
    let inode = Inode::new(identity, shown, fs.backend.me());
    let inode =
        Inode { number, current: false, has_lost_writes: true, lookups: 1, handles, ..inode };
    for &handle in &inode.handles {
        fs.attachment.log.note_open(fs.numbering.root, id, &inode, handle);
    }
    fs.inodes.lock().insert_at(id, inode);
}
