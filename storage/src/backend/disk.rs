//! Chunks as files: `ROOT/ab/abcdef…`, written in `ROOT/incoming` and renamed into place.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::{ChunkBackend, Room};
use crate::{Error, Result, model::ChunkHash};

/// Chunks leave this much of a disk free, or an eighth of a small one. The metadata beside them
/// cannot be written again until a restart once a write of it has failed, not even to delete.
const RESERVE: u64 = 128 << 20;

/// Chunks on a local disk.
pub struct DiskChunks {
    root: PathBuf,
    /// Directories with names that a power cut could still undo. A rename happens under this
    /// lock, so whoever has seen a chunk will find its directory here, or already synced.
    unsynced: Mutex<BTreeSet<PathBuf>>,
    /// Held for a whole sync, so that a second one cannot return before the first is done.
    syncing: Mutex<()>,
}

impl DiskChunks {
    /// Opens the chunks under `root`, creating it if need be.
    pub fn open(root: &Path) -> Result<Self> {
        let incoming = root.join("incoming");
        absent_is_none(fs::remove_dir_all(&incoming)).map_err(Error::io(&incoming))?;
        create_directory(&incoming)?;
        // An earlier process may have died between a rename and its sync.
        let mut unsynced = BTreeSet::from([root.to_owned()]);
        for entry in fs::read_dir(root).map_err(Error::io(root))? {
            unsynced.insert(entry.map_err(Error::io(root))?.path());
        }
        Ok(Self { root: root.to_owned(), unsynced: Mutex::new(unsynced), syncing: Mutex::new(()) })
    }

    fn directory(&self, first_byte: u8) -> PathBuf {
        self.root.join(format!("{first_byte:02x}"))
    }

    fn path(&self, hash: ChunkHash) -> PathBuf {
        self.directory(hash.0[0]).join(hash.to_string())
    }

    /// Reads `ENOENT` as absence, unless the whole store has gone from under us.
    fn found<T>(&self, path: &Path, result: io::Result<T>) -> Result<Option<T>> {
        let found = absent_is_none(result).map_err(Error::io(path))?;
        if found.is_none() {
            fs::metadata(&self.root).map_err(Error::io(&self.root))?;
        }
        Ok(found)
    }
}

impl ChunkBackend for DiskChunks {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        if self.room()?.available < bytes.len() as u64 {
            return Err(Error::Full);
        }
        let (directory, path) = (self.directory(hash.0[0]), self.path(hash));
        let file = synced_temporary(&self.root.join("incoming"), bytes)?;
        let mut unsynced = self.unsynced.lock();
        if !directory.is_dir() {
            fs::create_dir(&directory).map_err(Error::io(&directory))?;
            unsynced.insert(self.root.clone());
        }
        file.persist(&path).map_err(|failed| Error::io(&path)(failed.error))?;
        unsynced.insert(directory);
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        let _syncing = self.syncing.lock();
        let mut directories = std::mem::take(&mut *self.unsynced.lock());
        let result = directories.iter().try_for_each(|directory| sync_directory(directory));
        if result.is_err() {
            self.unsynced.lock().append(&mut directories);
        }
        result
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        let path = self.path(hash);
        Ok(self.found(&path, fs::read(&path))?.map(Bytes::from))
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        let path = self.path(hash);
        self.found(&path, fs::remove_file(&path)).map(drop)
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        let directory = self.directory(first_byte);
        let mut hashes = Vec::new();
        for entry in self.found(&directory, fs::read_dir(&directory))?.into_iter().flatten() {
            let name = entry.map_err(Error::io(&directory))?.file_name();
            if let Ok(hash) = blake3::Hash::from_hex(name.as_encoded_bytes()) {
                hashes.push(ChunkHash(hash.into()));
            }
        }
        Ok(hashes)
    }

    fn room(&self) -> Result<Room> {
        let disk = rustix::fs::statvfs(&self.root).map_err(|e| Error::io(&self.root)(e.into()))?;
        let [total, free] = [disk.f_blocks, disk.f_bavail].map(|n| n.saturating_mul(disk.f_frsize));
        Ok(Room { total, available: free.saturating_sub(RESERVE.min(total / 8)) })
    }

    fn scratch(&self) -> Result<File> {
        tempfile::tempfile_in(self.root.join("incoming")).map_err(Error::Scratch)
    }
}

/// Creates `path` and its missing parents durably, for their owner alone.
pub fn create_directory(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_directory(parent(path))?;
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(Error::io(path))?;
    sync_directory(parent(path))
}

/// Replaces the file at `path` atomically and durably. Only its owner can read it.
pub fn write_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let file = synced_temporary(parent(path), bytes)?;
    file.persist(path).map_err(|failed| Error::io(path)(failed.error))?;
    sync_directory(parent(path))
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn synced_temporary(directory: &Path, bytes: &[u8]) -> Result<NamedTempFile> {
    let write = || {
        let mut file = NamedTempFile::new_in(directory)?;
        file.as_file_mut().write_all(bytes)?;
        file.as_file().sync_data()?;
        Ok(file)
    };
    write().map_err(Error::io(directory))
}

fn sync_directory(path: &Path) -> Result<()> {
    File::open(path).and_then(|directory| directory.sync_all()).map_err(Error::io(path))
}

fn absent_is_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
