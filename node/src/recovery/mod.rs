//! Recovering after the disk has failed a write, or corrupted what was written.
//!
//! After a failed write, what a node has in memory may not be on its disk, and a later sync would not say so. So it starts again,
//! as after a crash. At that start it reads all of its replicas' metadata, and sets that aside if any is damaged. What can be read is
//! copied. A replica that has lost rows is filled from its peers, or rebuilt from the rest if it has none.

mod salvage;

use std::{
    fs::{self, File},
    path::Path,
    sync::Arc,
    time::Duration,
};

use pawl_runtime::{Host, blocking};
use pawl_storage::backend::{FjallMetadata, MetadataBackend, Trouble, write_file};
use rustix::fs::{Advice, fadvise};
use tracing::error;

use self::salvage::{finish_salvage, salvage_replicas, salvage_views};
use crate::{
    directory::Directory,
    error::{Error, Explain, Result, bail},
};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// While this file exists, a start verifies the replicas' metadata.
const SUSPECT: &str = "suspect";

/// What that file holds after a read has met damage, and after a write has failed. Each is a whole block, so that writing
/// it shows that the disk takes writes.
const AFTER_DAMAGE: [u8; 4096] = [1; 4096];
const AFTER_FAILURE: [u8; 4096] = [0; 4096];

/// Returns once the node should start again: its storage is in lasting trouble, and its disk takes writes.
pub async fn watch(host: &Arc<Host>, directory: &Directory) {
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        match host.health.trouble() {
            // A restart could not repair damaged views, and the views in memory are still right.
            None | Some((Trouble::Stalled, _) | (Trouble::Damaged(_), false)) => {}
            Some((trouble, _)) => {
                let directory = directory.clone();
                let cause = trouble.clone();
                if blocking(move || suspect(&directory, &cause)).await.is_ok() {
                    return error!("{trouble}; the node is starting again");
                }
            }
        }
    }
}

fn suspect(directory: &Directory, trouble: &Trouble) -> pawl_storage::Result<()> {
    let mark = if matches!(trouble, Trouble::Damaged(_)) { &AFTER_DAMAGE } else { &AFTER_FAILURE };
    write_file(&directory.path().join(SUSPECT), mark)
}

/// Opens the replicas' metadata, repairing it if need be, and the views.
pub fn open_metadata(directory: &Directory) -> Result<(FjallMetadata, FjallMetadata)> {
    let path = directory.replicas_path();
    let suspect = directory.path().join(SUSPECT);
    let is_suspect = suspect.exists();
    let met_damage = fs::read(&suspect).is_ok_and(|mark| mark == AFTER_DAMAGE);
    if is_suspect {
        evict_pages(&path);
        evict_pages(&directory.views_path());
        evict_pages(&directory.chunks_path());
    }
    let mut views = open_views(directory)?;
    let open = || {
        let replicas = FjallMetadata::open_with_ballast(&path)?;
        if is_suspect {
            replicas.snapshot().range(&[0], &[u8::MAX; 9]).try_for_each(|row| row.map(drop))?;
        }
        // All rows are sound, so the damage may be in a filter, which no scan reads.
        if met_damage {
            replicas.rewrite().map_err(explain_rewrite)?;
        }
        Ok(replicas)
    };
    finish_salvage(&path)?;
    let replicas = match open() {
        Err(pawl_storage::Error::Damaged(cause)) => {
            error!(
                "the replicas' metadata is damaged ({cause}); it is set aside, and what can be read is copied"
            );
            salvage_replicas(directory, &views)?;
            FjallMetadata::open_with_ballast(&path)
        }
        opened => opened,
    };
    let mut replicas = replicas.explain()?;
    replicas.share_disk(&mut views);
    if is_suspect {
        fs::remove_file(&suspect).map_err(Error::io("remove", &suspect))?;
    }
    Ok((replicas, views))
}

fn open_views(directory: &Directory) -> Result<FjallMetadata> {
    let path = directory.views_path();
    finish_salvage(&path)?;
    match FjallMetadata::open_with_ballast(&path) {
        Err(error @ pawl_storage::Error::Damaged(_)) if salvage_views(directory)? => {
            error!("{error}; it is set aside, and all of it could be copied");
            FjallMetadata::open_with_ballast(&path).explain()
        }
        Err(error @ pawl_storage::Error::Damaged(_)) => bail!(
            "{error}. No other node has what is in {path:?}. Move it aside to start without it: this node's entities then begin anew, \
             and its pending transactions and the writes in its outbox are lost"
        ),
        opened => opened.map_err(Error::failed),
    }
}

fn explain_rewrite(error: pawl_storage::Error) -> pawl_storage::Error {
    match error {
        pawl_storage::Error::Damaged(_) => error,
        other => pawl_storage::Error::Backend(format!(
            "the replicas' metadata has shown damage, and must be written anew, which takes room for a second copy: {other}"
        )),
    }
}

/// Drops the files under `path` from the page cache, which keeps the pages of a failed write as if they were on the
/// disk.
fn evict_pages(path: &Path) {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().for_each(|entry| evict_pages(&entry.path())),
        Err(_) => _ = File::open(path).map(|file| fadvise(file, 0, None, Advice::DontNeed)),
    }
}

#[cfg(test)]
mod tests {
    use pawl_storage::backend::Durability;

    use super::*;

    /// How fjall begins a block of a filter.
    const FILTER: &[u8] = b"LSM\x03\x02";

    #[test]
    fn a_damaged_filter_is_built_anew_at_the_next_start() {
        let root = tempfile::tempdir().unwrap();
        let directory = Directory::new(root.path());
        let (replicas, _) = open_metadata(&directory).unwrap();
        let rows = (0..20_000u32).map(|it| (it.to_be_bytes().to_vec(), Some("row".into())));
        replicas.commit(rows.collect(), Durability::Synced).unwrap();
        replicas.rewrite().unwrap();
        drop(replicas);
        // Opening deletes the tables that were replaced.
        open_metadata(&directory).unwrap();
        let tables = fs::read_dir(directory.replicas_path().join("keyspaces/1/tables")).unwrap();
        let largest = tables.flatten().max_by_key(|it| it.metadata().unwrap().len()).unwrap();
        let mut bytes = fs::read(largest.path()).unwrap();
        let filter = bytes.windows(FILTER.len()).position(|it| it == FILTER).unwrap();
        bytes[filter + 100] ^= 1;
        fs::write(largest.path(), bytes).unwrap();

        let key = 7u32.to_be_bytes();
        let (replicas, _) = open_metadata(&directory).unwrap();
        assert!(replicas.snapshot().get(&key).is_err());
        suspect(&directory, &replicas.trouble().unwrap()).unwrap();
        drop(replicas);

        let (replicas, _) = open_metadata(&directory).unwrap();
        assert_eq!(replicas.snapshot().get(&key).unwrap().unwrap(), "row");
        assert!(!directory.quarantine_path().exists());
    }
}
