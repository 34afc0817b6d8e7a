//! Going on after the disk has failed a write, or changed what was written.
//!
//! After a failed write, what a node has in memory may not be on its disk, and a later sync would not say so. So it starts again,
//! as after a crash. At that start it reads all of its replicas' metadata, and sets that aside if any is damaged. What is sound is
//! copied, and the other replicas are filled from their peers.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use pawl_actors::{
    protocol::outbox::Outbox,
    runtime::{Host, blocking},
};
use pawl_storage::{
    backend::{
        Durability, FjallMetadata, MetadataBackend, Trouble, create_directory, sync_directory,
        write_file,
    },
    model::VolumeId,
    replica::salvage,
};
use rustix::fs::{Advice, fadvise};
use tracing::error;

use crate::{
    directory::Directory,
    error::{Error, Explain, Result},
};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// While this file exists, the replicas' metadata is not taken on trust.
const SUSPECT: &str = "suspect";

/// Returns once the node should start again: its storage is in lasting trouble, and its disk takes writes.
pub async fn watch(host: &Arc<Host>, directory: &Directory) {
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        match host.trouble() {
            // Nothing could repair the views, and those that are in memory are still right.
            None | Some((Trouble::Stalled, _) | (Trouble::Damaged(_), false)) => {}
            Some((trouble, _)) => {
                let path = directory.path().join(SUSPECT);
                if blocking(move || write_file(&path, &[0; 4096])).await.is_ok() {
                    return error!("{trouble}; the node is starting again");
                }
            }
        }
    }
}

/// Opens the replicas' metadata, repairing it if need be, and the views.
pub fn open_metadata(directory: &Directory) -> Result<(FjallMetadata, FjallMetadata)> {
    let (path, suspect) = (directory.replicas_path(), directory.path().join(SUSPECT));
    let is_suspect = suspect.exists();
    if is_suspect {
        [directory.replicas_path(), directory.views_path(), directory.chunks_path()]
            .iter()
            .for_each(|path| forget_pages(path));
    }
    let views = FjallMetadata::open_with_ballast(&directory.views_path()).map_err(|error| match error {
        pawl_storage::Error::Damaged(_) => Error::failed(format_args!(
            "{error}. No other node has what is in {:?}. Move it aside to start without it: this node's entities then begin anew, \
             and its pending transactions and the writes in its outbox are lost",
            directory.views_path()
        )),
        other => Error::failed(other),
    })?;
    let open = || {
        let replicas = FjallMetadata::open_with_ballast(&path)?;
        replicas
            .snapshot()
            .range(&[0], &[u8::MAX; 9])
            .take_while(|_| is_suspect)
            .try_for_each(|row| row.map(drop))?;
        Ok(replicas)
    };
    finish_salvage(directory)?;
    let replicas = match open() {
        Err(pawl_storage::Error::Damaged(cause)) => {
            error!(
                "the replicas' metadata is damaged ({cause}); it is set aside, and what cannot be read comes from other nodes"
            );
            salvage_replicas(directory, &views)?;
            open()
        }
        opened => opened,
    };
    let replicas = replicas.explain()?;
    is_suspect
        .then(|| fs::remove_file(&suspect))
        .transpose()
        .map_err(Error::io("remove", &suspect))?;
    Ok((replicas, views))
}

/// The kernel keeps the pages of a failed write, as if they were on the disk.
fn forget_pages(path: &Path) {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().for_each(|entry| forget_pages(&entry.path())),
        Err(_) => _ = File::open(path).map(|file| fadvise(file, 0, None, Advice::DontNeed)),
    }
}

fn salvaged_path(directory: &Directory) -> PathBuf {
    directory.replicas_path().with_extension("salvaged")
}

fn salvage_replicas(directory: &Directory, views: &FjallMetadata) -> Result {
    let (path, salvaged, quarantine) =
        (directory.replicas_path(), salvaged_path(directory), directory.quarantine_path());
    create_directory(&quarantine).explain()?;
    fs::remove_dir_all(&salvaged).ok();
    let remains = match FjallMetadata::open_remains(&path) {
        Err(pawl_storage::Error::Damaged(_)) => None,
        opened => Some(opened.explain()?),
    };
    let fresh = FjallMetadata::open(&salvaged).explain()?;
    for volume in directory.volumes()?.into_iter().chain([VolumeId::SYSTEM]) {
        let log = salvage(volume, remains.as_ref().map(|it| it as _), &fresh).explain()?;
        if volume != VolumeId::SYSTEM {
            views.commit(Outbox::adopt(volume, log), Durability::Synced).explain()?;
        }
    }
    drop((remains, fresh));
    let aside = (1..)
        .map(|number| quarantine.join(number.to_string()))
        .find(|path| !path.exists())
        .unwrap_or_default();
    fs::rename(&path, aside).map_err(Error::io("set aside", &path))?;
    sync_directory(&quarantine).explain()?;
    finish_salvage(directory)
}

fn finish_salvage(directory: &Directory) -> Result {
    let (path, salvaged) = (directory.replicas_path(), salvaged_path(directory));
    if !path.exists() && salvaged.exists() {
        fs::rename(&salvaged, &path).map_err(Error::io("rename", &salvaged))?;
        sync_directory(directory.path()).explain()?;
    }
    Ok(())
}
