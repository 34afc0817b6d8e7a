//! Backups. A backup is laid out like a node's directory, but has its identity under another name, so that it cannot
//! be started.

use std::{fs, io, path::PathBuf};

use pawl_runtime::{Host, blocking, mark_restored};
use pawl_storage::{
    backend::{create_directory, sync_directory, write_file},
    body::Chunks,
    codec::CodecError,
    replica::note_restore,
};

use crate::{
    config::MetadataKind,
    directory::Directory,
    error::{Error, Explain, Result, bail, failed},
    formats::{Rows, StoredIdentity, decode_backup, encode_backup},
};

/// The file with the identity and the inventory. It is written last, and so marks a complete backup.
fn identity_path(backup: &Directory) -> PathBuf {
    backup.path().join("backup")
}

/// Backs up the running node of `source` into `target`, which is new or empty.
pub async fn create(
    host: &Host,
    source: &Directory,
    target: Directory,
    progress: &(dyn Fn(u64) + Sync),
) -> Result {
    let source = source.clone();
    let backup = target.clone();
    let begin = move || {
        let path = backup.path();
        create_directory(path).explain()?;
        if fs::read_dir(path).map_err(Error::io("list", path))?.next().is_some() {
            bail!("{path:?} is not empty; give each backup a new directory");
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
    if has_gaps {
        bail!("the backup is made, but lacks what is damaged; `pawl check` names the files");
    }
    Ok(())
}

/// Restores `backup` into `target`, which keeps its own views and settings if it has any.
pub fn restore(backup: &Directory, target: &Directory, progress: impl Fn(u64)) -> Result {
    let not_a_backup = || failed!("{:?} is not a backup, or not a whole one", backup.path());
    let read = fs::read(identity_path(backup)).map(|bytes| decode_backup(&bytes));
    let (StoredIdentity { identity, rows }, inventory) = match read {
        Ok(Ok(whole)) => whole,
        Ok(Err(cause @ CodecError::Format(_))) => bail!("cannot read {:?}: {cause}", backup.path()),
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            return Err(Error::io("read", backup.path())(cause));
        }
        _ => return Err(not_a_backup()),
    };
    create_directory(target.path()).explain()?;
    let _locks = (backup.lock()?, target.lock()?);
    let restoring = target.restoring_path();
    if target.is_node() && target.identity()?.id != identity.id {
        bail!("{:?} is another node's directory; restore into a new one", target.path());
    }
    // The file says whether the views are to be restored too, so that a restore which was cut short can be run again.
    match fs::read(&restoring) {
        Ok(earlier) => {
            let remove = |path: PathBuf| match path.exists() {
                true => fs::remove_dir_all(&path).map_err(Error::io("remove", &path)),
                false => Ok(()),
            };
            remove(target.replicas_path())?;
            if earlier == [1] {
                remove(target.views_path())?;
            }
        }
        Err(_) if target.replicas_path().exists() => {
            let path = target.replicas_path();
            bail!("{path:?} may have writes that are nowhere else; move it aside first");
        }
        Err(_) if target.volumes()?.is_empty() => {}
        // The metadata that was moved aside needs its chunks, which would otherwise be swept.
        Err(_) => create_directory(&target.quarantine_path()).explain()?,
    }
    let with_views = !target.views_path().exists();
    write_file(&restoring, &[with_views.into()]).explain()?;
    copy_settings(backup, target)?;
    let storage = target.config()?.storage;
    if storage.metadata == MetadataKind::Memory {
        bail!("{:?} keeps nothing on disk; change its `metadata`", target.config_path());
    }
    let from = backup.open_backup()?;
    let (to, _) = target.open_storage(&storage, identity.id)?;
    let metadata = from.copy_metadata(&to, &inventory.volumes, with_views).explain()?;
    if metadata != [inventory.metadata[0], if with_views { inventory.metadata[1] } else { 0 }] {
        return Err(not_a_backup());
    }
    mark_restored(&*to.views, &inventory.volumes).explain()?;
    progress(metadata.iter().sum());
    let mut lost = inventory.chunks;
    for volume in inventory.volumes {
        note_restore(volume, &*to.replicas).explain()?;
        let chunks = Chunks::new((from.chunks)(volume).explain()?);
        let backend = (to.chunks)(volume).explain()?;
        for first_byte in 0..=u8::MAX {
            let bytes = chunks.copy_to(&*backend, first_byte).explain()?.0;
            lost = lost.saturating_sub(bytes);
            progress(bytes);
        }
        backend.sync().explain()?;
    }
    // The directory's own identity may have a newer certificate, and its own views may be an earlier release's.
    let mut stored = StoredIdentity { identity, rows };
    if target.is_node() {
        let own = target.stored_identity()?;
        stored = if rows == Rows::Current { own } else { StoredIdentity { rows, ..own } };
    }
    stored.save(&target.identity_path()).explain()?;
    fs::remove_file(&restoring).map_err(Error::io("remove", &restoring))?;
    sync_directory(target.path()).explain()?;
    if lost > 0 {
        bail!(
            "the node is restored, but {lost} bytes of the backup's chunks are missing or damaged; start it, and run `pawl check`"
        );
    }
    Ok(())
}

fn copy_settings(from: &Directory, to: &Directory) -> Result {
    for path in [Directory::config_path, Directory::mounts_path, Directory::mount_points_path] {
        if path(from).exists() && !path(to).exists() {
            let bytes = fs::read(path(from)).map_err(Error::io("read", &path(from)))?;
            write_file(&path(to), &bytes).explain()?;
        }
    }
    Ok(())
}
