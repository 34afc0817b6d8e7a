//! Talking to systemd, if that has started the node. See `sd_notify(3)` and `sd_listen_fds(3)`.

use std::{
    env, io,
    os::{
        fd::{BorrowedFd, FromRawFd, OwnedFd, RawFd},
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    path::Path,
    time::Duration,
};

use rustix::io::{FdFlags, fcntl_setfd};

use crate::descriptors;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Names the process that descriptors were passed to. An `exec` closes them, and must remove this variable.
pub const HEIR: &str = "LISTEN_PID";

const FIRST_PASSED: RawFd = 3;

pub fn notify(state: &str, file: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.connect_addr(&address)?;
    descriptors::send(&socket, state, file)
}

/// Takes the descriptors that systemd has kept for the service, with their names. Call it once, before any file is opened.
pub fn take_stored_files() -> Vec<(String, OwnedFd)> {
    if env::var(HEIR) != Ok(std::process::id().to_string()) {
        return Vec::new();
    }
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let is_open =
        |(_, number): &(&str, RawFd)| Path::new(&format!("/proc/self/fd/{number}")).is_symlink();
    let own = |(name, number): (&str, RawFd)| {
        #[expect(unsafe_code, reason = "an inherited descriptor is known only by its number")]
        // SAFETY: it is open, and nothing in this process has opened a file yet, so nothing else owns it.
        let file = unsafe { OwnedFd::from_raw_fd(number) };
        fcntl_setfd(&file, FdFlags::CLOEXEC).ok();
        (name.to_owned(), file)
    };
    names.split_terminator(':').zip(FIRST_PASSED..).filter(is_open).map(own).collect()
}
