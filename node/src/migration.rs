//! Bringing a node's directory from the formats of an earlier release to this one's. No other module knows the old layout.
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

use pawl_actors::{
    runtime::{Backends, Inventory},
    transport::Identity,
};
use pawl_storage::{
    backend::{Bucket, write_file},
    codec::{CodecError, Format},
    model::VolumeId,
    replica,
};
use serde::{Deserialize, Serialize};
use tracing::info;

use crate::{
    config::Storage,
    directory::Directory,
    error::{Error, Explain, Result},
};

/// The free space that a migration needs: for the stores' journals, and the rows that it rewrites.
const ROOM: u64 = 16 << 20;

const IDENTITY: Format<Stored> = Format::new(2);
const BACKUP: Format<(Identity, Inventory)> = Format::new(2);

/// Whether the rows of a directory or backup are all in this release's formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rows {
    Current,
    Earlier,
}

/// What the file `identity` holds.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    pub identity: Identity,
    pub rows: Rows,
}

impl Stored {
    pub fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        if Format::<Identity>::FIRST.has_written(bytes) {
            return Ok(Self { identity: Format::FIRST.decode(bytes)?, rows: Rows::Earlier });
        }
        IDENTITY.decode(bytes)
    }

    pub fn save(&self, directory: &Directory) -> pawl_storage::Result<()> {
        write_file(&directory.identity_path(), &IDENTITY.encode(self))
    }
}

/// What the last file of a backup holds.
pub fn encode_backup(identity: Identity, inventory: Inventory) -> bytes::Bytes {
    BACKUP.encode(&(identity, inventory))
}

/// Reads that, from a backup of any release up to this one.
pub fn decode_backup(bytes: &[u8]) -> Result<(Stored, Inventory), CodecError> {
    let (format, rows) = match Format::FIRST {
        first if first.has_written(bytes) => (first, Rows::Earlier),
        _ => (BACKUP, Rows::Current),
    };
    let (identity, inventory) = format.decode(bytes)?;
    Ok((Stored { identity, rows }, inventory))
}

/// Opens the stores of `directory`, which is locked, and migrates them if an earlier release has written them.
pub fn open_migrated(directory: &Directory, storage: &Storage) -> Result<Backends> {
    let stored = directory.stored_identity()?;
    let node = stored.identity.id;
    let open = || directory.open_backends(storage, node);
    if stored.rows == Rows::Current {
        return open();
    }
    let path = directory.identity_path();
    if !IDENTITY.has_written(&fs::read(&path).map_err(Error::io("read", &path))?) {
        require_room(directory)?;
        if let Some(s3) = &storage.s3 {
            Bucket::require_access(s3.settings(node).map_err(Error::failed)?).explain()?;
        }
        stored.save(directory).explain()?;
    }
    let backends = open()?;
    for volume in directory.volumes()?.into_iter().chain([VolumeId::SYSTEM]) {
        replica::migration::migrate(volume, &*backends.replicas).explain()?;
    }
    Stored { rows: Rows::Current, ..stored }.save(directory).explain()?;
    info!("migrated the node's data from an earlier release");
    Ok(backends)
}

fn require_room(directory: &Directory) -> Result {
    let path = directory.path();
    let disk = rustix::fs::statvfs(path).map_err(Error::io("look at", path))?;
    if disk.f_bavail.saturating_mul(disk.f_frsize) < ROOM {
        return Err(Error::failed(format_args!(
            "{path:?} is from an earlier release, and migrating it takes {} MiB of free space; make room, or go on with that release",
            ROOM >> 20
        )));
    }
    Ok(())
}
