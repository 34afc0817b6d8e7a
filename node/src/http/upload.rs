//! Storing a request's body, within the [`Budget`].
//!
//! A builder keeps up to a chunk in memory while it waits for the client. An upload that gets no share of the
//! budget keeps those bytes in an unnamed file instead, so slow uploads hold up no others.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::{Path, PathBuf},
};

use pawl_runtime::{AccessError, Volume, blocking};
use pawl_storage::{
    Error, Result,
    body::{Builder, ChunkLease},
    model::Content,
};

use super::{budget::Budget, failure::Handled, request_body::RequestBody};

/// A spool is cut into chunks when it has this many bytes.
const FULL_SPOOL: u64 = 1 << 20;

/// Stores `body` as chunks. Keep the returned lease until an update refers to the content. The chunks of an
/// unfinished upload are unreferenced, and get swept.
pub async fn receive(
    volume: &Volume,
    body: &mut RequestBody,
    budget: &Budget,
    spool_directory: &Path,
) -> Handled<(Content, ChunkLease)> {
    let share = budget.upload();
    let directory = spool_directory.to_owned();
    let mut upload = Upload { builder: volume.upload(), directory, spool: None };
    loop {
        let piece = body.next_piece().await?;
        volume.room.await_for_upload(piece.len()).await;
        if body.is_finished() {
            return Ok(blocking(move || upload.finish(&piece)).await.map_err(AccessError::from)?);
        }
        let is_in_memory = share.is_some();
        let write = move || {
            let written =
                if is_in_memory { upload.builder.write(&piece) } else { upload.spool(&piece) };
            written.map(|()| upload)
        };
        upload = blocking(write).await.map_err(AccessError::from)?;
    }
}

struct Upload {
    builder: Builder,
    /// Where the spool is made.
    directory: PathBuf,
    /// The bytes that follow those in the builder.
    spool: Option<File>,
}

impl Upload {
    fn spool(&mut self, piece: &[u8]) -> Result<()> {
        self.builder.require_room()?;
        if self.append(piece).map_err(|cause| self.failure(cause))? >= FULL_SPOOL {
            self.unspool()?;
            let uncut = self.builder.take_uncut();
            self.append(&uncut).map_err(|cause| self.failure(cause))?;
        }
        Ok(())
    }

    fn finish(mut self, last: &[u8]) -> Result<(Content, ChunkLease)> {
        self.unspool()?;
        self.builder.write(last)?;
        self.builder.finish()
    }

    /// Adds `bytes` to the spool, and returns its new length.
    fn append(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let spool = match &mut self.spool {
            Some(spool) => spool,
            none => none.insert(tempfile::tempfile_in(&self.directory)?),
        };
        spool.write_all(bytes)?;
        spool.stream_position()
    }

    /// Moves the spool's bytes into the builder.
    fn unspool(&mut self) -> Result<()> {
        let Some(mut spool) = self.spool.take() else { return Ok(()) };
        let mut bytes = Vec::new();
        let read = spool.rewind().and_then(|()| spool.read_to_end(&mut bytes));
        read.map_err(|cause| self.failure(cause))?;
        self.builder.write(&bytes)
    }

    fn failure(&self, cause: io::Error) -> Error {
        match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::Full,
            _ => Error::Io { path: self.directory.clone(), cause },
        }
    }
}
