//! The formats of the files `identity` and `mounts`, and of a backup's last file, in every release up to this one.

use std::{collections::BTreeMap, ffi::OsString, path::Path};

use pawl_runtime::{Access, Identity, Inventory};
use pawl_storage::{
    backend::write_file,
    codec::{CodecError, Format},
    model::VolumeName,
};
use serde::{Deserialize, Serialize};

use crate::mount::{Lifetime, StoredMounts, Terms};

pub const IDENTITY: Format<StoredIdentity> = Format::new(2);
pub const MOUNTS: Format<StoredMounts> = Format::new(2);
const BACKUP: Format<(Identity, Inventory)> = Format::new(2);

/// Whether the rows of a directory or backup are all in this release's formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rows {
    Current,
    Earlier,
}

/// What the file `identity` holds.
#[derive(Serialize, Deserialize)]
pub struct StoredIdentity {
    pub identity: Identity,
    pub rows: Rows,
}

impl StoredIdentity {
    pub fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        if Format::<Identity>::FIRST.has_written(bytes) {
            return Ok(Self { identity: Format::FIRST.decode(bytes)?, rows: Rows::Earlier });
        }
        IDENTITY.decode(bytes)
    }

    pub fn save(&self, path: &Path) -> pawl_storage::Result<()> {
        write_file(path, &IDENTITY.encode(self))
    }
}

/// Encodes the file that completes a backup.
pub fn encode_backup(identity: Identity, inventory: Inventory) -> bytes::Bytes {
    BACKUP.encode(&(identity, inventory))
}

/// Decodes the file that completes a backup, from any release up to this one.
pub fn decode_backup(bytes: &[u8]) -> Result<(StoredIdentity, Inventory), CodecError> {
    let (format, rows) = match Format::FIRST {
        first if first.has_written(bytes) => (first, Rows::Earlier),
        _ => (BACKUP, Rows::Current),
    };
    let (identity, inventory) = format.decode(bytes)?;
    Ok((StoredIdentity { identity, rows }, inventory))
}

/// Decodes the file `mounts`, from any release up to this one.
pub fn decode_mounts(bytes: &[u8]) -> Result<StoredMounts, CodecError> {
    let first = Format::<BTreeMap<OsString, (VolumeName, Access)>>::FIRST;
    if !first.has_written(bytes) {
        return MOUNTS.decode(bytes);
    }
    let whole =
        |(path, (volume, access))| (path, (Terms::whole(volume, access), Lifetime::Persistent));
    Ok(first.decode(bytes)?.into_iter().map(whole).collect())
}
