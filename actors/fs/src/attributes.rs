//! Modes, owners, times, sizes and extended attributes.

use std::collections::BTreeMap;

use bytes::Bytes;
use pawl_protocol::plan::{Amendment, Extended, Operation};
use pawl_runtime::wall_clock;
use pawl_storage::model::{Acl, Attributes, Kind, PERMISSION_BITS};

use crate::{
    Caller, Errno, Filesystem, InodeId, Intent, Result, Stat,
    acls::{self, WithMode},
    appends::EditKind,
    losers,
};

/// The namespaces of extended attributes that are stored, besides ACLs. SELinux labels are not: they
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
        if size.is_none() && self.inode(id)?.identity.loser.is_some() {
            return losers::set_permissions(self, caller, id, attributes)
                .await
                .and_then(|()| self.known_stat(id));
        }
        if self.object(id)?.is_directory() {
            // A deferred create that was published later would overwrite the directory's new times.
            self.publish_creates(caller, &[id]).await?;
        }
        if self.inode(id)?.handles.is_empty() {
            self.verify_name(caller, id).await?;
        }
        let _lock = self.lock_to_change(id).await?;
        let kind = self.object(id)?.kind;
        attributes.mode = attributes.mode.map(|mode| mode & PERMISSION_BITS);
        let with_acl = self.inode(id).map(|inode| acls::after_chmod(&inode, attributes.mode?))?;
        if let Some(with_acl) = with_acl {
            attributes.mode = None;
            Box::pin(self.store_extended(caller, id, with_acl)).await?;
        }
        let can_wait = self
            .inode(id)
            .map(|inode| inode.is_open_to(Intent::writes) || inode.dirty.is_some())?;
        if !can_wait && size.is_none_or(|_| kind == Kind::File) {
            self.inodes.lock().mark_dirty(id, Attributes::default())?.is_acknowledged = false;
        }
        match (size, kind) {
            (Some(0), Kind::File) => {
                self.edit(id, EditKind::TruncationToNothing, |patch| patch.resize(0))?
            }
            (Some(size), Kind::File) => {
                self.edit(id, EditKind::Other, |patch| patch.resize(size))?
            }
            (Some(_), Kind::Directory) => return Err(Errno::ISDIR),
            (Some(_), _) => return Err(Errno::INVAL),
            (None, _) => {}
        }

        attributes.changed.get_or_insert_with(wall_clock);
        self.mark_dirty(id, attributes)?;
        if !can_wait && let Err(errno) = self.publish_locked(caller, id).await {
            self.inodes.lock().clean(id);
            return Err(errno);
        }
        self.known_stat(id)
    }

    /// The value of an extended attribute.
    pub async fn extended(&self, caller: Caller, id: InodeId, name: &[u8]) -> Result<Bytes> {
        require_stored(name)?;
        // The kernel asks about capabilities before every write.
        let is_written = name == CAPABILITY && self.inode(id)?.is_open_to(Intent::writes);
        // It asks for the ACL just after the attributes, whose mode says whether there is one.
        if name == Acl::ACCESS {
            return self.inode(id)?.acl().map(|acl| acl.encode()).ok_or(Errno::NODATA);
        } else if !is_written {
            self.verify(caller, id).await?;
        }
        self.inode(id)?.shown.extended.get(name).cloned().ok_or(Errno::NODATA)
    }

    /// The names of the extended attributes that `caller` may know of.
    pub async fn extended_names(&self, caller: Caller, id: InodeId) -> Result<Vec<Bytes>> {
        self.verify(caller, id).await?;
        let inode = self.inode(id)?;
        let is_visible = |name: &&Bytes| match &name[..] {
            Acl::ACCESS => inode.acl().is_some(),
            name => caller.user == 0 || !name.starts_with(b"trusted."),
        };
        Ok(inode.shown.extended.keys().filter(is_visible).cloned().collect())
    }

    /// Sets or removes an extended attribute.
    pub async fn set_extended(&self, caller: Caller, id: InodeId, change: Extended) -> Result {
        self.set_extended_or_acl(caller, id, change, false).await
    }

    /// Like [`set_extended`](Self::set_extended). A new ACL `clears_set_group_id` if the caller is not in the file's group.
    pub async fn set_extended_or_acl(
        &self,
        caller: Caller,
        id: InodeId,
        change: Extended,
        clears_set_group_id: bool,
    ) -> Result {
        require_stored(&change.name)?;
        let plain =
            self.inode(id).map(|inode| acls::as_chmod(&inode, &change, clears_set_group_id))?;
        if let Some(mode) = plain {
            let attributes = Attributes { mode: Some(mode), ..Attributes::default() };
            return Box::pin(self.set(caller, id, Changes { attributes, size: None }))
                .await
                .map(drop);
        }
        losers::detach_loser(self, caller, id).await?;
        self.publish_creates(caller, &[id]).await?;
        self.verify(caller, id).await?;
        if change.value.is_some() {
            self.require_room(0).await?;
        }
        let _lock = self.lock_to_change(id).await?;
        let with_mode = acls::after_change(&*self.inode(id)?, change, clears_set_group_id)?;
        self.store_extended(caller, id, with_mode).await
    }

    /// Publishes the change of an extended attribute, and of the mode that goes with it. The caller holds the object's lock.
    async fn store_extended(
        &self,
        caller: Caller,
        id: InodeId,
        WithMode { change, mode }: WithMode,
    ) -> Result {
        // A mode that was published later would undo this one.
        if mode.is_some() && self.inode(id)?.dirty.is_some() {
            self.flush_changes(caller, id).await?;
        }
        let attributes = Attributes { mode, changed: Some(wall_clock()), ..Attributes::default() };
        let amendment = Amendment { rewrite: None, attributes, extended: Some(change.clone()) };
        let amend = Operation::Amend(self.object(id)?, Box::new(amendment));
        let written = match self.inode(id).map(|inode| inode.orphan)? {
            true => Err(Errno::NOENT),
            false => {
                self.submit(caller, &amend, &mut None).await.map_err(|it| self.refuse(caller, it))
            }
        };
        match written {
            Ok(written) => self.apply_written(&written, None),
            Err(Errno::NOENT) => {
                let mut inodes = self.inodes.lock();
                let inode = inodes.change(id)?;
                if !inode.is_open() && !inode.orphan {
                    return Err(Errno::STALE);
                }
                set_locally(&mut inode.shown.extended, change)?;
                inode.shown.attributes = attributes.or(inode.shown.attributes);
                if let Some(dirty) = &mut inode.dirty {
                    dirty.attributes.changed = attributes.changed;
                }
                inodes.log(id);
            }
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
        _ if acls::is_acl(name) => Ok(()),
        _ if name == b"security.selinux" => Err(Errno::OPNOTSUPP),
        None => Err(Errno::OPNOTSUPP),
        Some([]) => Err(Errno::INVAL),
        Some(_) => Ok(()),
    }
}
