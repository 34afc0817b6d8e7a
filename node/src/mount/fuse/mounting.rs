//! Putting a new connection into the kernel's tree: with `mount(2)`, or through `fusermount3` for a user who may not call that.

use std::{
    ffi::CString,
    io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::net::UnixStream,
    },
    path::Path,
    process::Command,
};

use rustix::{
    io::Errno,
    mount::MountFlags,
    process::{getegid, geteuid},
};
use serde::{Deserialize, Serialize};

use super::device::{self, Device};
use crate::{
    descriptors,
    error::{Result, failed},
    mount::point::SUBTYPE,
};

/// What the kernel forbids on a mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Restrictions {
    pub read_only: bool,
    pub noexec: bool,
}

impl Restrictions {
    pub fn flags(self) -> MountFlags {
        // Whoever can write to the volume on one node must not become root on the others.
        let mut flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, self.read_only);
        flags.set(MountFlags::NOEXEC, self.noexec);
        flags
    }
}

/// Mounts on `path`. The table of mounts shows `source`, after `pawl:`. Programs wait until the device is served.
pub fn mount(source: &str, path: &Path, restrictions: Restrictions) -> Result<Device> {
    let refusal = |why: String| failed!("cannot mount on {path:?}: {why}");
    let source = format!("{SUBTYPE}:{source}");
    let file = device::open()
        .map_err(|cause| refusal(format!("FUSE is not available (/dev/fuse: {cause})")))?;
    let users = if geteuid().is_root() { ",allow_other" } else { "" };
    let options = format!("subtype={SUBTYPE},default_permissions{users}");
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    let data =
        format!("fd={},rootmode=40000,user_id={user},group_id={group},{options}", file.as_raw_fd());
    let data = CString::new(data).unwrap_or_default();
    let mounted = match rustix::mount::mount(&source, path, "fuse", restrictions.flags(), &*data) {
        Err(Errno::PERM) => mount_unprivileged(&source, path, options, restrictions),
        mounted => mounted.map(|()| file).map_err(io::Error::from),
    };
    mounted.and_then(Device::negotiate).map_err(|cause| refusal(cause.to_string()))
}

fn mount_unprivileged(
    source: &str,
    path: &Path,
    options: String,
    restrictions: Restrictions,
) -> io::Result<OwnedFd> {
    let source = source.replace('\\', r"\\").replace(',', r"\,");
    let writing = if restrictions.read_only { "ro" } else { "rw" };
    let running = if restrictions.noexec { "noexec" } else { "exec" };
    let options = format!("fsname={source},{options},nosuid,nodev,noatime,{writing},{running}");
    // The helper sends the device through the socket whose number it is given.
    let (ours, theirs) = UnixStream::pair()?;
    let mut helper = Command::new("fusermount3");
    helper
        .args(["-o", &options, "--"])
        .arg(path)
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs));
    let missing = |cause| {
        io::Error::other(format!(
            "{cause}; without root, mounting needs fusermount3, from the package fuse3"
        ))
    };
    let output = helper.output().map_err(missing)?;
    drop(helper);
    let (_, file) = descriptors::receive(&ours)?;
    file.ok_or_else(|| io::Error::other(String::from_utf8_lossy(&output.stderr).trim()))
}
