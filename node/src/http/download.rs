//! Sending a file at its client's pace, within the [`Budget`].
//!
//! Chunks are read in batches, and handed to the connection in small copies. When another download needs the
//! memory, the rest of a batch that a slow client has not taken is dropped, and read again later.

use std::{io, ops::Range, time::Duration};

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use pawl_runtime::{Download, Reason};
use pawl_storage::body::Builder;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};

use super::{
    budget::Budget,
    failure::{Failure, Handled},
};

/// The size of the copies. A slice would keep its whole chunk in memory.
const PIECE: usize = 32 << 10;
/// The size of the first batch. Each batch that is sent whole makes the next four times as large.
const FIRST_STEP: u64 = 256 << 10;
/// How long a batch is kept before another download may have its memory.
const GRACE: Duration = Duration::from_millis(50);

/// Returns a body that streams `range` of `download`. The first piece is read before the status is sent. A later
/// failure can only cut the reply short, and is passed to `on_failure`.
pub async fn body(
    mut download: Download,
    range: Range<u64>,
    budget: &Budget,
    on_failure: impl Fn(&Failure) + Send + 'static,
) -> Handled<Body> {
    download.narrow(range.clone());
    let (pieces, mut receiver) = mpsc::channel(1);
    let sender = Sender { download, rest: range, budget: budget.clone(), pieces };
    tokio::spawn(sender.run());

    let Some(first) = receiver.recv().await.transpose()? else { return Ok(Body::empty()) };
    let rest = stream::poll_fn(move |context| receiver.poll_recv(context));
    let all = stream::iter([Ok(first)]).chain(rest.inspect_err(on_failure));
    Ok(Body::from_stream(all.map_err(|failure: Failure| io::Error::other(failure.to_string()))))
}

/// Reads ahead and feeds the body. It runs as a task, because nothing polls a body while its client takes no bytes.
struct Sender {
    download: Download,
    /// The bytes that the connection has not been given.
    rest: Range<u64>,
    budget: Budget,
    pieces: mpsc::Sender<Handled<Bytes>>,
}

impl Sender {
    async fn run(mut self) {
        let pieces = self.pieces.clone();
        let sent = tokio::select! {
            sent = self.send_all() => sent,
            () = pieces.closed() => Ok(()),
        };
        if let Err(failure) = sent {
            pieces.send(Err(failure)).await.ok();
        }
    }

    async fn send_all(&mut self) -> Handled<()> {
        let mut step = FIRST_STEP;
        // Nothing is read until the client has room for some of it.
        while !self.rest.is_empty() && self.pieces.reserve().await.is_ok() {
            let most = step.min(self.rest.end - self.rest.start) + Builder::MAX_CHUNK as u64;
            let _share = self.budget.read_ahead(most).await?;
            let batch = self.download.next_within(step).await?;
            if batch.iter().all(Bytes::is_empty) {
                return Err(Failure::internal("the file ends early").because(Some(Reason::Disk)));
            }
            if self.send_batch(&batch).await {
                step = (step * 4).min(self.download.step()).max(PIECE as u64);
            } else {
                self.download.narrow(self.rest.clone());
                step = PIECE as u64;
            }
        }
        Ok(())
    }

    /// Returns true if all of `batch` was sent, and false if the client has gone or the memory is needed elsewhere.
    async fn send_batch(&mut self, batch: &[Bytes]) -> bool {
        let mut kept_until = Instant::now() + GRACE;
        for piece in batch.iter().flat_map(|bytes| bytes.chunks(PIECE)) {
            let slot = loop {
                match timeout_at(kept_until, self.pieces.reserve()).await {
                    Ok(Ok(slot)) => break slot,
                    Err(_) if !self.budget.is_read_ahead_wanted() => {
                        kept_until = Instant::now() + GRACE;
                    }
                    _ => return false,
                }
            };
            slot.send(Ok(Bytes::copy_from_slice(piece)));
            self.rest.start += piece.len() as u64;
        }
        true
    }
}
