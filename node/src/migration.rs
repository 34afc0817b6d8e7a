//! Bringing a node's directory from the formats of an earlier release to this one's.
//!
//! It happens once, at the start:
//!
//! 1. The room and the bucket are checked. A directory that cannot be migrated is left as it is, for the old program.
//! 2. `identity` is rewritten in the new format, so the old program leaves the directory alone from now on.
//! 3. The stores are rewritten. Each step can be cut short and run again.
//! 4. `identity` is marked as done.
//!
//! A backup is not rewritten. Restoring an old one leaves the directory at step 3.

use std::fs;

use pawl_runtime::Backends;
use pawl_storage::{backend::Bucket, model::VolumeId, replica};
use tracing::info;

use crate::{
    config::Storage,
    directory::Directory,
    error::{Error, Explain, Result, bail},
    formats::{IDENTITY, Rows, StoredIdentity},
};

/// The free space that a migration needs: for the stores' journals, and the rows that it rewrites.
const ROOM: u64 = 16 << 20;

/// Opens the stores of `directory`, which is locked, and migrates them if an earlier release has written them.
pub fn open_migrated(directory: &Directory, storage: &Storage) -> Result<Backends> {
    let stored = directory.stored_identity()?;
    let node = stored.identity.id;
    let open = || directory.open_storage(storage, node).map(|(backends, _)| backends);
    if stored.rows == Rows::Current {
        return open();
    }
    let path = directory.identity_path();
    if !IDENTITY.has_written(&fs::read(&path).map_err(Error::io("read", &path))?) {
        require_room(directory)?;
        if let Some(s3) = &storage.s3 {
            Bucket::require_access(s3.settings(node).map_err(Error::failed)?).explain()?;
        }
        stored.save(&path).explain()?;
    }
    let backends = open()?;
    for volume in directory.volumes()?.into_iter().chain([VolumeId::SYSTEM]) {
        replica::migration::migrate(volume, &*backends.replicas).explain()?;
    }
    StoredIdentity { rows: Rows::Current, ..stored }.save(&path).explain()?;
    info!("migrated the node's data from an earlier release");
    Ok(backends)
}

fn require_room(directory: &Directory) -> Result {
    let path = directory.path();
    let disk = rustix::fs::statvfs(path).map_err(Error::io("look at", path))?;
    if disk.f_bavail.saturating_mul(disk.f_frsize) < ROOM {
        bail!(
            "{path:?} is from an earlier release, and migrating it takes {} MiB of free space; make room, or go on with that release",
            ROOM >> 20
        );
    }
    Ok(())
}
