//! A message on a stream: its length in four big-endian bytes, then its encoding.

use std::io;

use pawl_storage::codec::{self, CodecError};
use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The largest message between members.
pub const MAX_FRAME: usize = 8 << 20;

/// Why a message did not get through.
#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    /// It is larger than the receiver accepts.
    #[error("a message of {size} bytes is over the limit of {limit}")]
    Oversized {
        /// Its size.
        size: usize,
        /// The limit.
        limit: usize,
    },
    /// It cannot be decoded.
    #[error("cannot read a message: {0}")]
    Undecodable(#[from] CodecError),
    /// The stream failed, or ended early.
    #[error("{}", describe(.0))]
    Io(#[from] io::Error),
}

fn describe(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "the other side stopped before a whole message".to_owned(),
        _ => error.to_string().escape_debug().to_string(),
    }
}

/// Sends one message.
pub async fn write<T: Serialize>(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &T,
) -> Result<(), FrameError> {
    let body = codec::encode(message);
    if body.len() > MAX_FRAME {
        return Err(FrameError::Oversized { size: body.len(), limit: MAX_FRAME });
    }
    let header = (body.len() as u32).to_be_bytes();
    Ok(stream.write_all_buf(&mut bytes::Buf::chain(&header[..], body)).await?)
}

/// Receives one message of at most `limit` bytes.
pub async fn read<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Result<T, FrameError> {
    let size = stream.read_u32().await? as usize;
    if size > limit {
        return Err(FrameError::Oversized { size, limit });
    }
    // Memory follows the bytes that arrive, not the length that was announced.
    let mut body = Vec::with_capacity(size.min(2 << 20));
    if stream.take(size as u64).read_to_end(&mut body).await? < size {
        return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
    }
    Ok(codec::decode(&body)?)
}
