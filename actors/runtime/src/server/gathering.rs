//! Making bodies whole on this node, with chunks from wherever the caller finds them.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::FuturesOrdered};
use pawl_storage::{
    Error,
    body::{ChunkLease, Gather, batches},
    model::ChunkHash,
};
use tokio::time::Instant;

use crate::tasks::threads::blocking;

/// How many bytes to have on their way from one node. More would only wait, and take memory.
#[derive(Default)]
pub struct Window {
    size: AtomicU64,
    /// All the bytes that have come from that node, and were stored.
    stored: AtomicU64,
}

impl Window {
    const LEAST: u64 = 1 << 20;
    const MOST: u64 = 24 << 20;

    pub fn bytes(&self) -> u64 {
        self.size.load(Relaxed).max(Self::LEAST)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored.load(Relaxed)
    }

    /// Notes that `bytes` have come, and whether they did so quickly.
    pub fn note(&self, bytes: u64, were_quick: bool) {
        let window =
            if were_quick { self.bytes() + bytes } else { self.bytes().saturating_sub(bytes / 2) };
        self.size.store(window.min(Self::MOST), Relaxed);
    }
}

/// Runs `gather` to its end, storing some chunks while others come. Its `window` grows while a
/// fetch takes less than `quick`. The lease is on all that has come, even if that is not everything.
pub async fn drive<E: From<Error>, F: Future<Output = Result<Vec<Bytes>, E>>>(
    mut gather: Gather,
    window: &Window,
    quick: Duration,
    fetch: impl Fn(Vec<ChunkHash>) -> F,
) -> (ChunkLease, Result<(), E>) {
    let total_bytes = |chunks: &[Bytes]| chunks.iter().map(|it| it.len() as u64).sum::<u64>();
    let fetch = |hashes: Vec<ChunkHash>| {
        let start = Instant::now();
        let (last, count) = (hashes.last().copied(), hashes.len());
        let chunks = fetch(hashes);
        async move {
            let chunks = chunks.await?;
            window.note(total_bytes(&chunks), start.elapsed() < quick);
            match last {
                Some(hash) if chunks.len() != count => Err(E::from(Error::MissingChunk(hash))),
                _ => Ok(chunks),
            }
        }
    };
    let mut coming = FuturesOrdered::new();
    let mut fetched = Vec::new();
    let outcome = loop {
        let bytes = window.bytes();
        let arrived = total_bytes(&fetched);
        let wanted;
        (wanted, gather) = blocking(move || (gather.advance(fetched, bytes), gather)).await;
        if wanted.is_ok() {
            window.stored.fetch_add(arrived, Relaxed);
        }
        match wanted {
            Ok(Some(extents)) => coming.extend(batches(&extents).into_iter().map(&fetch)),
            ended => break ended.map(drop).map_err(E::from),
        }
        // Even an empty fetch shows the other side that there is progress.
        if coming.is_empty() {
            coming.push_back(fetch(Vec::new()));
        }
        let first = coming.next().await;
        let ready = std::iter::from_fn(|| coming.next().now_or_never().flatten());
        match first.into_iter().chain(ready).collect::<Result<Vec<_>, E>>() {
            Ok(come) => fetched = come.concat(),
            Err(error) => {
                window.size.store(0, Relaxed);
                break Err(error);
            }
        }
    };
    (gather.into_lease(), outcome)
}
