//! Mount points: what is on them, and taking it off.

use std::{
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use pawl_actors::runtime::blocking;
use rustix::{
    io::Errno,
    mount::{UnmountFlags, unmount},
};
use tokio::time::timeout;

use crate::error::{Error, Result};

/// What the kernel calls the type of our mounts, after `fuse.`.
pub const SUBTYPE: &str = "pawl";

/// A mount point may be in a file system that has stopped answering.
const TIMEOUT: Duration = Duration::from_secs(10);

/// `path` as the kernel's table of mounts would have it. What is mounted there is not touched,
/// since it may be dead or frozen.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let whole = std::path::absolute(path).map_err(Error::io("use", path))?;
    let beside = || Some(whole.parent()?.canonicalize().ok()?.join(whole.file_name()?));
    let whole = beside().unwrap_or(whole);
    Ok(if type_on(&whole).is_some() { whole } else { whole.canonicalize().unwrap_or(whole) })
}

/// The type of the file system that is mounted on `path`, if any is.
fn type_on(path: &Path) -> Option<String> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let point = Vec::from_iter(path.as_os_str().as_bytes().iter().flat_map(escape));
    let table = fs::read("/proc/self/mounts").unwrap_or_default();
    table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ').skip(1);
        let kind = (fields.next()? == point).then(|| fields.next())??;
        Some(String::from_utf8_lossy(kind).into_owned())
    })
}

/// Whether any file system is mounted on `path`.
pub fn has_mount(path: &Path) -> bool {
    type_on(path).is_some()
}

/// Whether some node's volume is mounted on `path`.
pub fn has_volume(path: &Path) -> bool {
    type_on(path).is_some_and(|kind| kind.strip_prefix("fuse.") == Some(SUBTYPE))
}

/// Whether one is, and its node has died.
pub fn is_dead(path: &Path) -> bool {
    has_volume(path) && matches!(rustix::fs::statfs(path), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// Takes the mount on `path` out of the tree, even if it is in use.
pub fn detach(path: &Path) -> Result {
    let detached = match unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {
            let mut helper = Command::new("fusermount3");
            helper.args(["-u", "-z", "--"]).arg(path).stdin(Stdio::null()).output().and_then(
                |done| {
                    let said = || io::Error::other(String::from_utf8_lossy(&done.stderr).trim());
                    done.status.success().then_some(()).ok_or_else(said)
                },
            )
        }
        detached => detached.map_err(io::Error::from),
    };
    detached.map_err(Error::io("unmount", path))
}

pub async fn clear_dead(path: &Path) -> Result {
    prepare(path, |_| Ok(())).await
}

/// Clears what a dead node has left on `path`, and has `check` look at what is there then.
pub async fn prepare(path: &Path, check: fn(&Path) -> Result) -> Result {
    work_on(path, move |point| {
        while is_dead(point) {
            detach(point)?;
        }
        check(point)
    })
    .await
}

/// Does blocking `work` on `path`, and fails if that takes too long.
pub async fn work_on<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> Result<T> + Send + 'static,
) -> Result<T> {
    let point = path.to_owned();
    let silent = |_| Error::failed(format_args!("the file system at {path:?} does not answer"));
    timeout(TIMEOUT, blocking(move || work(&point))).await.map_err(silent)?
}

/// Fails unless `path` is a directory with nothing mounted on it.
pub fn require_free(path: &Path) -> Result {
    let refuse = |why: &str| Err(Error::failed(format_args!("cannot mount on {path:?}: {why}")));
    if let Some(kind) = type_on(path) {
        return refuse(&format!("it is busy, with a mount of type {kind}"));
    }
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => Ok(()),
        Ok(_) => refuse("it is not a directory"),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            refuse("it does not exist; create the directory first")
        }
        Err(cause) => refuse(&cause.to_string()),
    }
}

/// The same, and it must hold nothing that the mount would hide.
pub fn require_empty(path: &Path) -> Result {
    require_free(path)?;
    match fs::read_dir(path).map_err(Error::io("mount on", path))?.next() {
        None => Ok(()),
        Some(_) => Err(Error::failed(format_args!(
            "cannot mount on {path:?}: it is not empty, and the mount would hide what is there"
        ))),
    }
}
