//! System calls on a mount, with as little as it takes to stand in for the kernel. Nothing is cached here.

use std::sync::Arc;

use pawl_actors::{
    protocol::plan::{Onto, Removable},
    runtime::{
        Access, Volume,
        fs::{Caller, Errno, Filesystem, Handle, InodeId, Intent, New, Position},
    },
};
use pawl_storage::model::Kind;

/// Thread 0 is never taken for one that the kernel is repeating a call for.
const CALLER: Caller = Caller { user: 0, group: 0, thread: 0 };

type Result<T = ()> = std::result::Result<T, Errno>;

pub struct Mount(Arc<Filesystem>);

/// An inode that the kernel refers to until this is dropped.
struct Reference<'a> {
    filesystem: &'a Filesystem,
    inode: InodeId,
}

impl Drop for Reference<'_> {
    fn drop(&mut self) {
        if self.inode != InodeId::ROOT {
            self.filesystem.forget(self.inode, 1);
        }
    }
}

/// A path that has been followed. The kernel refers to each directory on it too.
struct Walk<'a>(Vec<Reference<'a>>);

impl Walk<'_> {
    fn inode(&self) -> InodeId {
        self.0.last().map_or(InodeId::ROOT, |last| last.inode)
    }
}

/// An open file or directory.
pub struct File<'a> {
    filesystem: &'a Arc<Filesystem>,
    walk: Walk<'a>,
    handle: Handle,
}

impl Mount {
    pub fn new(volume: Arc<Volume>, access: Access) -> Self {
        Self(Filesystem::new(volume, access, CALLER).unwrap())
    }

    fn refer(&self, inode: InodeId) -> Reference<'_> {
        Reference { filesystem: &self.0, inode }
    }

    async fn walk(&self, path: &str) -> Result<Walk<'_>> {
        let mut walk = Walk(Vec::new());
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let found = self.0.lookup(CALLER, walk.inode(), name.as_bytes()).await?;
            walk.0.push(self.refer(found.inode));
        }
        Ok(walk)
    }

    /// The directory of `path`, and its last name. The kernel looks that name up before it changes it.
    async fn parent<'a>(&self, path: &'a str) -> Result<(Walk<'_>, &'a [u8], Option<Walk<'_>>)> {
        let (directory, name) = path.rsplit_once('/').unwrap();
        let walk = self.walk(directory).await?;
        let existing = match self.0.lookup(CALLER, walk.inode(), name.as_bytes()).await {
            Ok(found) => Some(Walk(vec![self.refer(found.inode)])),
            Err(Errno::NOENT) => None,
            Err(errno) => return Err(errno),
        };
        Ok((walk, name.as_bytes(), existing))
    }

    pub async fn open(&self, path: &str, intent: Intent) -> Result<File<'_>> {
        let _admission = self.0.admit()?;
        let walk = self.walk(path).await?;
        let handle = self.0.open(CALLER, walk.inode(), intent).await?;
        Ok(File { filesystem: &self.0, walk, handle })
    }

    pub async fn create(&self, path: &str) -> Result<File<'_>> {
        let _admission = self.0.admit()?;
        let (mut walk, name, None) = self.parent(path).await? else { return Err(Errno::EXIST) };
        let (named, handle) =
            self.0.create(CALLER, (walk.inode(), name), 0o644, Intent::Write).await?;
        walk.0.push(self.refer(named.inode));
        Ok(File { filesystem: &self.0, walk, handle })
    }

    pub async fn mkdir(&self, path: &str) -> Result {
        let _admission = self.0.admit()?;
        let (walk, name, None) = self.parent(path).await? else { return Err(Errno::EXIST) };
        let directory = New::Empty(Kind::Directory, 0o755);
        drop(self.refer(self.0.make(CALLER, (walk.inode(), name), directory).await?.inode));
        Ok(())
    }

    pub async fn unlink(&self, path: &str) -> Result {
        let _admission = self.0.admit()?;
        let (walk, name, Some(_file)) = self.parent(path).await? else { return Err(Errno::NOENT) };
        self.0.remove(CALLER, (walk.inode(), name), Removable::File).await
    }

    pub async fn rename(&self, from: &str, to: &str, onto: Onto) -> Result {
        let _admission = self.0.admit()?;
        let (source, old, Some(_file)) = self.parent(from).await? else { return Err(Errno::NOENT) };
        let (destination, new, _replaced) = self.parent(to).await?;
        self.0.rename(CALLER, (source.inode(), old), (destination.inode(), new), onto).await
    }

    /// The names in a directory, each with whether it is a directory too.
    pub async fn list(&self, path: &str) -> Result<Vec<(String, bool)>> {
        let _admission = self.0.admit()?;
        let walk = self.walk(path).await?;
        let handle = self.0.open_directory(CALLER, walk.inode()).await?;
        let directory = File { filesystem: &self.0, walk, handle };
        let mut names = Vec::new();
        // The first two are `.` and `..`.
        while let offset = 2 + names.len() as u64
            && let page = self.0.list(CALLER, (directory.walk.inode(), handle), offset, 64).await?
            && !page.is_empty()
        {
            let entries = page.into_iter().map(|it| (it.name, it.kind == Kind::Directory));
            names.extend(entries.map(|(name, is_dir)| (String::from_utf8(name).unwrap(), is_dir)));
        }
        Ok(names)
    }

    pub async fn read(&self, path: &str) -> Result<Vec<u8>> {
        self.open(path, Intent::Read).await?.read().await
    }
}

impl File<'_> {
    /// All of its bytes.
    pub async fn read(&self) -> Result<Vec<u8>> {
        let _admission = self.filesystem.admit()?;
        self.filesystem.read(self.walk.inode(), 0, 1 << 30).await
    }

    pub async fn write(&self, offset: u64, bytes: Vec<u8>) -> Result {
        let _admission = self.filesystem.admit()?;
        self.filesystem.write(CALLER, self.walk.inode(), Position::At(offset), bytes.into()).await
    }

    pub async fn sync(&self) -> Result {
        let _admission = self.filesystem.admit()?;
        self.filesystem.sync(CALLER, self.walk.inode()).await
    }

    pub async fn close(self) -> Result {
        let _admission = self.filesystem.admit()?;
        self.filesystem.flush(CALLER, self.walk.inode(), self.handle).await
    }
}

impl Drop for File<'_> {
    fn drop(&mut self) {
        self.filesystem.release(self.walk.inode(), self.handle);
    }
}
