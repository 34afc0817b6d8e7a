use std::{io, path::PathBuf};

use crate::{codec::CodecError, model::ChunkHash};

/// A failure of the storage itself. Absence is never one of these: it is `Ok(None)`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operating system refused a read or a write.
    #[error("cannot use {path:?}: {cause}")]
    Io {
        /// The file or directory concerned.
        path: PathBuf,
        /// What the operating system said.
        cause: io::Error,
    },
    /// The disk has no room beyond what is kept free for metadata.
    #[error("the disk is full; remove files, or free some space on it")]
    Full,
    /// A write has not returned, and may still take effect.
    #[error("the disk is stalled, and a write may or may not be made; see `pawl status`")]
    Stalled,
    /// The metadata backend has found its data corrupt.
    #[error("the metadata store is damaged: {0}")]
    Damaged(String),
    /// The file that holds unpublished writes failed.
    #[error("cannot use a scratch file: {0}")]
    Scratch(io::Error),
    /// The metadata backend failed.
    #[error("the metadata store failed: {0}")]
    Backend(String),
    /// The bucket that has the chunks has refused a request.
    #[error("cannot use the S3 bucket {0:?}: {1}")]
    Bucket(String, String),
    /// The bucket does not answer, or says that it cannot serve now. That may pass.
    #[error("the S3 bucket {0:?} is unavailable: {1}")]
    BucketOutage(String, String),
    /// A stored record is damaged, or comes from a newer release.
    #[error("cannot read a stored record: {0}")]
    Record(#[from] CodecError),
    /// Stored records, or what a peer has sent, contradict each other.
    #[error("found an inconsistency: {0}")]
    Inconsistent(&'static str),
    /// A chunk's bytes do not have the hash it is stored under.
    #[error("chunk {0} is damaged")]
    DamagedChunk(ChunkHash),
    /// A chunk that something refers to is not there.
    #[error("chunk {0} is missing")]
    MissingChunk(ChunkHash),
}

impl Error {
    pub(crate) fn io(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { path: path.into(), cause }
    }
}

/// The result of a storage operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;
