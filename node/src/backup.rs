//! Backups. One is laid out as a node's directory, but has its identity under another name, so that it cannot be started.

use std::{fs, io, path::PathBuf};

use pawl_actors::runtime::{Host, blocking};
use pawl_storage::{
    backend::{create_directory, sync_directory, write_file},
    body::Chunks,
    codec::CodecError,
    replica::note_restore,
};

use crate::{
    config::MetadataKind,
    directory::Directory,
    error::{Error, Explain, Result},
    migration::{Rows, Stored, decode_backup, encode_backup},
};

/// It has the identity and the inventory, and is written last.
fn identity_path(backup: &Directory) -> PathBuf {
    backup.path().join("backup")
}

/// Backs up the running node of `source` into `target`, which is new or empty.
pub async fn create(
    host: &Host,
    (source, target): (&Directory, Directory),
    progress: &(dyn Fn(u64) + Sync),
) -> Result {
    let (source, backup) = (source.clone(), target.clone());
    let begin = move || {
        create_directory(backup.path()).explain()?;
        if fs::read_dir(backup.path()).map_err(Error::io("list", backup.path()))?.next().is_some() {
            return Err(Error::failed(format_args!(
                "{:?} is not empty; give each backup a new directory",
                backup.path()
            )));
        }
        Ok((backup.lock()?, backup.open_backup()?))
    };
    let (_lock, backends) = blocking(begin).await?;
    let inventory = host.back_up(backends, progress).await.explain()?;
    let has_gaps = inventory.has_gaps;
    blocking(move || {
        copy_settings(&source, &target)?;
        write_file(&identity_path(&target), &encode_backup(source.identity()?, inventory)).explain()
    })
    .await?;
    let incomplete = || {
        Error::failed("the backup is made, but lacks what is damaged; `pawl check` names the files")
    };
    (!has_gaps).then_some(()).ok_or_else(incomplete)
}

/// Makes `target` the directory of the node that `backup` is of. Its own views and settings stay, if it has any.
pub fn restore(backup: &Directory, target: &Directory, progress: impl Fn(u64)) -> Result {
    let not_a_backup =
        || Error::failed(format_args!("{:?} is not a backup, or not a whole one", backup.path()));
    let (Stored { identity, rows }, inventory) = match fs::read(identity_path(backup))
        .map(|bytes| decode_backup(&bytes))
    {
        Ok(Ok(whole)) => whole,
        Ok(Err(cause @ CodecError::Format(_))) => {
            return Err(Error::failed(format_args!("cannot read {:?}: {cause}", backup.path())));
        }
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            return Err(Error::io("read", backup.path())(cause));
        }
        _ => return Err(not_a_backup()),
    };
    create_directory(target.path()).explain()?;
    let (_locks, restoring) = ((backup.lock()?, target.lock()?), target.restoring_path());
    if target.is_node() && target.identity()?.id != identity.id {
        return Err(Error::failed(format_args!(
            "{:?} is another node's directory; restore into a new one",
            target.path()
        )));
    }
    // The file says whether the views are to be restored too, so that a restore which was cut short can be run again.
    let with_views = match fs::read(&restoring) {
        Ok(earlier) => {
            let parts = [target.replicas_path()]
                .into_iter()
                .chain((earlier == [1]).then(|| target.views_path()));
            parts.filter(|path| path.exists()).try_for_each(|path| {
                fs::remove_dir_all(&path).map_err(Error::io("remove", &path))
            })?;
            !target.views_path().exists()
        }
        Err(_) if target.replicas_path().exists() => {
            let path = target.replicas_path();
            return Err(Error::failed(format_args!(
                "{path:?} may have writes that are nowhere else; move it aside first"
            )));
        }
        Err(_) => {
            // The metadata that was moved aside needs these chunks, which would be swept.
            if !target.volumes()?.is_empty() {
                create_directory(&target.quarantine_path()).explain()?;
            }
            !target.views_path().exists()
        }
    };
    write_file(&restoring, &[with_views.into()]).explain()?;
    copy_settings(backup, target)?;
    let storage = target.config()?.storage;
    if storage.metadata == MetadataKind::Memory {
        return Err(Error::failed(format_args!(
            "{:?} keeps nothing on disk; change its `metadata`",
            target.config_path()
        )));
    }
    let (from, to) = (backup.open_backup()?, target.open_backends(&storage, identity.id)?);
    let metadata = from.copy_metadata(&to, &inventory.volumes, with_views).explain()?;
    if metadata != [inventory.metadata[0], if with_views { inventory.metadata[1] } else { 0 }] {
        return Err(not_a_backup());
    }
    progress(metadata.iter().sum());
    let mut lost = inventory.chunks;
    for volume in inventory.volumes {
        note_restore(volume, &*to.replicas).explain()?;
        let (chunks, backend) =
            (Chunks::new((from.chunks)(volume).explain()?), (to.chunks)(volume).explain()?);
        for first_byte in 0..=u8::MAX {
            let bytes = chunks.copy_to(&*backend, first_byte).explain()?.0;
            lost = lost.saturating_sub(bytes);
            progress(bytes);
        }
        backend.sync().explain()?;
    }
    // The directory's own identity may have a newer certificate, and its own views may be an earlier release's.
    let own = target.is_node().then(|| target.stored_identity()).transpose()?;
    let stored = match own {
        Some(own) if rows == Rows::Current => own,
        Some(own) => Stored { rows, ..own },
        None => Stored { identity, rows },
    };
    stored.save(target).explain()?;
    fs::remove_file(&restoring).map_err(Error::io("remove", &restoring))?;
    sync_directory(target.path()).explain()?;
    let incomplete = || {
        Error::failed(format_args!(
            "the node is restored, but {lost} bytes of the backup's chunks are missing or damaged; start it, and run `pawl check`"
        ))
    };
    (lost == 0).then_some(()).ok_or_else(incomplete)
}

fn copy_settings(from: &Directory, to: &Directory) -> Result {
    for path in [Directory::config_path, Directory::mounts_path]
        .into_iter()
        .filter(|path| path(from).exists() && !path(to).exists())
    {
        write_file(&path(to), &fs::read(path(from)).map_err(Error::io("read", &path(from)))?)
            .explain()?;
    }
    Ok(())
}
