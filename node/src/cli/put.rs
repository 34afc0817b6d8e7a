//! `pawl put`.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path as LocalPath, PathBuf},
};

use indicatif::ProgressBar;
use pawl_storage::model::{CopyAttributes, Kind, Name, Path, Timestamp};

use super::{
    arguments::Put,
    copy_attributes::umask,
    output::progress,
    remote::Remote,
    workers::{self, Queue},
};
use crate::{
    control::{FileRequest, Link},
    error::{Error, Explain, Result, bail, failed},
};

/// Something that a walk has found.
struct Found {
    source: PathBuf,
    path: Path,
    metadata: Metadata,
}

pub fn run(link: Link, Put { source, destination, recursive, terms }: Put) -> Result {
    let mut remote = Remote::new(link, destination.volume.clone(), terms);
    let is_stdin = source.as_os_str() == "-";
    let metadata = match is_stdin {
        true => None,
        false => Some(fs::metadata(&source).map_err(Error::io("read", &source))?),
    };
    if let Some(metadata) = metadata.clone().filter(Metadata::is_dir) {
        if !recursive {
            bail!("{source:?} is a directory; copy it with -r");
        }
        return copy_tree(&mut remote, Found { source, path: destination.path, metadata });
    }

    // This also finds most reasons to fail before a long upload, not after it.
    let mut path = destination.path.clone();
    if remote.is_directory(&path)? || destination.slash {
        let name = if is_stdin { None } else { source.file_name() };
        let Some(name) = name else { bail!("{destination} is a directory; add a file name") };
        path = inside(&path, name.as_bytes())?;
    }
    // A pipe's own mode and time say nothing about what comes out of it.
    let file = metadata.filter(Metadata::is_file);
    let piped = CopyAttributes::without_original(Kind::File, umask());
    let request = FileRequest::Put(Kind::File, file.as_ref().map_or(piped, attributes));
    let progress = progress(file.map(|file| file.len()));
    remote.upload(&path, request, &source, open(&source)?, &progress)
}

/// Opens a local file, or standard input for `-`.
pub fn open(source: &LocalPath) -> Result<Box<dyn io::Read>> {
    if source.as_os_str() == "-" {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(source).map_err(Error::io("read", source))?))
}

fn copy_tree(remote: &mut Remote, top: Found) -> Result {
    remote.call(&top.path, FileRequest::MkdirAll(attributes(&top.metadata)))?;
    let progress = progress(None);
    let mut entered = Vec::new();
    let walk = |remote: &mut _, queue: &Queue<'_, _>| walk(remote, queue, top, &mut entered);
    workers::run(remote, &progress, walk, |remote, found| copy(remote, found, &progress))?;
    // Filling a directory has changed its time.
    entered.into_iter().try_for_each(|(path, attributes)| {
        remote.call(&path, FileRequest::MkdirAll(attributes)).map(drop)
    })
}

fn walk(
    remote: &mut Remote,
    queue: &Queue<'_, Found>,
    top: Found,
    entered: &mut Vec<(Path, CopyAttributes)>,
) -> Result {
    let mut directories = vec![top];
    while let Some(Found { source: directory, path: parent, metadata }) = directories.pop() {
        entered.push((parent.clone(), attributes(&metadata)));
        let unreadable = Error::io("read", &directory);
        let Some(entries) = queue.tolerate(fs::read_dir(&directory).map_err(&unreadable))? else {
            continue;
        };
        for entry in entries {
            let found = entry.map_err(&unreadable).and_then(|entry| {
                let source = entry.path();
                let path = inside(&parent, entry.file_name().as_bytes())?;
                let metadata = entry.metadata().map_err(Error::io("read", &source))?;
                if metadata.is_dir() {
                    remote.call(&path, FileRequest::MkdirAll(attributes(&metadata)))?;
                }
                Ok(Found { source, path, metadata })
            });
            match queue.tolerate(found)? {
                Some(found) if found.metadata.is_dir() => directories.push(found),
                Some(found) => queue.push(found)?,
                None => {}
            }
        }
    }
    Ok(())
}

fn copy(remote: &mut Remote, found: Found, progress: &ProgressBar) -> Result {
    let Found { source, path, metadata } = found;
    let put = |kind| FileRequest::Put(kind, attributes(&metadata));
    if metadata.is_symlink() {
        let target = fs::read_link(&source).map_err(Error::io("read", &source))?;
        remote.upload(&path, put(Kind::Symlink), &source, target.as_os_str().as_bytes(), progress)
    } else if metadata.is_file() {
        remote.upload(&path, put(Kind::File), &source, open(&source)?, progress)
    } else {
        Err(failed!("{source:?} is not a file, a directory or a link"))
    }
}

fn inside(directory: &Path, name: &[u8]) -> Result<Path> {
    Name::new(name).and_then(|name| directory.join(&name)).explain()
}

fn attributes(metadata: &Metadata) -> CopyAttributes {
    let modified = Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 };
    let group = Some(metadata.gid());
    CopyAttributes { mode: metadata.mode(), group, umask: umask(), modified: Some(modified) }
}
