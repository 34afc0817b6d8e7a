//! What tests need of the machine.

use std::{
    fs::{self, File},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use rustix::{
    fs::{IFlags, ioctl_getflags, ioctl_setflags},
    mount::{UnmountFlags, unmount},
};

use super::available;

/// Whether FUSE is [`available`].
#[track_caller]
pub fn can_mount() -> bool {
    available("FUSE", File::options().read(true).write(true).open("/dev/fuse").is_ok())
}

/// Whether root is [`available`].
#[track_caller]
pub fn is_root() -> bool {
    available("root", rustix::process::geteuid().is_root())
}

/// Whether the programs in `names`, which are separated by spaces, are [`available`].
#[track_caller]
pub fn has_tools(names: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap();
    names
        .split(' ')
        .all(|name| available(name, std::env::split_paths(&path).any(|it| it.join(name).exists())))
}

/// The environment that sets a program's clock off by `offset`, such as `+400d`, if libfaketime is there.
#[track_caller]
pub fn faketime(offset: &str) -> Option<[(&'static str, &str); 3]> {
    static LIBRARY: LazyLock<String> = LazyLock::new(|| {
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH)
    });
    let environment = [
        ("LD_PRELOAD", LIBRARY.as_str()),
        ("FAKETIME", offset),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    available("libfaketime", Path::new(&*LIBRARY).exists()).then_some(environment)
}

/// The mount points at and below `directory`, in the order of their mounting.
pub(super) fn mounts_under(directory: &Path) -> Vec<PathBuf> {
    let table = String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).into_owned();
    let points = table.lines().map(|line| line.split(' ').nth(1).unwrap().replace("\\040", " "));
    points.map(PathBuf::from).filter(|point| point.starts_with(directory)).collect()
}

pub(super) fn detach_under(directory: &Path) {
    for point in mounts_under(directory).iter().rev() {
        if unmount(point, UnmountFlags::DETACH).is_err() {
            Command::new("fusermount3").args(["-u", "-z"]).arg(point).status().ok();
        }
    }
}

/// Undoes what nodes have done to their mount points at and below `directory`. Nothing may be mounted there.
pub fn make_writable(directory: &Path) {
    let Ok(opened) = File::open(directory) else { return };
    let mode = opened.metadata().unwrap().mode();
    if mode & 0o200 == 0 {
        let flags = ioctl_getflags(&opened);
        flags.and_then(|flags| ioctl_setflags(&opened, flags - IFlags::IMMUTABLE)).ok();
        opened.set_permissions(fs::Permissions::from_mode(mode | 0o200)).ok();
    }
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let directories = entries.filter(|entry| entry.file_type().is_ok_and(|it| it.is_dir()));
    Vec::from_iter(directories).iter().for_each(|entry| make_writable(&entry.path()));
}
