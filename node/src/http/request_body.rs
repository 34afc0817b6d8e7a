//! The body of a request, which a refusal may leave unread.

use std::time::Duration;

use axum::{
    body::{Body, BodyDataStream, HttpBody},
    http::{HeaderMap, StatusCode, header::EXPECT},
};
use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::time::timeout;

use super::failure::{Failure, Handled};

/// A client must send each piece of this size within [`PIECE_TIME`], unless the body ends first.
const PIECE: usize = 64 << 10;
const PIECE_TIME: Duration = Duration::from_secs(30);
/// How long a refusal waits for a small body.
const DISCARD_TIME: Duration = Duration::from_secs(1);

pub struct RequestBody {
    frames: BodyDataStream,
    /// The part of the last frame that did not fit into the last piece.
    rest: Bytes,
    is_small: bool,
    progress: Progress,
}

#[derive(PartialEq)]
enum Progress {
    Unread,
    Begun,
    Finished,
}

impl RequestBody {
    pub fn new(headers: &HeaderMap, body: Body) -> Self {
        let fits = body.size_hint().upper().is_some_and(|len| len < PIECE as u64);
        Self {
            is_small: fits && !headers.contains_key(EXPECT),
            progress: if body.is_end_stream() { Progress::Finished } else { Progress::Unread },
            frames: body.into_data_stream(),
            rest: Bytes::new(),
        }
    }

    /// Whether the body fits into one piece, and the client sends it without waiting for `100 Continue`.
    pub fn is_small(&self) -> bool {
        self.is_small
    }

    pub fn is_finished(&self) -> bool {
        self.progress == Progress::Finished
    }

    /// Returns the next [`PIECE`] bytes, or fewer at the end of the body.
    pub async fn next_piece(&mut self) -> Handled<Vec<u8>> {
        let Ok(read) = timeout(PIECE_TIME, self.read_piece()).await else {
            let message = "the upload has stalled, and nothing was written";
            return Err(Failure::new(StatusCode::REQUEST_TIMEOUT, message));
        };
        read.map_err(|cause| {
            Failure::bad_request(format!("the upload broke off, and nothing was written: {cause}"))
        })
    }

    /// Reads a small body that was not needed, so that its connection can carry another request.
    pub async fn discard_if_small(&mut self) {
        if self.is_small && self.progress == Progress::Unread {
            timeout(DISCARD_TIME, self.read_piece()).await.ok();
        }
    }

    /// Frames are copied, since even a tiny one keeps a whole buffer of the connection in memory.
    async fn read_piece(&mut self) -> Result<Vec<u8>, axum::Error> {
        let mut piece = Vec::new();
        while piece.len() < PIECE && !self.is_finished() {
            self.progress = Progress::Begun;
            if self.rest.is_empty() {
                self.rest = Bytes::new();
                match self.frames.try_next().await? {
                    Some(frame) => self.rest = frame,
                    None => self.progress = Progress::Finished,
                }
            }
            let len = self.rest.len().min(PIECE - piece.len());
            // Growing by doubling could take twice the size of a piece.
            piece.reserve_exact(if self.is_small { len } else { PIECE - piece.len() });
            piece.extend_from_slice(&self.rest.split_to(len));
        }
        Ok(piece)
    }
}
