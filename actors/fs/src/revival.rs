//! Making an inode again from its id alone. The kernel can use an id that is not in the table: after the inode was evicted,
//! after the node has restarted, or because a program has opened a file handle.

use pawl_protocol::reading::Wanted;
use pawl_storage::model::{Kind, ObjectId};

use crate::{
    Caller, Errno, Filesystem, InodeId, Result,
    inode::{Identity, Inode},
    lookup::Found,
};

/// Makes the inode `id`, with this count of `lookups`. Returns whether it stands for an object of this volume.
pub async fn revive(fs: &Filesystem, caller: Caller, id: InodeId, lookups: u64) -> Result<bool> {
    fs.publish_other_mounts().await;
    let access = fs.refusals.terms(&fs.access, caller);
    let object = fs.backend.find_object(&access, fs.numbering.prefix_of(id)).await;
    let Some(object) = object.map_err(|error| fs.refuse(caller, error))? else { return Ok(false) };
    if object.kind == Kind::Section || fs.is_stuck_in_other_mount(object) {
        return Err(Errno::STALE);
    }
    let Found { shown, replica, .. } = read(fs, caller, object).await?;
    let identity = Identity::of(object);
    let mut inodes = fs.inodes.lock();
    if !inodes.is_taken(id) {
        let current = inodes.current(identity).is_none();
        let inode = Inode::new(identity, shown, replica);
        inodes.insert_at(id, Inode { current, lookups, is_size_known: false, ..inode });
    }
    Ok(true)
}

/// Returns the inode of the directory that has `id`. The root of the volume, or of the mount, is its own parent.
pub async fn parent(fs: &Filesystem, caller: Caller, id: InodeId) -> Result<InodeId> {
    let object = fs.object(id)?;
    if object == fs.numbering.root_object && id == InodeId::ROOT {
        return Ok(id);
    }
    let reply = fs.query(caller, Wanted::Lookup(object.into())).await?;
    reply.found(object).ok_or(Errno::NOENT)?;
    let found = read(fs, caller, fs.parent_in(&reply.answer).unwrap_or(object)).await?;
    Ok(fs.inodes.lock().enter(found, None))
}

async fn read(fs: &Filesystem, caller: Caller, object: ObjectId) -> Result<Found> {
    fs.query(caller, Wanted::Lookup(object.into())).await?.found(object).ok_or(Errno::STALE)
}
