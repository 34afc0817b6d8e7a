//! Files and directories that survive a power cut.

use std::{
    fs::{DirBuilder, File},
    io,
    io::Write,
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use rustix::io::Errno;
use tempfile::NamedTempFile;

use crate::{Error, Result};

/// Creates `path` and its missing parents durably, with mode 0700.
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

/// Makes the names in a directory durable.
pub fn sync_directory(path: &Path) -> Result<()> {
    File::open(path).and_then(|directory| directory.sync_all()).map_err(Error::io(path))
}

pub(super) fn is_bad_sector(cause: &io::Error) -> bool {
    Errno::from_io_error(cause) == Some(Errno::IO)
}
