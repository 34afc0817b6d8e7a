//! System calls on a mount. This stands in for the kernel: it caches names and attributes for as long as it is allowed to,
//! and repeats a call once after `ESTALE`.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_fs::{
    Caller, Errno, Filesystem, Handle, InodeId, Intent, Lock, LockKind, Named, Namespace, New,
    Position,
};
use pawl_protocol::plan::{Onto, Removable};
use pawl_runtime::{Access, Host, Volume};
use pawl_storage::model::Kind;
use tokio::time::Instant;

pub const CALLER: Caller = Caller { user: 0, group: 0, thread: 1, umask: 0, request: 0 };

pub type Result<T = ()> = std::result::Result<T, Errno>;

pub struct Mount {
    pub namespace: Arc<Namespace>,
    /// The cached names, each with the end of its lease.
    names: RefCell<BTreeMap<(InodeId, String), (Inode, Instant)>>,
    /// Until when the attributes of each inode are cached.
    attributes: Arc<Mutex<BTreeMap<InodeId, Instant>>>,
}

/// An inode that the kernel refers to until this is dropped. It then still refers to the directory.
pub struct Reference {
    pub filesystem: Arc<Filesystem>,
    pub id: InodeId,
    directory: Option<Inode>,
}

pub type Inode = Rc<Reference>;

impl Drop for Reference {
    fn drop(&mut self) {
        if self.directory.is_some() {
            self.filesystem.forget(self.id, 1);
        }
    }
}

/// An open file or directory.
pub struct File {
    pub inode: Inode,
    pub handle: Handle,
}

/// Serves one request, as the FUSE adapter does.
pub async fn request<T>(inode: &Inode, work: impl Future<Output = Result<T>>) -> Result<T> {
    let admission = inode.filesystem.admit()?;
    inode.filesystem.check_entitlement()?;
    admission.run(work).await
}

impl Mount {
    pub fn new(host: &Host, volume: &Volume, access: Access) -> Self {
        let top = Filesystem::new(volume, access, CALLER).unwrap();
        Self::of(Namespace::new(top, host.volumes.clone()))
    }

    pub fn of(namespace: Arc<Namespace>) -> Self {
        let attributes = Arc::new(Mutex::new(BTreeMap::new()));
        let invalidated = attributes.clone();
        namespace.on_invalidation(move |id| _ = invalidated.lock().remove(&id));
        Self { namespace, names: RefCell::default(), attributes }
    }

    fn refer(&self, id: InodeId, directory: Option<&Inode>) -> Inode {
        Rc::new(Reference { filesystem: self.namespace.of(id), id, directory: directory.cloned() })
    }

    /// Gets the attributes of `inode` unless they are cached, as checking a permission does.
    async fn check_permission(&self, inode: &Inode) -> Result {
        if self.attributes.lock().get(&inode.id).is_none_or(|until| *until <= Instant::now()) {
            let (_, lease) = request(inode, inode.filesystem.stat(CALLER, inode.id)).await?;
            self.attributes.lock().insert(inode.id, Instant::now() + lease);
        }
        Ok(())
    }

    async fn look_up(&self, directory: &Inode, name: &str) -> Result<Inode> {
        let key = (directory.id, name.to_owned());
        let _old = self.names.borrow_mut().remove(&key);
        let lookup = self.namespace.lookup(CALLER, directory.id, name.as_bytes());
        let named = request(directory, lookup).await?;
        let inode = self.refer(named.inode, Some(directory));
        self.attributes.lock().remove(&inode.id);
        self.names.borrow_mut().insert(key, (inode.clone(), Instant::now() + named.lease));
        Ok(inode)
    }

    pub async fn walk(&self, path: &str) -> Result<Inode> {
        let mut inode = self.refer(InodeId::ROOT, None);
        self.check_permission(&inode).await?;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let cached = self.names.borrow().get(&(inode.id, name.to_owned())).cloned();
            inode = match cached {
                Some((cached, until)) if until > Instant::now() => cached,
                _ => self.look_up(&inode, name).await?,
            };
            self.check_permission(&inode).await?;
        }
        Ok(inode)
    }

    /// The directory of `path`, its last name, and what has that name. The name is about to change, so it is not cached.
    async fn parent<'a>(&self, path: &'a str) -> Result<(Inode, &'a [u8], Option<Inode>)> {
        let (directory, name) = path.rsplit_once('/').unwrap();
        let directory = self.walk(directory).await?;
        let existing = match self.look_up(&directory, name).await {
            Err(Errno::NOENT) => None,
            found => Some(found?),
        };
        self.names.borrow_mut().remove(&(directory.id, name.to_owned()));
        Ok((directory, name.as_bytes(), existing))
    }

    /// Makes a system call that takes a path.
    pub async fn call<T>(&self, attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
        match attempt().await {
            Err(Errno::STALE) => {
                let past = Instant::now();
                self.names.borrow_mut().values_mut().for_each(|(_, until)| *until = past);
                attempt().await
            }
            outcome => outcome,
        }
    }

    pub async fn open(&self, path: &str, intent: Intent) -> Result<File> {
        self.call(async || {
            let inode = self.walk(path).await?;
            let handle = request(&inode, inode.filesystem.open(CALLER, inode.id, intent)).await?;
            Ok(File { inode, handle })
        })
        .await
    }

    pub async fn create(&self, path: &str, mode: u32) -> Result<File> {
        self.call(async || {
            let (at, name, None) = self.parent(path).await? else { return Err(Errno::EXIST) };
            let create = at.filesystem.create(CALLER, (at.id, name), mode, Intent::Write);
            let (named, handle) = request(&at, create).await?;
            Ok(File { inode: self.refer(named.inode, Some(&at)), handle })
        })
        .await
    }

    /// Opens for reading and writing, with `O_CREAT`.
    pub async fn open_or_create(&self, path: &str) -> Result<File> {
        match self.open(path, Intent::ReadWrite).await {
            Err(Errno::NOENT) => self.create(path, 0o644).await,
            opened => opened,
        }
    }

    /// Whether `stat` gives the same inode number for `path` as for `file`.
    pub async fn is_at(&self, file: &File, path: &str) -> Result<bool> {
        let number = async |inode: &Inode| {
            request(inode, inode.filesystem.stat(CALLER, inode.id))
                .await
                .map(|(stat, _)| stat.number)
        };
        match self.call(async || number(&self.walk(path).await?).await).await {
            Err(Errno::NOENT) => Ok(false),
            named => Ok(named? == number(&file.inode).await?),
        }
    }

    pub async fn create_unnamed(&self, at: &Inode) -> Result<File> {
        let (named, handle) =
            request(at, at.filesystem.create_unnamed(CALLER, at.id, 0o644, Intent::Write)).await?;
        Ok(File { inode: self.refer(named.inode, Some(at)), handle })
    }

    pub async fn make(&self, path: &str, new: New) -> Result<Inode> {
        self.call(async || {
            let (at, name, None) = self.parent(path).await? else { return Err(Errno::EXIST) };
            let named =
                request(&at, at.filesystem.make(CALLER, (at.id, name), new.clone())).await?;
            Ok(self.refer(named.inode, Some(&at)))
        })
        .await
    }

    pub async fn mkdir(&self, path: &str) -> Result {
        self.make(path, New::Empty(Kind::Directory, 0o755)).await.map(drop)
    }

    pub async fn link(&self, file: &Inode, path: &str) -> Result<Inode> {
        let (at, name, _) = self.parent(path).await?;
        let named = request(&at, at.filesystem.link(CALLER, file.id, (at.id, name))).await?;
        Ok(self.refer(named.inode, Some(&at)))
    }

    pub async fn remove(&self, path: &str) -> Result {
        self.call(async || {
            let (at, name, Some(_it)) = self.parent(path).await? else { return Err(Errno::NOENT) };
            request(&at, at.filesystem.remove(CALLER, (at.id, name), Removable::Either)).await
        })
        .await
    }

    pub async fn rename(&self, from: &str, to: &str, onto: Onto) -> Result {
        self.call(async || {
            let (from, old, Some(_it)) = self.parent(from).await? else { return Err(Errno::NOENT) };
            let (to, new, _replaced) = self.parent(to).await?;
            let filesystem = self.namespace.of_both(from.id, to.id)?;
            request(&from, filesystem.rename(CALLER, (from.id, old), (to.id, new), onto)).await
        })
        .await
    }

    /// The names in a directory, read with their attributes as `ls -l` does.
    pub async fn list(&self, path: &str) -> Result<Vec<String>> {
        let inode = self.call(async || self.walk(path).await).await?;
        let filesystem = &inode.filesystem;
        let handle = request(&inode, filesystem.open(CALLER, inode.id, Intent::Read)).await?;
        let _directory = File { inode: inode.clone(), handle };
        let (opened, mut names, mut offset) = ((inode.id, handle), Vec::new(), 0);
        loop {
            let page = request(&inode, filesystem.list(CALLER, opened, offset, 64)).await?;
            if page.is_empty() {
                return Ok(names);
            }
            for (listed, described) in page.iter().zip(filesystem.describe(opened, &page)) {
                let name = String::from_utf8(listed.name.clone()).unwrap();
                offset = listed.offset;
                if let Some(Named { inode: id, lease, .. }) = described {
                    let found = self.refer(id, Some(&inode));
                    let until = Instant::now() + lease;
                    self.attributes.lock().insert(id, until);
                    self.names.borrow_mut().insert((inode.id, name.clone()), (found, until));
                }
                if name != "." && name != ".." {
                    names.push(name);
                }
            }
        }
    }

    /// The bytes at `path`, if it exists.
    pub async fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        match self.open(path, Intent::Read).await {
            Err(Errno::NOENT) => Ok(None),
            opened => opened?.read().await.map(Some),
        }
    }

    /// Creates a file with `bytes`.
    pub async fn write_new(&self, path: &str, bytes: Vec<u8>) -> Result {
        let file = self.create(path, 0o644).await?;
        file.write(Position::At(0), bytes).await?;
        file.close().await
    }
}

impl File {
    /// All of its bytes.
    pub async fn read(&self) -> Result<Vec<u8>> {
        request(&self.inode, self.inode.filesystem.read(self.inode.id, 0, 1 << 30)).await
    }

    pub async fn write(&self, position: Position, bytes: Vec<u8>) -> Result {
        let Reference { filesystem, id, .. } = &*self.inode;
        request(&self.inode, filesystem.write(CALLER, *id, position, bytes.into())).await
    }

    pub async fn sync(&self) -> Result {
        request(&self.inode, self.inode.filesystem.sync(CALLER, self.inode.id)).await
    }

    /// Waits for at most `patience`, if it has any.
    pub async fn flock(&self, kind: LockKind, patience: Option<Duration>) -> Result {
        let (Reference { filesystem, id, .. }, handle) = (&*self.inode, self.handle);
        let lock =
            Lock { is_flock: true, owner: handle.0, handle, process: 1, kind, range: 0..=u64::MAX };
        let Some(limit) = patience.map(|it| Instant::now() + it) else {
            return request(&self.inode, filesystem.try_lock(CALLER, *id, &lock)).await;
        };
        request(&self.inode, filesystem.lock(CALLER, *id, &lock, &|| Instant::now() >= limit)).await
    }

    pub async fn close(self) -> Result {
        self.flush().await
    }

    /// Closes a duplicate of its descriptor.
    pub async fn flush(&self) -> Result {
        request(&self.inode, self.inode.filesystem.flush(CALLER, self.inode.id, self.handle)).await
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.inode.filesystem.release(self.inode.id, self.handle);
    }
}
