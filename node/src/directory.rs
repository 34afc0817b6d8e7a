//! A node's directory.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io,
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
};

use pawl_runtime::{Identity, Invites};
use pawl_storage::model::VolumeId;
use tracing::warn;

use crate::{
    config::Config,
    error::{Error, Result, bail, failed},
    formats::{Rows, StoredIdentity},
};

const SOCKET: &str = "control.sock";
const KEEPER_SOCKET: &str = "keeper.sock";
/// The package's systemd unit, which serves [`Directory::packaged`].
const UNIT: &str = "/lib/systemd/system/pawl.service";

#[derive(Clone, Debug)]
pub struct Directory(PathBuf);

/// A socket's path, which works for as long as this is kept.
pub struct SocketPath {
    pub path: PathBuf,
    _directory: Option<File>,
}

/// The right to use a node's directory.
pub struct DirectoryLock(File);

impl Drop for DirectoryLock {
    /// Closing the file is not enough: a child that another thread is starting has a copy of its descriptor.
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}

impl Directory {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    pub fn packaged() -> Self {
        Self::new("/var/lib/pawl")
    }

    /// Returns the command with which an operator starts this node.
    pub fn start_command(&self) -> &'static str {
        let has_unit = self.0 == Self::packaged().0 && Path::new(UNIT).exists();
        if has_unit { "systemctl start pawl" } else { "pawl serve" }
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn config_path(&self) -> PathBuf {
        self.0.join("pawl.toml")
    }

    /// The node's name, keys and certificates. Writing it is what makes the directory a node's.
    pub fn identity_path(&self) -> PathBuf {
        self.0.join("identity")
    }

    /// The mounts that come back at each start.
    pub fn mounts_path(&self) -> PathBuf {
        self.0.join("mounts")
    }

    /// The original modes of the directories beneath those mounts, from before they were made to refuse writes.
    pub fn mount_points_path(&self) -> PathBuf {
        self.0.join("mount-points")
    }

    pub fn replicas_path(&self) -> PathBuf {
        self.0.join("replicas")
    }

    pub fn views_path(&self) -> PathBuf {
        self.0.join("views")
    }

    pub fn chunks_path(&self) -> PathBuf {
        self.0.join("chunks")
    }

    /// Where damaged metadata is set aside.
    pub fn quarantine_path(&self) -> PathBuf {
        self.0.join("damaged")
    }

    /// While this exists, a backup has been restored only in part.
    pub fn restoring_path(&self) -> PathBuf {
        self.0.join("restoring")
    }

    /// The file that says that the node has been removed from its cluster.
    pub fn removed_path(&self) -> PathBuf {
        self.0.join("removed")
    }

    pub fn is_node(&self) -> bool {
        self.identity_path().exists()
    }

    /// Whether this is a node's directory, or this user lacks the permission to find out.
    pub fn may_be_node(&self) -> bool {
        self.identity_path().try_exists().unwrap_or(true)
    }

    pub fn has_data(&self) -> bool {
        self.replicas_path().exists() || self.views_path().exists()
    }

    pub fn config(&self) -> Result<Config> {
        Config::read(&self.config_path())
    }

    pub fn identity(&self) -> Result<Identity> {
        self.stored_identity().map(|stored| stored.identity)
    }

    pub fn stored_identity(&self) -> Result<StoredIdentity> {
        let path = self.identity_path();
        match fs::read(&path) {
            Ok(bytes) => StoredIdentity::decode(&bytes)
                .map_err(|cause| failed!("cannot read {path:?}: {cause}")),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => bail!(
                "{:?} is not a node's directory; make it one with `pawl init` or `pawl join`",
                self.0
            ),
            Err(cause) => Err(Error::io("read", &path)(cause)),
        }
    }

    pub fn save_identity(&self, identity: &Identity) -> pawl_storage::Result<()> {
        // `pawl node renew` can come between an upgrade and the start that migrates.
        let rows = match self.is_node() {
            true => self.stored_identity().map_or(Rows::Earlier, |stored| stored.rows),
            false => Rows::Current,
        };
        StoredIdentity { identity: identity.clone(), rows }.save(&self.identity_path())
    }

    /// Closes the sensitive files to other users, since a copied directory may have lost its modes. The identity has
    /// keys, and the views have the environments of transactions.
    pub fn make_private(&self) -> Result {
        let secret =
            [self.identity_path(), self.replicas_path(), self.views_path(), self.chunks_path()];
        for path in secret {
            if let Ok(mode) = fs::metadata(&path).map(|it| it.permissions().mode())
                && mode & 0o077 != 0
            {
                warn!(?path, "this was open to other users, and is now private");
                fs::set_permissions(&path, Permissions::from_mode(mode & !0o077))
                    .map_err(Error::io("make private", &path))?;
            }
        }
        Ok(())
    }

    pub fn invites(&self) -> Invites {
        Invites(self.0.join("invites"))
    }

    /// Keeps every other `pawl` from running or setting up a node here, until the result is dropped.
    pub fn lock(&self) -> Result<DirectoryLock> {
        let path = self.0.join("lock");
        let file = File::create(&path).map_err(Error::io("create", &path))?;
        match file.try_lock() {
            Ok(()) => Ok(DirectoryLock(file)),
            Err(TryLockError::WouldBlock) => bail!(
                "a node is already running in {:?}; stop it first, or use another --dir",
                self.0
            ),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", &path)(cause)),
        }
    }

    pub fn socket(&self) -> io::Result<SocketPath> {
        self.short_path(SOCKET)
    }

    /// Where the process that keeps the mounts during a restart listens.
    pub fn keeper_socket_path(&self) -> PathBuf {
        self.0.join(KEEPER_SOCKET)
    }

    pub fn keeper_socket(&self) -> io::Result<SocketPath> {
        self.short_path(KEEPER_SOCKET)
    }

    fn short_path(&self, name: &str) -> io::Result<SocketPath> {
        // A socket's address has room for about a hundred bytes, and a directory's name for more.
        let path = self.0.join(name);
        if path.as_os_str().len() < 100 {
            return Ok(SocketPath { path, _directory: None });
        }
        let directory = File::open(&self.0)?;
        let path = format!("/proc/self/fd/{}/{name}", directory.as_raw_fd()).into();
        Ok(SocketPath { path, _directory: Some(directory) })
    }

    /// The volumes that have been opened here.
    pub fn volumes(&self) -> Result<Vec<VolumeId>> {
        let path = self.chunks_path();
        let id = |entry: fs::DirEntry| {
            let number = u64::from_str_radix(entry.file_name().to_str()?, 16).ok()?;
            Some(VolumeId(number.to_be_bytes()))
        };
        match fs::read_dir(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            listed => listed
                .and_then(|entries| entries.filter_map(|entry| entry.map(id).transpose()).collect())
                .map_err(Error::io("list", &path)),
        }
    }
}
