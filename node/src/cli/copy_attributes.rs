//! The owner, mode and time of what `pawl get` makes. A copy is private until it has them.

use std::{
    fs::{self, DirBuilder, Metadata},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown},
    path::Path,
    sync::LazyLock,
};

use pawl_storage::model::{CopyAttributes, Item, Kind, Permissions};
use rustix::fs::{AtFlags, CWD, Mode, Timespec, Timestamps, UTIME_OMIT, XattrFlags};

const ACL: &str = "system.posix_acl_access";
/// No extended attribute is larger.
const MAX_ACL: usize = 64 << 10;

fn of(item: &Item) -> CopyAttributes {
    let modified = Some(item.modified());
    CopyAttributes { mode: item.mode(), group: item.attributes.group, umask: umask(), modified }
}

fn permissions_of(local: &Metadata) -> Permissions {
    Permissions { mode: local.mode(), owner: Some(local.uid()), group: Some(local.gid()) }
}

/// Returns the group of the newly created `path`, if it has inherited one other than the process's own.
fn inherited_group(path: &Path) -> io::Result<Option<u32>> {
    let group = fs::metadata(path)?.gid();
    Ok((group != rustix::process::getegid().as_raw()).then_some(group))
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
}

/// Makes `directory` ready to be filled with the files of `item`, and returns the mode that it must get afterwards. A link
/// that is in the way is not followed: an earlier copy may have put it there, pointing anywhere.
pub fn begin_directory(directory: &Path, item: &Item) -> io::Result<u32> {
    match fs::symlink_metadata(directory) {
        Ok(old) if old.is_dir() => {
            let mode = of(item).mode_over(Kind::Directory, permissions_of(&old));
            if mode | 0o700 != old.mode() & 0o7777 {
                set_mode(directory, mode | 0o700)?;
            }
            Ok(mode)
        }
        _ => {
            DirBuilder::new().mode(0o700).create(directory)?;
            Ok(of(item).mode_of_new_in(Kind::Directory, inherited_group(directory)?))
        }
    }
}

/// Gives a directory that has been filled its `mode`, and the time of `item`.
pub fn finish_directory(directory: &Path, item: &Item, mode: u32) -> io::Result<()> {
    // The volume's root has no time until something is written in it.
    if item.attributes.modified.is_some() {
        set_time(directory, item)?;
    }
    let has_mode = fs::metadata(directory)?.mode() & 0o7777 == mode;
    if has_mode { Ok(()) } else { set_mode(directory, mode) }
}

/// Makes `temporary`, a private copy of `item`, ready to be renamed to `destination`.
pub fn finish_file(temporary: &Path, destination: &Path, item: &Item) -> io::Result<()> {
    set_time(temporary, item)?;
    if item.kind() == Kind::Symlink {
        return Ok(());
    }
    let mode = match fs::symlink_metadata(destination) {
        Ok(old) if old.is_file() => {
            let mode = of(item).mode_over(Kind::File, permissions_of(&old));
            if take_owners(temporary, destination, &old)? { mode } else { mode & 0o700 }
        }
        _ => of(item).mode_of_new_in(Kind::File, inherited_group(temporary)?),
    };
    set_mode(temporary, mode)
}

/// Gives `temporary` the owner, group and ACL of the `old` file at `destination`. Returns false if it may not have that group.
fn take_owners(temporary: &Path, destination: &Path, old: &Metadata) -> io::Result<bool> {
    let is_allowed = |result: io::Result<()>| match result {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(false),
        result => result.map(|()| true),
    };
    if !is_allowed(chown(temporary, None, Some(old.gid())))? {
        return Ok(false);
    }
    let mut acl = vec![0; MAX_ACL];
    match rustix::fs::getxattr(destination, ACL, &mut acl[..]) {
        Ok(len) => rustix::fs::setxattr(temporary, ACL, &acl[..len], XattrFlags::empty())?,
        // The directory's default ACL is for new files.
        Err(_) => _ = rustix::fs::removexattr(temporary, ACL),
    }
    // Only root can give a file away. Anyone else has read the bytes, and may as well own them.
    is_allowed(chown(temporary, Some(old.uid()), None)).map(|_| true)
}

fn set_time(path: &Path, item: &Item) -> io::Result<()> {
    let modified = item.modified();
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: modified.seconds, tv_nsec: modified.nanos.into() },
    };
    Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Returns the command's umask: the bits that a new file or directory does not get.
pub fn umask() -> u32 {
    // The umask can only be read by setting it. Whatever is made meanwhile is private.
    static UMASK: LazyLock<Mode> = LazyLock::new(|| {
        let umask = rustix::process::umask(Mode::RWXG | Mode::RWXO);
        rustix::process::umask(umask);
        umask
    });
    UMASK.bits()
}
