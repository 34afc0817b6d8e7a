//! File operations on a volume, through the running node.

use std::{io::Read, path::Path as LocalPath};

use bytes::Bytes;
use indicatif::ProgressBar;
use pawl_actors::runtime::Access;
use pawl_storage::model::{Item, Kind, Path, VolumeName};

use crate::{
    control::{FileRequest, Link, Reply, Request, list, next_piece, unexpected},
    error::{Error, ErrorKind, Result},
};

pub struct Remote {
    link: Link,
    volume: VolumeName,
    access: Access,
}

impl Remote {
    pub fn new(link: Link, volume: VolumeName, access: impl Into<Access>) -> Self {
        Self { link, volume, access: access.into() }
    }

    /// The same again, for another thread.
    pub fn another(&self) -> Result<Self> {
        let link = Link::new(self.link.directory())?;
        Ok(Self::new(link, self.volume.clone(), self.access.clone()))
    }

    fn request(&self, path: &Path, request: FileRequest) -> Request {
        Request::File(self.volume.clone(), self.access.clone(), path.clone(), request)
    }

    pub fn call(&mut self, path: &Path, request: FileRequest) -> Result<Reply> {
        self.link.call(&self.request(path, request))
    }

    pub fn stat(&mut self, path: &Path) -> Result<Item> {
        match self.call(path, FileRequest::Stat)? {
            Reply::Item(item) => Ok(*item),
            _ => Err(unexpected()),
        }
    }

    pub fn is_directory(&mut self, path: &Path) -> Result<bool> {
        match self.stat(path) {
            Err(error) if error.kind == ErrorKind::NotFound => Ok(false),
            found => Ok(found?.kind() == Kind::Directory),
        }
    }

    /// Shows `visit` each item of a directory, a page at a time.
    pub fn list(&mut self, path: &Path, visit: impl FnMut(Item) -> Result) -> Result {
        list(|request| self.call(path, request), visit)
    }

    /// Sends `request` with the bytes of `body`, which comes from `source`.
    pub fn upload(
        &mut self,
        (path, request): (&Path, FileRequest),
        (source, mut body): (&LocalPath, impl Read),
        progress: &ProgressBar,
    ) -> Result {
        let next = || {
            let piece = next_piece(&mut body).map_err(Error::io("read", source))?;
            Ok(piece.inspect(|piece| progress.inc(piece.len() as u64)))
        };
        self.link.exchange(&self.request(path, request), next, |_| Ok(())).map(drop)
    }

    /// Hands `sink` the bytes of a file, and returns the version that they are. A link has none.
    pub fn download(&mut self, path: &Path, sink: impl FnMut(Bytes) -> Result) -> Result<Item> {
        match self.link.exchange(&self.request(path, FileRequest::Get), || Ok(None), sink)? {
            Reply::Item(item) => Ok(*item),
            _ => Err(unexpected()),
        }
    }
}
