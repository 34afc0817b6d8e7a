//! `pawl get`. A file appears under its name only when it is whole.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, Write},
    os::unix::{ffi::OsStrExt, fs::symlink},
    path::{Path as LocalPath, PathBuf},
};

use indicatif::ProgressBar;
use pawl_storage::model::{Content, Item, Kind, Path};

use super::{
    arguments::Get,
    copy_attributes::{begin_directory, finish_directory, finish_file},
    output::progress,
    remote::Remote,
    sparse::SparseFile,
    workers::{self, Queue},
};
use crate::{
    control::Link,
    description::{kind_of, link_target},
    error::{Error, Explain, Result, bail},
};

/// Something in the volume, and where its copy goes.
struct Found {
    path: Path,
    item: Item,
    destination: PathBuf,
}

pub fn run(link: Link, Get { source, mut destination, recursive, terms }: Get) -> Result {
    let mut remote = Remote::new(link, source.volume.clone(), terms);
    let path = source.path.clone();
    if destination.as_os_str() == "-" {
        let mut stdout = io::stdout().lock();
        stream(&mut remote, &path, |bytes| stdout.write_all(bytes).map_err(Error::output))?;
        return stdout.flush().map_err(Error::output);
    }

    let item = remote.stat(&path)?;
    if item.kind() == Kind::Directory {
        if !recursive {
            bail!("{source} is a directory; copy it with -r");
        }
        if let Some(parent) = destination.parent() {
            fs::create_dir_all(parent).map_err(Error::io("create", parent))?;
        }
        // The user may have named a link to a directory.
        let destination = destination.canonicalize().unwrap_or(destination);
        return copy_tree(&mut remote, Found { path, item, destination });
    }

    if destination.is_dir() {
        destination.push(OsStr::from_bytes(item.name.as_bytes()));
    } else if fs::metadata(&destination).is_ok_and(|special| !special.is_file()) {
        let unwritable = Error::io("write", &destination);
        let mut device = File::options().write(true).open(&destination).map_err(&unwritable)?;
        return stream(&mut remote, &path, |bytes| device.write_all(bytes).map_err(&unwritable));
    } else if let (Kind::File, Ok(real)) = (item.kind(), destination.canonicalize()) {
        // The user has named a link, and means the file behind it.
        destination = real;
    }
    let progress = progress(Some(item.size()));
    copy(&mut remote, Found { path, item, destination }, &progress)
}

fn stream(remote: &mut Remote, path: &Path, mut write: impl FnMut(&[u8]) -> Result) -> Result {
    let item = remote.download(path, |bytes| write(&bytes))?;
    match link_target(&item) {
        Some(target) => bail!("{path} is a symbolic link to {target:?}"),
        None => require_file(path, &item),
    }
}

fn require_file(path: &Path, item: &Item) -> Result {
    if item.kind() != Kind::File {
        bail!("{path} is a {}; copy it through a mount", kind_of(item).1);
    }
    Ok(())
}

fn copy_tree(remote: &mut Remote, top: Found) -> Result {
    let progress = progress(None);
    let mut entered = Vec::new();
    let walk = |remote: &mut Remote, queue: &Queue<'_, Found>| {
        let mut directories = vec![top];
        while let Some(parent) = directories.pop() {
            let listed = enter(remote, queue, &parent, &mut directories);
            entered.extend(queue.tolerate(listed)?.map(|mode| (parent, mode)));
        }
        Ok(())
    };
    let copied =
        workers::run(remote, &progress, walk, |remote, found| copy(remote, found, &progress));
    // Last and from the inside out, because filling a directory needs its permission and changes
    // its time.
    let finish = |(Found { item, destination, .. }, mode): &(Found, u32)| {
        finish_directory(destination, item, *mode).map_err(Error::io("finish", destination))
    };
    copied.and(entered.iter().rev().try_for_each(finish))
}

/// Creates the copy of the directory `parent`, queues its files, and adds its subdirectories to `directories`. Returns
/// the mode that the copy must get once it is filled.
fn enter(
    remote: &mut Remote,
    queue: &Queue<'_, Found>,
    parent: &Found,
    directories: &mut Vec<Found>,
) -> Result<u32> {
    let begun = begin_directory(&parent.destination, &parent.item);
    let mode = begun.map_err(Error::io("create", &parent.destination))?;
    remote.list(&parent.path, |item| {
        let path = parent.path.join(&item.name).explain()?;
        let destination = parent.destination.join(OsStr::from_bytes(item.name.as_bytes()));
        let found = Found { path, item, destination };
        if !found.item.is_directory() {
            return queue.push(found);
        }
        directories.push(found);
        Ok(())
    })?;
    Ok(mode)
}

fn copy(remote: &mut Remote, found: Found, progress: &ProgressBar) -> Result {
    let Found { path, item, destination } = found;
    let unwritable = Error::io("write", &destination);
    let parent = destination.parent().unwrap_or(LocalPath::new("."));
    let mut temporary = tempfile::Builder::new();
    temporary.prefix(".pawl-");

    let (temporary, item) = if let Some(target) = link_target(&item) {
        let link = temporary.make_in(parent, |link| symlink(target, link)).map_err(&unwritable)?;
        (link.into_temp_path(), item)
    } else {
        require_file(&path, &item)?;
        let (file, temporary) = temporary.tempfile_in(parent).map_err(&unwritable)?.into_parts();
        let mut file = SparseFile::new(file);
        let mut write = |bytes: &[u8]| {
            progress.inc(bytes.len() as u64);
            file.append(bytes).map_err(&unwritable)
        };
        let item = match &item.content {
            Some(Content::Inline(bytes)) => write(bytes).map(|()| item)?,
            _ => remote.download(&path, |bytes| write(&bytes))?,
        };
        if item.kind() != Kind::File {
            bail!("{path} was replaced while it was being copied");
        }
        file.finish().map_err(&unwritable)?;
        (temporary, item)
    };
    finish_file(&temporary, &destination, &item).map_err(&unwritable)?;
    temporary.persist(&destination).map_err(|failed| unwritable(failed.error))
}
