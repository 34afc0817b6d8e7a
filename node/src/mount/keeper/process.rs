//! The keeper process. It holds descriptors, and serves nothing but the closes that cannot wait for a node.

use std::{
    ffi::CString,
    fs::File,
    io,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use socket2::Socket;

use super::{DONE, Files, LOG, READY, find};
use crate::{
    descriptors,
    directory::Directory,
    mount::fuse::{Device, answer_closes},
};

/// What `ps` shows.
pub const NAME: &str = "pawl-keeper";

/// How long programs wait for a node that has died. Then the keeper ends, and they get `ENOTCONN`.
const PATIENCE: Duration = Duration::from_secs(60);

/// A planned restart is over within this time, and its requests are left untouched.
const GRACE: Duration = Duration::from_millis(500);

const POLL_INTERVAL: Duration = Duration::from_millis(100);

struct Store {
    files: Files,
    /// Only a node that comes to serve resets this, so one that dies at each start does not keep programs waiting for ever.
    without_node: Duration,
}

/// Serves one node after another, on the listening socket that is the standard input.
pub fn run(directory: &Directory) -> io::Result<()> {
    rustix::thread::set_name(&CString::new(NAME)?)?;
    let listener = Socket::from(io::stdin().as_fd().try_clone_to_owned()?);
    listener.set_read_timeout(Some(POLL_INTERVAL))?;
    let mut store = Store { files: Files::new(), without_node: Duration::ZERO };
    let mut node_left = Instant::now();
    loop {
        let began = Instant::now();
        match listener.accept() {
            // The usual failure is that the node has died.
            Ok((node, _)) => {
                store.serve(&node).ok();
                node_left = Instant::now();
            }
            Err(_) => store.without_node += began.elapsed(),
        }
        if node_left.elapsed() >= GRACE {
            store.mounts().for_each(|(device, log)| answer_closes(&device, &log));
        }
        if store.mounts().next().is_none()
            || store.without_node >= PATIENCE
            || !directory.keeper_socket_path().exists()
        {
            return Ok(());
        }
    }
}

impl Store {
    fn serve(&mut self, node: &Socket) -> io::Result<()> {
        node.set_read_timeout(None)?;
        for (name, file) in &self.files {
            descriptors::send(node, name, Some(file.as_fd()))?;
        }
        loop {
            descriptors::send(node, DONE, None)?;
            match descriptors::receive(node)? {
                (name, Some(file)) => _ = self.files.insert(name, file),
                (name, None) if name.is_empty() => return Ok(()),
                (name, None) if name == READY => self.without_node = Duration::ZERO,
                (name, None) => _ = self.files.remove(&name),
            }
        }
    }

    /// The device and the handle log of each mount that is still connected.
    fn mounts(&self) -> impl Iterator<Item = (Device, File)> {
        self.files.keys().filter_map(|name| find(&self.files, name.strip_prefix(LOG)?))
    }
}
