//! Modes, owners, times, sizes and extended attributes.

use std::collections::BTreeMap;

use bytes::Bytes;
use pawl_storage::model::{Attributes, Kind};

use super::{Caller, Done, Errno, Filesystem, InodeId, Stat};
use crate::{
    protocol::plan::{Amendment, Extended, Operation},
    runtime::wall_clock,
};

/// The namespaces of extended attributes that are stored. ACLs and SELinux labels are not: they
/// would be kept without being enforced.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// The most extended attributes that a file without a name can be given.
const MAX_LOCAL: usize = 64;

/// The attribute that gives a program privileges.
pub(super) const CAPABILITY: &[u8] = b"security.capability";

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
    pub async fn set(
        &self,
        caller: Caller,
        id: InodeId,
        Changes { mut attributes, size }: Changes,
    ) -> Done<Stat> {
        if self.object(id)?.is_directory() {
            // Or their births would undo the times that are set.
            self.bear_all(caller, &[id]).await?;
        }
        if self.inodes.lock().get(id)?.opens == 0 {
            self.verify_name(caller, id).await?;
        }
        let _lock = self.lock_to_change(id).await?;
        let (kind, can_wait) =
            self.inodes.lock().get(id).map(|inode| {
                (inode.identity.object.kind, inode.writers > 0 || inode.dirt.is_some())
            })?;
        if !can_wait && size.is_none_or(|_| kind == Kind::File) {
            self.inodes.lock().soil(id, Attributes::default())?.is_acknowledged = false;
        }
        match (size, kind) {
            (Some(size), Kind::File) => self.edit(id, |patch| patch.resize(size))?,
            (Some(_), Kind::Directory) => return Err(Errno::ISDIR),
            (Some(_), _) => return Err(Errno::INVAL),
            (None, _) => {}
        }
        attributes.mode = attributes.mode.map(|mode| mode & 0o7777);
        attributes.changed.get_or_insert_with(wall_clock);
        self.soil(id, attributes)?;
        if !can_wait && let Err(errno) = self.publish_locked(caller, id).await {
            self.inodes.lock().clean(id);
            return Err(errno);
        }
        Ok(self.inodes.lock().get(id)?.stat(self.mounter, self.numbering))
    }

    /// The value of an extended attribute.
    pub async fn extended(&self, caller: Caller, id: InodeId, name: &[u8]) -> Done<Bytes> {
        require_stored(name)?;
        // The kernel asks about capabilities before every write.
        if self.inodes.lock().get(id)?.writers == 0 || name != CAPABILITY {
            self.verify(caller, id).await?;
        }
        self.inodes.lock().get(id)?.shown.extended.get(name).cloned().ok_or(Errno::NODATA)
    }

    /// The names of the extended attributes that `caller` may know of.
    pub async fn extended_names(&self, caller: Caller, id: InodeId) -> Done<Vec<Bytes>> {
        self.verify(caller, id).await?;
        let mut inodes = self.inodes.lock();
        let names = inodes.get(id)?.shown.extended.keys();
        Ok(names
            .filter(|name| caller.user == 0 || !name.starts_with(b"trusted."))
            .cloned()
            .collect())
    }

    /// Sets or removes an extended attribute.
    pub async fn set_extended(&self, caller: Caller, id: InodeId, change: Extended) -> Done {
        require_stored(&change.name)?;
        self.bear_all(caller, &[id]).await?;
        self.verify(caller, id).await?;
        if change.value.is_some() {
            self.require_room(0).await?;
        }
        let _lock = self.lock_to_change(id).await?;
        let amendment = Amendment { extended: Some(change.clone()), ..Amendment::default() };
        let amend = Operation::Amend(self.object(id)?, Box::new(amendment));
        match self.submit(caller, &amend, &mut None).await.map_err(|it| self.refuse(caller, it)) {
            Ok(written) => self.absorb(&written, None),
            Err(Errno::NOENT) => match self.inodes.lock().change(id)? {
                inode if inode.opens > 0 => set_locally(&mut inode.shown.extended, change)?,
                _ => return Err(Errno::STALE),
            },
            Err(errno) => return Err(errno),
        }
        Ok(())
    }
}

/// For a file that has no name left, and so is on no replica.
fn set_locally(
    all: &mut BTreeMap<Bytes, Bytes>,
    Extended { name, value, exists }: Extended,
) -> Done {
    match (exists, all.contains_key(&name), value) {
        (Some(true), false, _) => return Err(Errno::NODATA),
        (Some(false), true, _) => return Err(Errno::EXIST),
        (.., Some(_)) if all.len() >= MAX_LOCAL => return Err(Errno::NOSPC),
        (.., Some(value)) => all.insert(name, value),
        (.., None) => all.remove(&name),
    };
    Ok(())
}

fn require_stored(name: &[u8]) -> Done {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name == b"security.selinux" => Err(Errno::OPNOTSUPP),
        None => Err(Errno::OPNOTSUPP),
        Some([]) => Err(Errno::INVAL),
        Some(_) => Ok(()),
    }
}
