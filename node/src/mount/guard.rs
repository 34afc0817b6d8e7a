//! The directory beneath a mount. It refuses writes, so that a program which writes while the node is stopped, or
//! before it has started, gets an error. Otherwise its files would be in no volume, and the next mount would hide them.
//!
//! The directory loses its write permissions, and is made immutable. Only that stops root, and it takes
//! `CAP_LINUX_IMMUTABLE` and a file system that has the flag. Both last until `pawl unmount`.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs::{File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use pawl_storage::{backend::write_file, codec};
use rustix::fs::{Dir, IFlags, ioctl_getflags, ioctl_setflags};
use serde::{Deserialize, Serialize};

use super::{point, stored::load};
use crate::{
    directory::Directory,
    error::{Error, Explain, Result, bail},
};

const WRITE_BITS: u32 = 0o222;
/// How many of the names that a mount hides are reported.
const MAX_HIDDEN: usize = 8;

/// How a directory was before it was guarded.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Original {
    mode: u32,
    is_immutable: bool,
}

type Originals = BTreeMap<OsString, Original>;

/// A mount point, opened while nothing was mounted on it.
pub struct Guard {
    path: PathBuf,
    beneath: File,
    original: Original,
}

impl Guard {
    /// Opens `path`, and records in the node's `directory` how to undo [`engage`](Self::engage).
    pub fn open(directory: &Directory, path: &Path) -> Result<Self> {
        let beneath = File::open(path).map_err(Error::io("mount on", path))?;
        let mode = beneath.metadata().map_err(Error::io("mount on", path))?.permissions().mode();
        let is_immutable = ioctl_getflags(&beneath).is_ok_and(|it| it.contains(IFlags::IMMUTABLE));
        let mut originals: Originals = load(&directory.mount_points_path(), codec::decode)?;
        let recorded = originals.get(path.as_os_str()).copied();
        let original = recorded.unwrap_or(Original { mode, is_immutable });
        if recorded.is_none() {
            originals.insert(path.into(), original);
            store(directory, &originals)?;
        }
        Ok(Self { path: path.to_owned(), beneath, original })
    }

    /// Makes the directory refuse writes, as far as this process and its file system can.
    pub fn engage(&self) {
        self.set_mode(self.original.mode & !WRITE_BITS).ok();
        self.set_immutable(true).ok();
    }

    /// Restores the mode for a moment, unless the node is root: fusermount3 mounts only where its user may write.
    pub fn admit_mount(&self) {
        if !rustix::process::geteuid().is_root() {
            self.set_mode(self.original.mode).ok();
        }
    }

    /// The first few names in the directory.
    pub fn names(&self) -> Vec<String> {
        let entries = Dir::read_from(&self.beneath).into_iter().flatten().map_while(Result::ok);
        let names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
        names.filter(|name| name != "." && name != "..").take(MAX_HIDDEN).collect()
    }

    /// Undoes the guard on `path`. Returns whether there was one.
    pub fn release(directory: &Directory, path: &Path) -> Result<bool> {
        let mut originals: Originals = load(&directory.mount_points_path(), codec::decode)?;
        if originals.remove(path.as_os_str()).is_none() {
            return Ok(false);
        }
        if point::has_mount(path) {
            bail!(
                "another file system is mounted on {path:?}; unmount that, and run this again to make the directory writable"
            );
        }
        if path.is_dir() {
            Self::open(directory, path)?.restore()?;
        }
        store(directory, &originals).map(|()| true)
    }

    fn restore(&self) -> Result {
        let Original { mode, is_immutable } = self.original;
        // While the flag is set, the mode cannot change.
        self.set_immutable(false).ok();
        let restored = self.set_mode(mode);
        self.set_immutable(is_immutable).ok();
        restored.map_err(Error::io("restore the permissions of", &self.path))
    }

    fn set_mode(&self, mode: u32) -> std::io::Result<()> {
        if self.beneath.metadata()?.permissions().mode() == mode {
            return Ok(());
        }
        self.beneath.set_permissions(Permissions::from_mode(mode))
    }

    fn set_immutable(&self, is_immutable: bool) -> rustix::io::Result<()> {
        let mut flags = ioctl_getflags(&self.beneath)?;
        flags.set(IFlags::IMMUTABLE, is_immutable);
        ioctl_setflags(&self.beneath, flags)
    }
}

fn store(directory: &Directory, originals: &Originals) -> Result {
    write_file(&directory.mount_points_path(), &codec::encode(originals)).explain()
}
