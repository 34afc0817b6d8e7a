//! Files that are made without a name, by `O_TMPFILE`. Like a removed file that is still open, such a file is on no replica.
//! Giving it a name publishes it whole, in one update.

use pawl_protocol::plan::{Operation, Unnamed};
use pawl_runtime::{blocking, random, wall_clock};
use pawl_storage::model::{AppendLog, Attributes, Kind, ObjectId, Slot};

use crate::{
    Caller, Filesystem, InodeId, Result,
    inode::{Identity, Inode, Link, Shown},
    names::owned_by,
};

/// The inode of a new file that inherits from `directory`. The kernel is about to be told of it.
pub fn new_inode(caller: Caller, directory: &Inode, mode: u32) -> Inode {
    let own = owned_by(caller, mode);
    let mode = own.mode.unwrap_or_default();
    let inherited = directory.default_acl().map(|acl| acl.pass_on(Kind::File, mode));
    let (mode, extended) = inherited.unwrap_or((mode & !caller.umask, Vec::new()));
    let attributes = Attributes { mode: Some(mode), ..own }
        .inheriting(Kind::File, directory.attributes())
        .or(Attributes::created_at(wall_clock()));
    let object = ObjectId::fresh(directory.identity.object.section, Kind::File, random(), 0);
    let shown = Shown { attributes, extended: extended.into_iter().collect(), ..Shown::default() };
    let inode = Inode::new(Identity::of(object), shown, directory.replica);
    Inode { orphan: true, is_unnamed: true, stale_pages: None, lookups: 1, ..inode }
}

/// Publishes the file `id` at `link`. The caller holds the object's lock.
pub async fn give_name(fs: &Filesystem, caller: Caller, id: InodeId, link: &Link) -> Result {
    fs.flush_changes(caller, id).await?;
    let (object, shown, source) =
        fs.inode(id).map(|it| (it.identity.object, it.shown.clone(), it.source.clone()))?;
    let mut lease = None;
    if let Some(source) = source {
        lease = Some(source.gather(&shown.content).await.map_err(|error| fs.errno(error))?);
        // Nothing has made the chunks of a file without a name durable yet.
        let chunks = fs.backend.chunks().clone();
        blocking(move || chunks.sync()).await.map_err(|error| fs.errno(error))?;
    }
    let Shown { content, attributes, extended, .. } = shown;
    let was_locked = fs.inode(id)?.was_locked;
    let file = Box::new(Unnamed { id: object, content, attributes, extended, was_locked });
    let operation = Operation::GiveName(fs.route(link)?, file);
    let written = fs
        .submit(caller, &operation, &mut lease)
        .await
        .map_err(|error| fs.refuse(caller, error))?;
    fs.apply_written(&written, None);
    fs.invalidate(link.0);

    let slot = Slot { directory: fs.object(link.0)?, name: link.1.clone() };
    let changed = written.update.as_ref().map(|update| update.origin.time);
    let mut inodes = fs.inodes.lock();
    let inode = inodes.change(id)?;
    inode.orphan = false;
    inode.is_unnamed = false;
    inode.withheld = Attributes::default();
    inode.replica = written.replica;
    inode.shown.links = 1;
    if let Some(update) = &written.update {
        inode.shown.append_log = AppendLog::starting_at(update.dot(), inode.shown.content.size());
    }
    inode.shown.slot = Some(slot);
    inode.shown.attributes.changed = changed;
    inodes.log(id);
    Ok(())
}
