//! Keeping a POSIX ACL and its mode in step. The kernel enforces the ACL, and the plan of a create passes it on.

use pawl_protocol::plan::Extended;
use pawl_storage::model::{Acl, PERMISSION_BITS};

use crate::{Errno, Result, inode::Inode};

const SET_GROUP_ID: u32 = 0o2000;

/// A change of an extended attribute, and the mode that must be stored with it.
pub struct WithMode {
    pub change: Extended,
    pub mode: Option<u32>,
}

pub fn is_acl(name: &[u8]) -> bool {
    [Acl::ACCESS, Acl::DEFAULT].contains(&name)
}

/// What a `chmod` of `inode` to `mode` must store, if it has an ACL.
pub fn after_chmod(inode: &Inode, mode: u32) -> Option<WithMode> {
    Some(stored(Some(inode.acl()?.with_mode(mode)), mode))
}

/// The mode to set, if `change` says no more than a mode can, and `inode` has no ACL. `cp -a` sets every mode in this way, and a
/// mode can be published along with the file's bytes.
pub fn as_chmod(inode: &Inode, change: &Extended, clears_set_group_id: bool) -> Option<u32> {
    if change.name != Acl::ACCESS || change.value.is_none() || inode.acl().is_some() {
        return None;
    }
    let WithMode { change, mode } =
        after_change(inode, change.clone(), clears_set_group_id).ok()?;
    mode.filter(|_| change.value.is_none())
}

/// What must be stored when a program makes `change` to `inode`.
pub fn after_change(
    inode: &Inode,
    change: Extended,
    clears_set_group_id: bool,
) -> Result<WithMode> {
    if !is_acl(&change.name) {
        return Ok(WithMode { change, mode: None });
    }
    let acl =
        change.value.as_ref().map(|value| Acl::decode(value).ok_or(Errno::INVAL)).transpose()?;
    if change.name == Acl::DEFAULT {
        return Ok(WithMode { change: Extended { exists: None, ..change }, mode: None });
    }
    // Without its ACL, a file keeps the mode that it has shown.
    let shown =
        inode.acl().map_or(inode.mode() & PERMISSION_BITS, |old| old.shown_mode(inode.mode()));
    Ok(stored(acl, if clears_set_group_id { shown & !SET_GROUP_ID } else { shown }))
}

fn stored(acl: Option<Acl>, mode: u32) -> WithMode {
    let mode = acl.as_ref().map_or(mode, |acl| acl.stored_mode(mode));
    let value = acl.filter(Acl::is_extended).map(|acl| acl.encode());
    WithMode {
        change: Extended { name: Acl::ACCESS.into(), value, exists: None },
        mode: Some(mode),
    }
}
