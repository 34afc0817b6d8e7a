//! Keeping mounts alive between two processes of the node.
//!
//! A mount lasts while some process has its device open. So the node gives a copy of each device, and of each handle log, to a small
//! [process] of its own, and to systemd, which kills that process along with the node. The next start takes them back.
//!
//! The keeper may be of an earlier release than the node, so the messages between them never change. Each is a name. With a
//! descriptor, it means "keep this", and without one, "close this". The keeper answers [`DONE`]. A new connection first gets all
//! that is kept, and then [`DONE`].

pub mod process;

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::{fs::PermissionsExt, process::CommandExt},
    },
    path::Path,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use socket2::{Domain, SockAddr, Socket, Type};
use tracing::warn;

use super::{
    fuse::{Device, Features, is_disconnected},
    point,
};
use crate::{descriptors, directory::Directory, systemd};

/// Ends a list, or answers a message.
const DONE: &str = "done";

/// Tells the keeper that the node is serving.
const READY: &str = "ready";

/// How the name of a device begins. The mount point's key and the connection's features follow.
const DEVICE: &str = "device.";

/// How the name of a handle log begins. The key follows.
const LOG: &str = "log.";

const TIMEOUT: Duration = Duration::from_secs(5);

/// What keeps a node's mounts alive.
pub enum Custody {
    /// Nothing: the node is part of another program.
    None,
    /// A keeper process, and systemd, which has passed on these descriptors.
    Keeper(Vec<(String, OwnedFd)>),
}

/// The node's end. Every call blocks, briefly.
pub struct Keeper {
    directory: Directory,
    is_wanted: bool,
    state: Mutex<State>,
}

/// Descriptors, by their names.
type Files = BTreeMap<String, OwnedFd>;

#[derive(Default)]
struct State {
    files: Files,
    process: Option<Socket>,
}

impl Keeper {
    /// Takes back what the last process of the node has left. The directory must be locked.
    pub fn connect(directory: &Directory, custody: Custody) -> Self {
        let mut state = State::default();
        let is_wanted = matches!(custody, Custody::Keeper(_));
        if let Custody::Keeper(files) = custody {
            state.files.extend(files);
        }
        // The usual failure is that there is no keeper.
        dial(directory).and_then(|socket| state.exchange_files(socket)).ok();
        Self { directory: directory.clone(), is_wanted, state: Mutex::new(state) }
    }

    /// The device and the handle log of the mount on `path`, if that is still connected.
    pub fn find(&self, path: &Path) -> Option<(Device, File)> {
        find(&self.state.lock().files, &point::key(path))
    }

    /// Keeps the mount on `path`. If that fails the mount still works, until the node's process ends.
    pub fn keep(&self, path: &Path, device: &Device, log: &File) {
        if !self.is_wanted {
            return;
        }
        let key = point::key(path);
        let mut state = self.state.lock();
        let kept = state.add(format!("{LOG}{key}"), log.as_fd());
        let kept = kept.and_then(|()| {
            state.add(format!("{DEVICE}{key}.{}", device.features.0), device.as_fd())
        });
        if let Err(cause) = kept.and_then(|()| state.require_process(&self.directory)) {
            warn!(?path, "the mount will not outlive a restart of the node: {cause}");
        }
    }

    /// Lets go of the mount on `path`.
    pub fn release(&self, path: &Path) {
        let key = point::key(path);
        self.state.lock().remove_if(|name| name.contains(&key));
    }

    /// Lets go of every mount but those on `paths`, and tells the keeper that the node is serving.
    pub fn settle<'a>(&self, paths: impl Iterator<Item = &'a Path>) {
        let keys = Vec::from_iter(paths.map(point::key));
        let mut state = self.state.lock();
        state.remove_if(|name| !keys.iter().any(|key| name.contains(key)));
        state.tell(READY, None);
    }

    /// Starts the keeper if it is needed and not running, as after someone has killed it.
    pub fn require_process(&self) -> io::Result<()> {
        if !self.is_wanted {
            return Ok(());
        }
        let mut state = self.state.lock();
        state.process.take_if(|socket| is_disconnected(&*socket));
        state.require_process(&self.directory)
    }
}

impl Drop for Keeper {
    /// A keeper that has nothing ends along with its connection.
    fn drop(&mut self) {
        if self.state.lock().files.is_empty() {
            fs::remove_file(self.directory.keeper_socket_path()).ok();
        }
    }
}

impl State {
    /// Has this end and the keeper at the other end of `socket` hold the same files.
    fn exchange_files(&mut self, socket: Socket) -> io::Result<()> {
        let mut kept = BTreeMap::new();
        while let (name, Some(file)) = descriptors::receive(&socket)? {
            kept.insert(name, file);
        }
        for (name, file) in self.files.iter().filter(|(name, _)| !kept.contains_key(*name)) {
            exchange(&socket, name, Some(file.as_fd()))?;
        }
        self.files.extend(kept);
        self.process = Some(socket);
        Ok(())
    }

    fn require_process(&mut self, directory: &Directory) -> io::Result<()> {
        if self.process.is_some() || self.files.is_empty() {
            return Ok(());
        }
        let address = directory.keeper_socket()?;
        fs::remove_file(&address.path).ok();
        let listener = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        listener.bind(&SockAddr::unix(&address.path)?)?;
        fs::set_permissions(&address.path, Permissions::from_mode(0o600))?;
        listener.listen(1)?;
        // A keeper that has no mount and no connection ends at once.
        let socket = dial(directory)?;
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0(process::NAME)
            .arg("--dir")
            .arg(directory.path().canonicalize()?)
            .arg("keep-mounts");
        command.stdin(OwnedFd::from(listener)).stdout(Stdio::null()).stderr(Stdio::null());
        // In a group of its own, it is spared the signals that the terminal sends to the node.
        let mut child = command.current_dir("/").process_group(0).spawn()?;
        drop(command);
        thread::Builder::new().spawn(move || child.wait())?;
        self.exchange_files(socket)
    }

    fn add(&mut self, name: String, file: BorrowedFd<'_>) -> io::Result<()> {
        self.files.insert(name.clone(), file.try_clone_to_owned()?);
        self.tell(&name, Some(file));
        systemd::notify(&format!("FDSTORE=1\nFDNAME={name}"), Some(file))
    }

    fn remove_if(&mut self, is_unwanted: impl Fn(&str) -> bool) {
        for (name, _) in Vec::from_iter(self.files.extract_if(.., |name, _| is_unwanted(name))) {
            self.tell(&name, None);
            systemd::notify(&format!("FDSTOREREMOVE=1\nFDNAME={name}"), None).ok();
        }
    }

    /// Sends a message, if there is a keeper. One that does not answer is given up.
    fn tell(&mut self, name: &str, file: Option<BorrowedFd<'_>>) {
        self.process.take_if(|socket| exchange(socket, name, file).is_err());
    }
}

/// The device and the handle log of the mount with this `key`, if that is still connected.
fn find(files: &Files, key: &str) -> Option<(Device, File)> {
    let prefix = format!("{DEVICE}{key}.");
    let (features, device) =
        files.iter().find_map(|(name, file)| Some((name.strip_prefix(&prefix)?, file)))?;
    let device = Device::inherit(device.try_clone().ok()?, Features(features.parse().ok()?));
    let log = files.get(&format!("{LOG}{key}"))?.try_clone().ok()?;
    (!is_disconnected(&device)).then(|| (device, log.into()))
}

fn dial(directory: &Directory) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.connect(&SockAddr::unix(&directory.keeper_socket()?.path)?)?;
    Ok(socket)
}

fn exchange(socket: &Socket, name: &str, file: Option<BorrowedFd<'_>>) -> io::Result<()> {
    descriptors::send(socket, name, file)?;
    let (answer, _) = descriptors::receive(socket)?;
    if answer == DONE { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
