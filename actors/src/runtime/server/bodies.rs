//! Chunks, on their way to and from other nodes.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use pawl_storage::{
    Error,
    body::{Chunk, Gather, Lease, MAX_BATCH, MAX_BATCH_BYTES},
    model::{Body, ChunkHash, NodeId},
};
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

use super::{Served, Server};
use crate::{
    protocol::message::{Fetch, Refusal},
    runtime::{
        blocking,
        bodies::gathering::{self, Window},
        uptime,
    },
};

/// How long a batch of chunks may take, at about a tenth of a megabit a second.
const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
/// A fetch should take a few round trips, within these bounds. The sender sees progress only when it
/// is asked for more.
const ROUND: (Duration, Duration) = (Duration::from_millis(15), Duration::from_millis(500));
/// How long the chunks of an interrupted transfer are kept from the sweeper.
const RESUME_WITHIN: Duration = Duration::from_secs(3600);
/// How long a peer's fetch waits for a bucket from which nothing comes. The peer then asks elsewhere, or again.
const BUCKET_WAIT: Duration = Duration::from_secs(4);
/// How often a read that waits for a bucket looks for progress.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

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
        self.snapshots.lock().expire();
        self.interrupted.lock().retain(|_, (since, _)| uptime() - *since < RESUME_WITHIN);
    }

    /// The window through which chunks come from `peer`.
    pub fn window(&self, peer: NodeId) -> Arc<Window> {
        self.windows.lock().entry(peer).or_default().clone()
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
        match self.fetch_whole(from, bodies.clone()).await {
            Err(Refusal::Missing(_)) if self.running()?.news.members.is_bereft() => {
                self.gather_remains(from, bodies).await.map(Some)
            }
            gathered => gathered.map(Some),
        }
    }

    /// The same. If `from` is this node and fetches bodies on demand, it asks the others.
    pub async fn fetch_whole(self: &Arc<Self>, from: NodeId, bodies: Vec<Body>) -> Served<Lease> {
        let (reader, chunks) = (self.running().ok().map(|now| now.reader), self.chunks.clone());
        let begin = move || match reader {
            Some(reader) => reader.gather(&chunks, bodies),
            None => Ok(Gather::new(&chunks, bodies)),
        };
        let quick = (4 * self.round_trip(from)).clamp(ROUND.0, ROUND.1);
        let window = self.window(from);
        let fetch = |hashes| async move {
            let fetched =
                timeout(FETCH_TIMEOUT, self.call(from, Fetch::new(hashes, Vec::new()))).await;
            fetched.unwrap_or(Err(Refusal::Late)).inspect(|_| _ = self.intake.fetch_add(1, Relaxed))
        };
        let (lease, outcome) =
            gathering::drive(blocking(begin).await?, (&window, quick), fetch).await;
        let mut interrupted = self.interrupted.lock();
        if let Err(refusal) = outcome {
            interrupted.insert(from, (uptime(), lease));
            return Err(refusal);
        }
        interrupted.remove(&from);
        Ok(lease)
    }

    pub(super) async fn fetch(self: &Arc<Self>, from: NodeId, fetch: Fetch) -> Served<Vec<Bytes>> {
        fetch.reading.iter().for_each(|&body| self.chunks.protect(body));
        if fetch.reading.is_empty() {
            *self.fetches.lock().entry(from).or_default() += 1;
        }
        let (server, hashes) = (self.clone(), fetch.hashes.clone());
        let relays = self
            .running()
            .map(|running| fetch.relays(from, &running.news.members))
            .unwrap_or_default();
        let is_last_resort = relays.is_empty() && fetch.via.is_empty();
        let is_empty = hashes.is_empty();
        let read = move || {
            server.checkpoints.lock().keep(from, uptime());
            let (mut found, mut bytes) = (Vec::<Bytes>::new(), 0);
            for &hash in &hashes {
                if hashes.len() > MAX_BATCH || bytes > MAX_BATCH_BYTES {
                    return Err(Refusal::Malformed(
                        "it asks for too many chunks at once".to_owned(),
                    ));
                }
                let chunk = match server.chunk(hash) {
                    Ok(chunk) => chunk.bytes().clone(),
                    Err(error) if is_last_resort => return Err(error.into()),
                    Err(Error::Bucket(..) | Error::BucketOutage(..)) => break,
                    Err(_) => Bytes::new(),
                };
                bytes += chunk.len();
                found.push(chunk);
            }
            found.resize(hashes.len(), Bytes::new());
            Ok(found)
        };
        let found = if is_empty {
            Ok(blocking(read).await)
        } else {
            self.read_chunks(BUCKET_WAIT, read).await
        };
        let found = match found {
            Err(_) if !is_last_resort => vec![Bytes::new(); fetch.hashes.len()],
            found => found??,
        };
        self.relay(from, fetch, found, relays).await
    }

    /// Runs `read` on a blocking thread. If the chunks are in a bucket, it stops waiting once nothing has come from there
    /// for `wait`.
    pub async fn read_chunks<T: Send + 'static>(
        &self,
        wait: Duration,
        read: impl FnOnce() -> T + Send + 'static,
    ) -> Served<T> {
        let Some(bucket) = self.chunks.remote() else { return Ok(blocking(read).await) };
        let reading = async {
            let permit = self.chunks.remote_read_permit().await;
            blocking(move || (read(), permit)).await.0
        };
        let silence = async {
            let (mut progress, mut since) = (bucket.progress(), Instant::now());
            while since.elapsed() < wait {
                sleep(PROGRESS_INTERVAL).await;
                if bucket.progress() != progress {
                    (progress, since) = (bucket.progress(), Instant::now());
                }
            }
        };
        tokio::select! {
            biased;
            found = reading => Ok(found),
            () = silence => Err(Refusal::Failed("its bucket sends nothing".to_owned())),
        }
    }

    /// The chunks of `hashes` that this node keeps or has in its cache. It ends at the first failure of a bucket, which
    /// each further chunk would only wait for again.
    pub fn find_chunks(&self, hashes: &[ChunkHash]) -> Served<Vec<Option<Chunk>>> {
        let find = |&hash| match self.chunk(hash) {
            Err(error @ (Error::Bucket(..) | Error::BucketOutage(..))) => Err(error.into()),
            found => Ok(found.ok()),
        };
        hashes.iter().map(find).collect()
    }

    /// A chunk that this node keeps, or has in its cache.
    pub fn chunk(&self, hash: ChunkHash) -> pawl_storage::Result<Chunk> {
        self.chunks
            .get(hash)
            .inspect_err(|error| {
                if matches!(error, Error::DamagedChunk(_)) {
                    self.damage.suspect(hash)
                }
            })
            .or_else(|error| self.cache.get().and_then(|cache| cache.get(hash)).ok_or(error))
    }

    /// Puts `chunks` into the cache, if there is one. A reader does not depend on that.
    pub fn remember(&self, chunks: &[Chunk]) {
        if let Some(Err(error)) =
            self.cache.get().map(|cache| chunks.iter().try_for_each(|chunk| cache.put(chunk)))
        {
            debug!("cannot cache a chunk: {error}");
        }
    }

    /// Asks `relays` for the chunks that are not `found` here.
    async fn relay(
        self: &Arc<Self>,
        from: NodeId,
        mut fetch: Fetch,
        mut found: Vec<Bytes>,
        mut relays: Vec<NodeId>,
    ) -> Served<Vec<Bytes>> {
        let supplier = *self.supplier.lock();
        relays.sort_by_key(|&id| Some(id) != supplier);
        for other in relays {
            let Some(onward) = fetch.passed_on(from, &found) else { break };
            let Ok(Ok(fetched)) = timeout(FETCH_TIMEOUT / 4, self.call(other, onward)).await else {
                continue;
            };
            let server = self.clone();
            (fetch, found) = blocking(move || {
                let chunks = fetch.fill(&mut found, fetched);
                if !chunks.is_empty() {
                    *server.supplier.lock() = Some(other);
                }
                // What this node fetches for itself is pinned, and kept elsewhere.
                if from != server.me {
                    server.remember(&chunks);
                }
                (fetch, found)
            })
            .await;
        }
        fetch.conclude(found)
    }
}
