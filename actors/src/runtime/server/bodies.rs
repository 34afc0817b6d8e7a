//! Chunks, on their way to and from other nodes.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_storage::{
    body::{Gather, Lease, MAX_BATCH, MAX_BATCH_BYTES},
    model::{Body, NodeId},
};
use tokio::time::timeout;

use super::{Served, Server};
use crate::{
    protocol::message::{Fetch, Refusal},
    runtime::{blocking, gathering, uptime},
};

/// How long a batch of chunks may take, at about a tenth of a megabit a second.
const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
/// A fetch should take a few round trips, within these bounds. The sender sees progress only when it
/// is asked for more.
const ROUND: (Duration, Duration) = (Duration::from_millis(15), Duration::from_millis(500));
/// How long the chunks of an interrupted transfer are kept from the sweeper.
const RESUME_WITHIN: Duration = Duration::from_secs(3600);

impl Server {
    /// A number that grows while any of the `peers` is fetching bodies from this node.
    pub fn progress(&self, peers: impl Fn(NodeId) -> bool) -> u64 {
        self.fetches.lock().iter().filter(|(id, _)| peers(**id)).map(|(_, count)| count).sum()
    }

    /// Lets go of what was kept for transfers that nobody has resumed.
    pub fn expire_transfers(&self) {
        if let Some(mut checkpoints) = self.checkpoints.try_lock() {
            checkpoints.expire(uptime());
        }
        self.interrupted.lock().retain(|_, (since, _)| uptime() - *since < RESUME_WITHIN);
    }

    /// Makes `bodies` whole and durable here, with the chunks that `from` has.
    pub async fn gather(
        self: &Arc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Served<Option<Lease>> {
        if bodies.is_empty() {
            return Ok(None);
        }
        let (reader, chunks) = (self.running().ok().map(|now| now.reader), self.chunks.clone());
        let begin = move || match reader {
            Some(reader) => reader.gather(&chunks, bodies),
            None => Ok(Gather::new(&chunks, bodies)),
        };
        let quick = (4 * self.round_trip(from)).clamp(ROUND.0, ROUND.1);
        let window = self.windows.lock().entry(from).or_default().clone();
        let fetch = |hashes| async move {
            timeout(FETCH_TIMEOUT, self.call(from, Fetch { hashes, reading: Vec::new() }))
                .await
                .unwrap_or(Err(Refusal::Late))
        };
        let (lease, outcome) =
            gathering::drive(blocking(begin).await?, (&window, quick), fetch).await;
        let mut interrupted = self.interrupted.lock();
        if let Err(refusal) = outcome {
            interrupted.insert(from, (uptime(), lease));
            return Err(refusal);
        }
        interrupted.remove(&from);
        Ok(Some(lease))
    }

    pub(super) async fn fetch(self: &Arc<Self>, from: NodeId, fetch: Fetch) -> Served<Vec<Bytes>> {
        fetch.reading.iter().for_each(|&body| self.chunks.protect(body));
        if fetch.reading.is_empty() {
            *self.fetches.lock().entry(from).or_default() += 1;
        }
        let server = self.clone();
        blocking(move || {
            server.checkpoints.lock().keep(from, uptime());
            let (mut chunks, mut bytes) = (Vec::new(), 0);
            for &hash in &fetch.hashes {
                if fetch.hashes.len() > MAX_BATCH || bytes > MAX_BATCH_BYTES {
                    return Err(Refusal::Malformed(
                        "it asks for too many chunks at once".to_owned(),
                    ));
                }
                let chunk = server.chunks.get(hash)?.bytes().clone();
                bytes += chunk.len();
                chunks.push(chunk);
            }
            Ok(chunks)
        })
        .await
    }
}
