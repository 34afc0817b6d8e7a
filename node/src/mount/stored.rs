//! The files in which a node remembers its mounts.

use std::{collections::BTreeMap, ffi::OsString, fs, io, path::Path};

use pawl_storage::{backend::write_file, codec::CodecError};

use super::{Lifetime, Terms};
use crate::{
    directory::Directory,
    error::{Error, Explain, Result, failed},
    formats,
};

/// The `mounts` file. Its keys are `OsString`s, because a `PathBuf` that is not UTF-8 cannot be serialised.
pub type StoredMounts = BTreeMap<OsString, (Terms, Lifetime)>;

pub fn load_mounts(directory: &Directory) -> Result<StoredMounts> {
    load(&directory.mounts_path(), formats::decode_mounts)
}

pub fn store_mounts(directory: &Directory, mounts: &StoredMounts) -> Result {
    write_file(&directory.mounts_path(), &formats::MOUNTS.encode(mounts)).explain()
}

/// A file that does not exist has the default value.
pub fn load<T: Default>(path: &Path, decode: fn(&[u8]) -> Result<T, CodecError>) -> Result<T> {
    match fs::read(path) {
        Ok(bytes) => decode(&bytes).map_err(|why| failed!("cannot read {path:?}: {why}")),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(T::default()),
        Err(cause) => Err(Error::io("read", path)(cause)),
    }
}
