//! Chunks, on their way to and from other nodes.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_protocol::{
    message::{Fetch, Refusal},
    planted::Bug,
};
use pawl_storage::{
    Error,
    body::{Chunk, ChunkLease, Gather, MAX_BATCH, MAX_BATCH_BYTES},
    model::{Body, ChunkHash, NodeId},
};
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::{Served, Server, gathering};
use crate::{env::uptime, tasks::threads::blocking, timing::within};

/// How long a batch of chunks may take, at about a tenth of a megabit a second.
const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
/// A fetch should take a few round trips, within these bounds. The sender sees progress only when it
/// is asked for more.
const MIN_FETCH_TIME: Duration = Duration::from_millis(15);
const MAX_FETCH_TIME: Duration = Duration::from_millis(500);
/// How long a peer's fetch waits for a bucket from which nothing comes. The peer then asks elsewhere, or again.
const BUCKET_WAIT: Duration = Duration::from_secs(4);
/// How often a read that waits for a bucket looks for progress.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

impl Server {
    /// Lets go of what was kept for transfers that nobody has resumed.
    pub fn expire_transfers(&self) {
        if let Some(mut checkpoints) = self.checkpoints.try_lock() {
            checkpoints.expire(uptime());
        }
        self.snapshots.lock().expire();
        self.transfers.expire();
    }

    /// Makes `bodies` whole and durable here, with the chunks that `from` has.
    pub async fn gather(
        self: &Arc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Served<Option<ChunkLease>> {
        if bodies.is_empty() || Bug::SkipBodies.is_planted() {
            return Ok(None);
        }
        match self.fetch_whole(from, bodies.clone()).await {
            Err(Refusal::Missing(_)) if self.replica.members()?.has_lost_replica() => {
                self.gather_surviving(from, bodies).await.map(Some)
            }
            gathered => gathered.map(Some),
        }
    }

    /// Like [`gather`](Self::gather), but fails on any missing chunk. If `from` is this node, the other replicas are asked.
    pub async fn fetch_whole(
        self: &Arc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Served<ChunkLease> {
        let reader = self.replica.running().ok().map(|now| now.reader);
        let chunks = self.chunks.clone();
        let begin = move || match reader {
            Some(reader) => reader.gather(&chunks, bodies),
            None => Ok(Gather::new(&chunks, bodies)),
        };
        let quick = (4 * self.peers.round_trip(from)).clamp(MIN_FETCH_TIME, MAX_FETCH_TIME);
        let window = self.transfers.window(from);
        let fetch = |hashes| async move {
            let call = self.call(from, Fetch::new(hashes, Vec::new()));
            within(FETCH_TIMEOUT, call).await.inspect(|_| self.transfers.note_intake())
        };
        let gather = blocking(begin).await?;
        let (lease, outcome) = gathering::drive(gather, &window, quick, fetch).await;
        self.transfers.end(from, lease, outcome)
    }

    /// Returns the chunks that `fetch` asks for. Those that this node lacks are asked of other replicas, if it may relay them.
    pub(super) async fn fetch(self: &Arc<Self>, from: NodeId, fetch: Fetch) -> Served<Vec<Bytes>> {
        fetch.reading.iter().for_each(|&body| self.chunks.protect(body));
        if fetch.reading.is_empty() {
            self.transfers.note_fetch_by(from);
        }
        let (server, hashes) = (self.clone(), fetch.hashes.clone());
        let relays = self.replica.members().map(|it| fetch.relays(from, &it)).unwrap_or_default();
        let is_last_resort = relays.is_empty() && fetch.via.is_empty();
        let is_empty = hashes.is_empty();
        let read = move || {
            server.checkpoints.lock().keep(from, uptime());
            let mut found = Vec::<Bytes>::new();
            let mut bytes = 0;
            for &hash in &hashes {
                if hashes.len() > MAX_BATCH || bytes > MAX_BATCH_BYTES {
                    let reason = "it asks for too many chunks at once";
                    return Err(Refusal::Malformed(reason.to_owned()));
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
            let mut progress = bucket.progress();
            let mut since = Instant::now();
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
        self.chunks.get(hash).or_else(|error| {
            if matches!(error, Error::DamagedChunk(_)) {
                self.damage.suspect(hash);
            }
            self.cache.get().and_then(|cache| cache.get(hash)).ok_or(error)
        })
    }

    /// Puts `chunks` into the cache, if there is one. A failure is only logged, since no reader depends on the cache.
    pub fn cache_chunks(&self, chunks: &[Chunk]) {
        let Some(cache) = self.cache.get() else { return };
        if let Err(error) = chunks.iter().try_for_each(|chunk| cache.put(chunk)) {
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
            let Ok(fetched) = within(FETCH_TIMEOUT / 4, self.call(other, onward)).await else {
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
                    server.cache_chunks(&chunks);
                }
                (fetch, found)
            })
            .await;
        }
        fetch.conclude(found)
    }
}
