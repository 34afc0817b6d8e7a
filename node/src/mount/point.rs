//! Inspecting and clearing mount points.

use std::{
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use pawl_runtime::blocking;
use rustix::{
    io::Errno,
    mount::{UnmountFlags, unmount},
};
use tokio::time::timeout;

use crate::error::{Error, Result, bail, failed};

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

/// A short name for `path`, which is the same in every release.
pub fn key(path: &Path) -> String {
    blake3::hash(path.as_os_str().as_bytes()).to_hex()[..32].to_owned()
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

/// Whether a volume is mounted on `path`, and its node has died.
pub fn is_dead(path: &Path) -> bool {
    has_volume(path) && matches!(rustix::fs::statfs(path), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// Unmounts `path` lazily, even if it is in use.
pub fn detach(path: &Path) -> Result {
    let detached = match unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => detach_unprivileged(path),
        detached => detached.map_err(io::Error::from),
    };
    detached.map_err(Error::io("unmount", path))
}

fn detach_unprivileged(path: &Path) -> io::Result<()> {
    let mut helper = Command::new("fusermount3");
    let output = helper.args(["-u", "-z", "--"]).arg(path).stdin(Stdio::null()).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    if output.status.success() { Ok(()) } else { Err(io::Error::other(complaint.trim())) }
}

pub async fn clear_dead(path: &Path) -> Result {
    prepare(path, |_| Ok(())).await
}

/// Unmounts whatever dead nodes have left on `path`, and then runs `check` on it.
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
    let silent = |_| failed!("the file system at {path:?} does not answer");
    timeout(TIMEOUT, blocking(move || work(&point))).await.map_err(silent)?
}

/// Fails unless `path` is a directory with nothing mounted on it.
pub fn require_free(path: &Path) -> Result {
    let refuse = |why: &str| Err(failed!("cannot mount on {path:?}: {why}"));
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

/// Like [`require_free`], and the directory must also be empty.
pub fn require_empty(path: &Path) -> Result {
    require_free(path)?;
    if fs::read_dir(path).map_err(Error::io("mount on", path))?.next().is_some() {
        bail!("cannot mount on {path:?}: it is not empty, and the mount would hide what is there");
    }
    Ok(())
}
