//! A file system, with as little as it takes to stand in for the kernel.

use std::sync::Arc;

use pawl_fs::{
    Allocation, Caller, Changes, Errno, Filesystem, Handle, InodeId, Intent, New, Position, Result,
    Stat,
};
use pawl_integration_tests::model::{Call, FileCall, Outcome, SLOTS, Subject, TARGET};
use pawl_protocol::plan::{Extended, Removable};
use pawl_runtime::{Access, Host, Volume};
use pawl_storage::{
    backend::{ChunkBackend, MemoryChunks, MemoryMetadata},
    model::{Attributes, Kind, Path},
};
use tokio::runtime::Runtime;

pub const ME: Caller = Caller { user: 0, group: 0, thread: 1, umask: 0, request: 0 };
pub const ROOT: InodeId = InodeId::ROOT;

pub type Open = (InodeId, Handle);

pub struct Mount {
    pub fs: Arc<Filesystem>,
    pub volume: Arc<Volume>,
    pub host: Arc<Host>,
}

impl Mount {
    pub async fn new() -> Self {
        Self::on(Arc::new(MemoryChunks::default())).await
    }

    pub async fn on(chunks: Arc<dyn ChunkBackend>) -> Self {
        let host = crate::start(Arc::new(MemoryMetadata::default()), move || chunks.clone()).await;
        let volume = crate::create(&host, "data").await;
        Self { fs: Filesystem::new(&volume, Access::default(), ME).unwrap(), volume, host }
    }

    /// Another mount of the same volume, with nothing cached.
    pub fn again(&self, entity: &str) -> Self {
        let access = Access { entity: entity.parse().unwrap(), ..Access::default() };
        let fs = Filesystem::new(&self.volume, access, ME).unwrap();
        Self { fs, volume: self.volume.clone(), host: self.host.clone() }
    }

    /// Writes as `pawl put` does, for an entity that is not this mount's.
    pub async fn put(&self, path: &str, bytes: &[u8]) {
        let (mut body, file) = (self.volume.upload(), (Path::parse(path).unwrap(), Kind::File));
        body.write(bytes).unwrap();
        let access = Access { entity: "other".parse().unwrap(), ..Access::default() };
        self.volume
            .put(&access, file, body.finish().unwrap(), Attributes::default())
            .await
            .unwrap();
    }

    pub async fn find(&self, path: &str) -> Result<(InodeId, Stat)> {
        if path.is_empty() {
            return Ok((ROOT, self.fs.stat(ME, ROOT).await?.0));
        }
        let (directory, name) = Box::pin(self.parent(path)).await?;
        let inode = self.fs.lookup(ME, directory, name).await?.inode;
        Ok((inode, self.fs.stat(ME, inode).await?.0))
    }

    async fn parent<'a>(&self, path: &'a str) -> Result<(InodeId, &'a [u8])> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        match self.find(directory).await? {
            (id, Stat { kind: Kind::Directory, .. }) => Ok((id, name.as_bytes())),
            (_, Stat { kind: Kind::Symlink, .. }) => Err(Errno::NOENT),
            _ => Err(Errno::NOTDIR),
        }
    }

    pub async fn open(&self, path: &str) -> Result<Open> {
        self.open_to(path, Intent::Write).await
    }

    pub async fn open_to(&self, path: &str, intent: Intent) -> Result<Open> {
        match self.find(path).await? {
            (_, Stat { kind: Kind::Directory, .. }) => Err(Errno::ISDIR),
            (_, Stat { kind: Kind::Symlink, .. }) => Err(Errno::LOOP),
            (id, _) => Ok((id, self.fs.open(ME, id, intent).await?)),
        }
    }

    pub async fn create(&self, path: &str, mode: u32) -> Result<Open> {
        self.find(path).await.ok();
        let (named, handle) =
            self.fs.create(ME, self.parent(path).await?, mode, Intent::Write).await?;
        Ok((named.inode, handle))
    }

    pub async fn write(&self, (id, _): Open, offset: u64, bytes: &[u8]) -> Result {
        self.fs.write(ME, id, Position::At(offset), bytes.to_vec().into()).await
    }

    pub async fn read(&self, (id, _): Open) -> Vec<u8> {
        self.fs.read(id, 0, 1 << 30).await.unwrap()
    }

    pub async fn close(&self, (id, handle): Open) -> Result {
        let flushed = self.fs.flush(ME, id, handle).await;
        self.fs.release(id, handle);
        flushed
    }

    pub async fn contents(&self, path: &str) -> Vec<u8> {
        let file = self.open_to(path, Intent::Read).await.unwrap();
        let bytes = self.read(file).await;
        self.close(file).await.map(|()| bytes).unwrap()
    }

    pub async fn list(&self, path: &str) -> Result<Vec<String>> {
        let (id, Stat { kind: Kind::Directory, .. }) = self.find(path).await? else {
            return Err(Errno::NOTDIR);
        };
        let (directory, mut names) = ((id, self.fs.open(ME, id, Intent::Read).await?), Vec::new());
        let mut offset = 0;
        while let page = self.fs.list(ME, directory, offset, 100).await?
            && let Some(last) = page.last()
        {
            offset = last.offset;
            names.extend(page.into_iter().map(|listed| String::from_utf8(listed.name).unwrap()));
        }
        names.drain(..2);
        names.sort();
        self.close(directory).await.map(|()| names)
    }

    async fn call(&self, path: &str, call: &Call, open: &mut [Option<Open>]) -> Result<Outcome> {
        let fs = &self.fs;
        let make = async |new| fs.make(ME, self.parent(path).await?, new).await.map(drop);
        let remove = async |what| fs.remove(ME, self.parent(path).await?, what).await;
        match call {
            Call::Mkdir(mode) => make(New::Empty(Kind::Directory, *mode)).await?,
            Call::Symlink => make(New::Symlink(TARGET.into())).await?,
            Call::Readlink => {
                return Ok(Outcome::of(&fs.read_link(ME, self.find(path).await?.0).await?));
            }
            Call::Stat => return Ok(outcome(self.find(path).await?.1)),
            Call::List => return self.list(path).await.map(Outcome::Names),
            Call::Unlink => remove(Removable::File).await?,
            Call::Rmdir => remove(Removable::Directory).await?,
            Call::Link(to) => {
                let ((id, _), at) = (self.find(path).await?, self.parent(to).await?);
                if self.find(to).await.is_ok() {
                    return Err(Errno::EXIST);
                }
                fs.link(ME, id, at).await?;
            }
            Call::Rename(to, onto) => {
                let (from, at) = (self.parent(path).await?, self.parent(to).await?);
                self.find(path).await?;
                self.find(to).await.ok();
                fs.rename(ME, from, at, *onto).await?;
            }
            Call::Open(slot) => open[*slot] = Some(self.open(path).await?),
            Call::Create(slot, mode) => open[*slot] = Some(self.create(path, *mode).await?),
        }
        Ok(Outcome::Result)
    }

    async fn call_file(&self, file @ (id, _): Open, call: &FileCall) -> Result<Outcome> {
        let fs = &self.fs;
        let set = async |mode, size| {
            let attributes = Attributes { mode, ..Attributes::default() };
            fs.set(ME, id, Changes { attributes, size }).await.map(drop)
        };
        let allocate = |at: u64, len, zero| {
            fs.allocate(ME, id, at..at + len, Allocation { zero, grow: !zero })
        };
        let tag = |name: &'static str, value, exists| {
            fs.set_extended(ME, id, Extended { name: name.into(), value, exists })
        };
        match call {
            FileCall::Read(at, len) => return Ok(Outcome::of(&fs.read(id, *at, *len).await?)),
            FileCall::Write(at, bytes) => self.write(file, *at, bytes).await,
            FileCall::Truncate(size) => set(None, Some(*size)).await,
            FileCall::Punch(at, len) => allocate(*at, len, true).await,
            FileCall::Allocate(at, len) => allocate(*at, len, false).await,
            FileCall::Chmod(mode) => set(Some(*mode), None).await,
            FileCall::Stat => return Ok(outcome(fs.stat(ME, id).await?.0)),
            FileCall::Sync => fs.sync(ME, id).await,
            FileCall::SetAttribute(name, value, exists) => {
                tag(name, Some(value.clone().into()), *exists).await
            }
            FileCall::GetAttribute(name) => {
                return Ok(Outcome::of(&fs.extended(ME, id, name.as_bytes()).await?));
            }
            FileCall::RemoveAttribute(name) => tag(name, None, Some(true)).await,
            FileCall::Close => self.close(file).await,
        }
        .map(|()| Outcome::Result)
    }
}

fn outcome(Stat { kind, mode, size, links, .. }: Stat) -> Outcome {
    match kind {
        Kind::Directory => Outcome::Stat(0o040_000 | mode, None),
        Kind::Symlink => Outcome::Stat(0o120_000 | mode, Some((size, links))),
        _ => Outcome::Stat(0o100_000 | mode, Some((size, links))),
    }
}

/// A [`Mount`] whose calls block.
pub struct Blocking {
    pub mount: Mount,
    open: [Option<Open>; SLOTS],
    runtime: Runtime,
}

impl Blocking {
    pub fn new() -> Self {
        let runtime = Runtime::new().unwrap();
        Self { mount: runtime.block_on(Mount::new()), open: Default::default(), runtime }
    }
}

impl Subject for Blocking {
    fn call(&mut self, path: &str, call: &Call) -> Result<Outcome> {
        self.runtime.block_on(self.mount.call(path, call, &mut self.open))
    }

    fn call_file(&mut self, slot: usize, call: &FileCall) -> Result<Outcome> {
        self.runtime.block_on(self.mount.call_file(self.open[slot].unwrap(), call))
    }
}
