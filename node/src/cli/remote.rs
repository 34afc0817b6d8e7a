//! File operations on a volume, through the running node.

use std::{io::Read, path::Path as LocalPath};

use bytes::Bytes;
use indicatif::ProgressBar;
use pawl_runtime::Access;
use pawl_storage::model::{Item, Kind, Path, VolumeName};

use crate::{
    control::{FileRequest, Link, Reply, Request, list, next_piece, payload},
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

    /// Opens a second connection to the same volume, for another thread.
    pub fn duplicate(&self) -> Result<Self> {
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
        Ok(*payload!(self.call(path, FileRequest::Stat)?, Reply::Item)?)
    }

    pub fn is_directory(&mut self, path: &Path) -> Result<bool> {
        match self.stat(path) {
            Err(error) if error.kind == ErrorKind::NotFound => Ok(false),
            found => Ok(found?.kind() == Kind::Directory),
        }
    }

    /// Calls `visit` on each item of a directory, fetching a page at a time.
    pub fn list(&mut self, path: &Path, visit: impl FnMut(Item) -> Result) -> Result {
        list(|request| self.call(path, request), visit)
    }

    /// Sends `request` with the bytes of `body`, which comes from `source`.
    pub fn upload(
        &mut self,
        path: &Path,
        request: FileRequest,
        source: &LocalPath,
        mut body: impl Read,
        progress: &ProgressBar,
    ) -> Result {
        let next = || {
            let piece = next_piece(&mut body).map_err(Error::io("read", source))?;
            Ok(piece.inspect(|piece| progress.inc(piece.len() as u64)))
        };
        self.link.exchange(&self.request(path, request), next, |_| Ok(())).map(drop)
    }

    /// Passes a file's bytes to `sink`, and returns the version that was read. A link has no bytes.
    pub fn download(&mut self, path: &Path, sink: impl FnMut(Bytes) -> Result) -> Result<Item> {
        let request = self.request(path, FileRequest::Get);
        Ok(*payload!(self.link.exchange(&request, || Ok(None), sink)?, Reply::Item)?)
    }
}
