//! Modes, owners, times, sizes and extended attributes.

use std::collections::BTreeMap;

use bytes::Bytes;
use pawl_protocol::plan::{Amendment, Extended, Operation};
use pawl_runtime::wall_clock;
use pawl_storage::model::{Attributes, Kind};

use crate::{Caller, Errno, Filesystem, InodeId, Result, Stat};

/// The namespaces of extended attributes that are stored. ACLs and SELinux labels are not: they
/// would be kept without being enforced.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// The most extended attributes that a file without a name can be given.
const MAX_LOCAL: usize = 64;

/// The attribute that gives a program privileges.
pub(crate) const CAPABILITY: &[u8] = b"security.capability";

/// What `chmod`, `chown`, `utimensat` and `truncate` change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    /// The attributes to set.
    pub attributes: Attributes,
    /// The size to set.
    pub size: Option<u64>,
}

impl Filesystem {
    /// Changes `id`. If it is open for writing, the changes are published with its bytes.
    pub async fn set(&self, caller: Caller, id: InodeId, changes: Changes) -> Result<Stat> {
        let Changes { mut attributes, size } = changes;
        if self.object(id)?.is_directory() {
            // A deferred create that was published later would overwrite the directory's new times.
            self.publish_creates(caller, &[id]).await?;
        }
        if self.inode(id)?.opens == 0 {
            self.verify_name(caller, id).await?;
        }
        let _lock = self.lock_to_change(id).await?;
        let kind = self.object(id)?.kind;
        let can_wait = self.inode(id).map(|inode| inode.writers > 0 || inode.dirty.is_some())?;
        if !can_wait && size.is_none_or(|_| kind == Kind::File) {
            self.inodes.lock().mark_dirty(id, Attributes::default())?.is_acknowledged = false;
        }
        match (size, kind) {
            (Some(size), Kind::File) => self.edit(id, |patch| patch.resize(size))?,
            (Some(_), Kind::Directory) => return Err(Errno::ISDIR),
            (Some(_), _) => return Err(Errno::INVAL),
            (None, _) => {}
        }
        attributes.mode = attributes.mode.map(|mode| mode & 0o7777);
        attributes.changed.get_or_insert_with(wall_clock);
        self.mark_dirty(id, attributes)?;
        if !can_wait && let Err(errno) = self.publish_locked(caller, id).await {
            self.inodes.lock().clean(id);
            return Err(errno);
        }
        Ok(self.inode(id)?.stat(self.mounter, self.numbering))
    }

    /// The value of an extended attribute.
    pub async fn extended(&self, caller: Caller, id: InodeId, name: &[u8]) -> Result<Bytes> {
        require_stored(name)?;
        // The kernel asks about capabilities before every write.
        if self.inode(id)?.writers == 0 || name != CAPABILITY {
            self.verify(caller, id).await?;
        }
        self.inode(id)?.shown.extended.get(name).cloned().ok_or(Errno::NODATA)
    }

    /// The names of the extended attributes that `caller` may know of.
    pub async fn extended_names(&self, caller: Caller, id: InodeId) -> Result<Vec<Bytes>> {
        self.verify(caller, id).await?;
        let is_visible = |name: &&Bytes| caller.user == 0 || !name.starts_with(b"trusted.");
        Ok(self.inode(id)?.shown.extended.keys().filter(is_visible).cloned().collect())
    }

    /// Sets or removes an extended attribute.
    pub async fn set_extended(&self, caller: Caller, id: InodeId, change: Extended) -> Result {
        require_stored(&change.name)?;
        self.publish_creates(caller, &[id]).await?;
        self.verify(caller, id).await?;
        if change.value.is_some() {
            self.require_room(0).await?;
        }
        let _lock = self.lock_to_change(id).await?;
        let amendment = Amendment { extended: Some(change.clone()), ..Amendment::default() };
        let amend = Operation::Amend(self.object(id)?, Box::new(amendment));
        match self.submit(caller, &amend, &mut None).await.map_err(|it| self.refuse(caller, it)) {
            Ok(written) => self.apply_written(&written, None),
            Err(Errno::NOENT) => match self.inodes.lock().change(id)? {
                inode if inode.opens > 0 => set_locally(&mut inode.shown.extended, change)?,
                _ => return Err(Errno::STALE),
            },
            Err(errno) => return Err(errno),
        }
        Ok(())
    }
}

/// Sets or removes an extended attribute of an open file that has no name left, and so is on no replica.
fn set_locally(all: &mut BTreeMap<Bytes, Bytes>, change: Extended) -> Result {
    let Extended { name, value, exists } = change;
    match (exists, all.contains_key(&name), value) {
        (Some(true), false, _) => return Err(Errno::NODATA),
        (Some(false), true, _) => return Err(Errno::EXIST),
        (.., Some(_)) if all.len() >= MAX_LOCAL => return Err(Errno::NOSPC),
        (.., Some(value)) => all.insert(name, value),
        (.., None) => all.remove(&name),
    };
    Ok(())
}

fn require_stored(name: &[u8]) -> Result {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name == b"security.selinux" => Err(Errno::OPNOTSUPP),
        None => Err(Errno::OPNOTSUPP),
        Some([]) => Err(Errno::INVAL),
        Some(_) => Ok(()),
    }
}
