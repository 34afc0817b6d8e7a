//! The API for programs that use a running node.

mod transaction;

use std::{
    ffi::OsString,
    io::{Read, Write},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path as LocalPath, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use pawl_protocol::{consistency::Consistency, session::Guarantees};
use pawl_runtime::Access;
use pawl_storage::model::{CopyAttributes, Item, Kind, Path, VolumeName};

pub use self::transaction::{Commit, Transaction};
use crate::{
    control::{self, FileRequest, Reply, Request},
    directory::Directory,
    error::{Error, Explain, Result, bail},
};

/// The way to a node that runs on this machine, for root and the user that the node runs as.
///
/// ```no_run
/// # fn example() -> Result<(), pawl::Error> {
/// let mut here = pawl::Client::new("/var/lib/pawl").session("uploads")?;
/// here.put("/avatars/7.png", &b"..."[..])?;
/// let token = here.token();
///
/// // On any machine of the cluster, whichever replica it has:
/// let mut there = pawl::Client::new("/var/lib/pawl").session("uploads")?.resume(token);
/// assert_eq!(there.read("/avatars/7.png")?, b"...");
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Client(Directory);

/// A series of accesses to one volume, which by default has all four session guarantees.
///
/// Every call blocks, so an async program makes them on a thread that may.
pub struct Session {
    node: control::Link,
    volume: VolumeName,
    access: Access,
    /// Whether the session only carries the accesses of a [`Transaction`].
    is_transaction: bool,
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The name.
    pub name: OsString,
    /// Whether it is a directory.
    pub is_directory: bool,
    /// Its size in bytes. A directory's is 0.
    pub size: u64,
}

impl Client {
    /// For the node whose directory is `directory`. It is not contacted before the first access.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self(Directory::new(directory))
    }

    /// Begins a session on `volume`.
    pub fn session(&self, volume: &str) -> Result<Session> {
        let access =
            Access { consistency: Consistency::Session(Guarantees::ALL), ..Access::default() };
        let node = control::Link::new(&self.0)?;
        let volume = volume.parse().map_err(Error::usage)?;
        Ok(Session { node, volume, access, is_transaction: false })
    }
}

impl Session {
    /// Stands for all that the session has read and written, or is empty if that is nothing. It is
    /// the same as the `Pawl-View` of HTTP.
    pub fn token(&self) -> String {
        self.node.view.clone().unwrap_or_default()
    }

    /// Goes on from where the session of `token` was, in place of this one.
    #[must_use]
    pub fn resume(mut self, token: impl Into<String>) -> Self {
        self.node.view = Some(token.into()).filter(|token| !token.is_empty());
        self
    }

    /// Asks for `level` from now on: `session`, `eventual`, `bounded:5s`, `strong`, or a list from `ryw,mr,wfr,mw`.
    pub fn consistency(mut self, level: &str) -> Result<Self> {
        self.access.consistency = level.parse().map_err(Error::usage)?;
        Ok(self)
    }

    /// Waits this long for a replica that is new enough, and not 5 s, before a
    /// [temporary](Error::is_temporary) failure.
    #[must_use]
    pub fn wait(mut self, wait: Duration) -> Self {
        self.access.wait = wait;
        self
    }

    /// Has each write wait until this many replicas hold it, and not one.
    #[must_use]
    pub fn copies(mut self, copies: usize) -> Self {
        self.access.copies = Some(copies.max(1));
        self
    }

    /// Creates or replaces a file, and creates its missing parents. It appears whole or not at all.
    pub fn put(&mut self, path: impl AsRef<LocalPath>, mut body: impl Read) -> Result {
        let path = path.as_ref();
        let attributes = CopyAttributes::without_original(Kind::File, 0o022);
        let request = self.request(path, FileRequest::Put(Kind::File, attributes))?;
        let next = || control::next_piece(&mut body).map_err(Error::io("read the bytes for", path));
        self.node.exchange(&request, next, |_| Ok(())).map(drop)
    }

    /// Writes the bytes of one version of a file to `output`.
    pub fn get(&mut self, path: impl AsRef<LocalPath>, mut output: impl Write) -> Result {
        let request = self.request(path.as_ref(), FileRequest::Get)?;
        let path = path.as_ref();
        let write =
            |bytes: Bytes| output.write_all(&bytes).map_err(Error::io("write the bytes of", path));
        match self.node.exchange(&request, || Ok(None), write)? {
            Reply::Item(item) if item.kind() == Kind::File => Ok(()),
            _ => bail!("{path:?} is not a regular file"),
        }
    }

    /// The bytes of a file.
    pub fn read(&mut self, path: impl AsRef<LocalPath>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.get(path, &mut bytes).map(|()| bytes)
    }

    /// The names in a directory.
    pub fn list(&mut self, path: impl AsRef<LocalPath>) -> Result<Vec<Entry>> {
        let entry = |item: Item| Entry {
            name: OsString::from_vec(item.name.as_bytes().to_vec()),
            is_directory: item.is_directory(),
            size: item.size(),
        };
        let mut entries = Vec::new();
        let call = |request| self.node.call(&self.request(path.as_ref(), request)?);
        control::list(call, |item| {
            entries.push(entry(item));
            Ok(())
        })?;
        Ok(entries)
    }

    /// Renames, replacing a file or an empty directory at `to`.
    pub fn rename(&mut self, from: impl AsRef<LocalPath>, to: impl AsRef<LocalPath>) -> Result {
        let request = self.request(from.as_ref(), FileRequest::MoveTo(parse(to.as_ref())?))?;
        self.node.call(&request).map(drop)
    }

    /// Removes a file, a link or an empty directory.
    pub fn remove(&mut self, path: impl AsRef<LocalPath>) -> Result {
        self.node.call(&self.request(path.as_ref(), FileRequest::Remove)?).map(drop)
    }

    fn request(&self, path: &LocalPath, request: FileRequest) -> Result<Request> {
        let path = parse(path)?;
        if self.is_transaction {
            return Ok(Request::InTransaction(path, request));
        }
        let token = self.node.view.clone();
        Ok(Request::InSession(self.volume.clone(), self.access.clone(), path, request, token))
    }
}

fn parse(path: &LocalPath) -> Result<Path> {
    Path::parse(path.as_os_str().as_bytes()).explain()
}
