//! Finding the chunks of a body. They are named by their hash, so any node may supply them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::try_join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use pawl_protocol::{
    consistency::Consistency,
    message::{Fetch, Refusal},
};
use pawl_storage::{
    body::{Chunk, ChunkLease, Gather, batches},
    model::{Body, ChunkHash, Content, Extent, NodeId, Path},
};
use tokio::time::{Instant, sleep, timeout};

use super::read_leases::{ReadLease, ReadLeases};
use crate::{
    access::Access,
    error::access::{AccessError, Obstacle, Result},
    server::{
        Served,
        gathering::{self, Window},
    },
    tasks::threads::{BlockingClass, blocking, waiting},
    timing::{LEAST_WAIT, RETRY, deadline},
};

/// A replica that still answers probes gets this long for one batch, however slow its link.
const BATCH_TIMEOUT: Duration = Duration::from_secs(120);
/// How long this node's bucket has a read to itself, before other replicas are asked too.
const BUCKET_HEAD_START: Duration = Duration::from_millis(500);

/// The most bytes that a reader asks a far replica for at once.
const MAX_AHEAD: u64 = 12 << 20;
/// A body of up to this size is quick to read or to write.
pub const SMALL: u64 = 256 << 10;

/// Supplies the chunks of one content, and holds a read lease on its bodies until it is dropped.
pub struct Source {
    leases: Arc<ReadLeases>,
    access: Access,
    path: Path,
    roots: Vec<Extent>,
    /// The replica to try first: the last that worked.
    replica: Mutex<NodeId>,
    window: Window,
    /// Whether another replica has answered the last read before this node's bucket did.
    is_bucket_late: AtomicBool,
    _leases: Vec<ReadLease>,
}

impl Source {
    /// `replica` has just shown or taken `content`, as that of `path`. Returns `None` if it has no chunks.
    pub(crate) fn new(
        leases: &Arc<ReadLeases>,
        access: &Access,
        (path, replica): (Path, NodeId),
        content: &Content,
    ) -> Option<Self> {
        let roots = Vec::from_iter(BTreeSet::from_iter(content.roots()));
        (!roots.is_empty()).then(|| Self {
            leases: leases.clone(),
            access: access.clone(),
            path,
            replica: Mutex::new(replica),
            window: Window::default(),
            is_bucket_late: AtomicBool::new(false),
            _leases: roots.iter().map(|&root| leases.keep(root, replica)).collect(),
            roots,
        })
    }

    /// Gets the chunks of `extents`. Chunks that are on this node are not asked for: they may be in the outbox,
    /// and nowhere else yet.
    pub async fn fetch(&self, extents: Vec<Extent>) -> Result<Vec<Chunk>> {
        self.fetch_within(self.access.wait, extents).await
    }

    /// Like [`fetch`](Self::fetch), but tries the replicas again for as long as `wait`.
    pub async fn fetch_within(&self, wait: Duration, extents: Vec<Extent>) -> Result<Vec<Chunk>> {
        let server = self.leases.server.clone();
        if server.chunks.is_remote() {
            return Box::pin(self.fetch_with_bucket(wait, &extents)).await;
        }
        let needs =
            (self.roots.iter().all(|root| root.len <= SMALL)).then_some(BlockingClass::Brief);
        let hashes = Vec::from_iter(extents.iter().map(|extent| extent.hash));
        let local = waiting(needs, move || server.find_chunks(&hashes)).await;
        self.complete(wait, &extents, local.map_err(AccessError::Local)?).await
    }

    /// Fetches those of `extents` that were not found on this node.
    async fn complete(
        &self,
        wait: Duration,
        extents: &[Extent],
        local: Vec<Option<Chunk>>,
    ) -> Result<Vec<Chunk>> {
        let missing = extents.iter().zip(&local).filter(|(_, chunk)| chunk.is_none());
        let missing = Vec::from_iter(missing.map(|(extent, _)| *extent));
        let mut fetched = self.fetch_remotely(wait, &missing, None).await?.into_iter();
        Ok(local.into_iter().filter_map(|chunk| chunk.or_else(|| fetched.next())).collect())
    }

    /// Reads from this node's bucket, and from the other replicas if that is late or fails. A bucket that is only slow
    /// is waited for beyond `wait`.
    async fn fetch_with_bucket(&self, wait: Duration, extents: &[Extent]) -> Result<Vec<Chunk>> {
        let limit = deadline(wait);
        let mut backoff = RETRY;
        let time_left = || limit.saturating_duration_since(Instant::now());
        loop {
            let server = self.leases.server.clone();
            let hashes = Vec::from_iter(extents.iter().map(|extent| extent.hash));
            let find = move || server.find_chunks(&hashes);
            let from_peers = async {
                if !self.is_bucket_late.load(Relaxed) {
                    sleep(BUCKET_HEAD_START).await;
                }
                self.fetch_remotely(Duration::ZERO, extents, Some(&Refusal::Late)).await
            };
            let local = tokio::select! {
                local = self.leases.server.read_chunks(time_left().max(LEAST_WAIT), find) => local,
                Ok(chunks) = from_peers => {
                    self.is_bucket_late.store(true, Relaxed);
                    return Ok(chunks);
                }
            };
            let refusal = match local.flatten() {
                Ok(local) => {
                    self.is_bucket_late.store(false, Relaxed);
                    return self.complete(time_left(), extents, local).await;
                }
                Err(refusal) => refusal,
            };
            match self.fetch_remotely(Duration::ZERO, extents, Some(&refusal)).await {
                Err(AccessError::Unavailable(..)) if Instant::now() < limit => {}
                fetched => return fetched,
            }
            sleep(backoff.delay()).await;
        }
    }

    /// Makes `content` whole on this node. What this node lacks of it is part of this body.
    pub async fn gather(&self, content: &Content) -> Result<ChunkLease> {
        let gather = Gather::new(&self.leases.server.chunks, content.roots().map(Body::from));
        let fetch = |hashes: Vec<_>| async move {
            if hashes.is_empty() {
                return Ok(Vec::new());
            }
            let chunks = self.fetch_batch(self.access.wait, hashes, None).await?;
            Ok(chunks.iter().map(|chunk| chunk.bytes().clone()).collect())
        };
        let (lease, outcome) = gathering::drive(gather, &self.window, LEAST_WAIT, fetch).await;
        outcome.map(|()| lease)
    }

    /// Whether each fetch from another node takes long.
    pub fn is_far(&self) -> bool {
        self.leases.router.is_far(*self.replica.lock())
    }

    /// How many bytes to ask a far replica for at once. It grows while they come quickly.
    pub fn window(&self) -> u64 {
        self.window.bytes().min(MAX_AHEAD)
    }

    /// Fetches `extents` from the replicas, in concurrent batches. If `own_failure` says why this node cannot supply them,
    /// this node is not asked again.
    async fn fetch_remotely(
        &self,
        wait: Duration,
        extents: &[Extent],
        own_failure: Option<&Refusal>,
    ) -> Result<Vec<Chunk>> {
        let fetch = |hashes| self.fetch_batch(wait, hashes, own_failure);
        let start = Instant::now();
        let chunks = try_join_all(batches(extents).into_iter().map(fetch)).await?.concat();
        let bytes = extents.iter().map(Extent::chunk_size).sum();
        self.window.note(bytes, start.elapsed() < LEAST_WAIT);
        Ok(chunks)
    }

    async fn fetch_batch(
        &self,
        wait: Duration,
        hashes: Vec<ChunkHash>,
        own_failure: Option<&Refusal>,
    ) -> Result<Vec<Chunk>> {
        let router = &self.leases.router;
        let me = self.leases.server.me;
        let limit = deadline(wait);
        let mut backoff = RETRY;
        let mut obstacles = BTreeMap::from_iter(own_failure.map(|it| (me, it.clone().into())));
        loop {
            let mut candidates = self.sources()?;
            let last = *self.replica.lock();
            candidates.retain(|&replica| replica != me || own_failure.is_none());
            // This node has been tried. It comes last, to say what is wrong with its copy.
            candidates.sort_by_key(|&it| (it == me, it != last || router.is_down(it)));
            // A replica that falls silent is left to answer if it can, and the next is asked too.
            let mut untried = candidates.into_iter();
            let mut attempts = FuturesUnordered::new();
            loop {
                let asked = untried.next();
                let attempt =
                    |replica| self.fetch_from(replica, hashes.clone()).map(move |it| (replica, it));
                attempts.extend(asked.map(attempt));
                tokio::select! {
                    finished = attempts.next() => match finished {
                        Some((replica, Ok(chunks))) => {
                            *self.replica.lock() = replica;
                            return Ok(chunks);
                        }
                        Some((replica, Err(refusal))) => _ = obstacles.insert(replica, refusal.into()),
                        None => break,
                    },
                    () = router.silence(asked.unwrap_or(me)), if untried.len() > 0 => {}
                }
            }
            let is_missing = |it: &Obstacle| matches!(it, Obstacle::Refused(Refusal::Missing(_)));
            if self.access.consistency == Consistency::SameVersion
                && obstacles.values().all(is_missing)
            {
                return Err(AccessError::NotRetained(self.path.clone()));
            }
            if Instant::now() >= limit {
                let obstacles = router.name_obstacles(&obstacles);
                return Err(AccessError::Unavailable(self.path.clone(), obstacles));
            }
            sleep(backoff.delay()).await;
        }
    }

    async fn fetch_from(&self, replica: NodeId, hashes: Vec<ChunkHash>) -> Served<Vec<Chunk>> {
        let fetch = Fetch::new(hashes.clone(), self.roots.clone());
        let given_up = async {
            loop {
                sleep(LEAST_WAIT).await;
                if self.leases.router.is_down(replica) {
                    return;
                }
            }
        };
        let fetched = tokio::select! {
            fetched = self.leases.server.call(replica, fetch) => fetched?,
            _ = timeout(BATCH_TIMEOUT, given_up) => return Err(Refusal::Late),
        };
        let server = self.leases.server.clone();
        let verify =
            move || Chunk::verify_all(&hashes, fetched).inspect(|it| server.cache_chunks(it));
        Ok(blocking(verify).await?)
    }

    /// The replicas that may have the body. If the access names a local replica without bodies, that means all replicas.
    fn sources(&self) -> Result<Vec<NodeId>> {
        let named = self.leases.router.usable(&self.access)?;
        let is_bodiless_here = named == [self.leases.server.me] && self.leases.is_bodiless();
        if is_bodiless_here { self.leases.router.usable(&Access::default()) } else { Ok(named) }
    }
}
