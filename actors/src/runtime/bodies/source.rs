//! Finding the chunks of a body. They are named by their hash, so any node may supply them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::try_join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use pawl_storage::{
    body::{Chunk, Gather, Lease, batches},
    model::{Body, ChunkHash, Content, Extent, NodeId, Path},
};
use tokio::time::{Instant, sleep, timeout};

use super::{
    gathering::{self, Window},
    read_lease_renewer::Reader,
};
use crate::{
    protocol::{
        consistency::Consistency,
        message::{Fetch, Refusal},
    },
    runtime::{
        Access, AccessError, LEAST_WAIT, RETRY, Volume,
        access::Obstacle,
        blocking, deadline,
        tasks::threads::{Patience, waiting},
    },
};

/// A replica that still answers probes gets this long for one batch, however slow its link.
const BATCH_TIMEOUT: Duration = Duration::from_secs(120);
/// How long this node's bucket has a read to itself, before other replicas are asked too.
const BUCKET_HEAD_START: Duration = Duration::from_millis(500);

/// The most bytes that a reader asks a far replica for at once.
const MAX_AHEAD: u64 = 12 << 20;
/// A body of up to this size is quick to read or to write.
pub const SMALL: u64 = 256 << 10;

/// Supplies the chunks of one body, which is kept for as long as this is.
pub struct Source {
    volume: Arc<Volume>,
    access: Access,
    path: Path,
    root: Extent,
    /// The replica to try first: the last that worked.
    replica: Mutex<NodeId>,
    window: Window,
    /// Whether another replica has answered the last read before this node's bucket did.
    is_bucket_late: AtomicBool,
    _kept: Reader,
}

impl Source {
    /// `replica` has just shown or taken `root`, as the body of `path`.
    pub fn new(
        volume: &Arc<Volume>,
        access: &Access,
        (path, replica): (Path, NodeId),
        root: Extent,
    ) -> Self {
        let (_kept, replica) = (volume.keep(root, replica), Mutex::new(replica));
        Self {
            volume: volume.clone(),
            access: access.clone(),
            path,
            root,
            replica,
            window: Window::default(),
            is_bucket_late: AtomicBool::new(false),
            _kept,
        }
    }

    /// Gets the chunks of `extents`. Those that are here are not asked for: they may be in the outbox,
    /// and nowhere else yet.
    pub async fn fetch(&self, extents: Vec<Extent>) -> Result<Vec<Chunk>, AccessError> {
        self.fetch_within(self.access.wait, extents).await
    }

    /// The same, trying the replicas again for as long as `wait`.
    pub async fn fetch_within(
        &self,
        wait: Duration,
        extents: Vec<Extent>,
    ) -> Result<Vec<Chunk>, AccessError> {
        let server = self.volume.server.clone();
        if server.chunks.is_remote() {
            return Box::pin(self.fetch_with_bucket(wait, &extents)).await;
        }
        let needs = (self.root.len <= SMALL).then_some(Patience::Brief);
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
    ) -> Result<Vec<Chunk>, AccessError> {
        let missing = extents.iter().zip(&local).filter(|(_, chunk)| chunk.is_none());
        let missing = Vec::from_iter(missing.map(|(extent, _)| *extent));
        let mut fetched = self.fetch_remotely(wait, &missing, None).await?.into_iter();
        Ok(local.into_iter().filter_map(|chunk| chunk.or_else(|| fetched.next())).collect())
    }

    /// Reads from this node's bucket, and from the other replicas if that is late or fails. A bucket that is only slow
    /// is waited for beyond `wait`.
    async fn fetch_with_bucket(
        &self,
        wait: Duration,
        extents: &[Extent],
    ) -> Result<Vec<Chunk>, AccessError> {
        let (limit, mut backoff) = (deadline(wait), RETRY);
        let time_left = || limit.saturating_duration_since(Instant::now());
        loop {
            let server = self.volume.server.clone();
            let hashes = Vec::from_iter(extents.iter().map(|extent| extent.hash));
            let find = move || server.find_chunks(&hashes);
            let from_peers = async {
                if !self.is_bucket_late.load(Relaxed) {
                    sleep(BUCKET_HEAD_START).await;
                }
                self.fetch_remotely(Duration::ZERO, extents, Some(&Refusal::Late)).await
            };
            let local = tokio::select! {
                local = self.volume.server.read_chunks(time_left().max(LEAST_WAIT), find) => local,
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
    pub async fn gather(&self, content: &Content) -> Result<Lease, AccessError> {
        let gather = Gather::new(&self.volume.server.chunks, content.root().map(Body::from));
        let fetch = |hashes: Vec<_>| async move {
            if hashes.is_empty() {
                return Ok(Vec::new());
            }
            let chunks = self.fetch_batch(self.access.wait, hashes, None).await?;
            Ok(chunks.iter().map(|chunk| chunk.bytes().clone()).collect())
        };
        let (lease, outcome) = gathering::drive(gather, (&self.window, LEAST_WAIT), fetch).await;
        outcome.map(|()| lease)
    }

    /// Whether each fetch from another node takes long.
    pub fn is_far(&self) -> bool {
        self.volume.router.is_far(*self.replica.lock())
    }

    /// How many bytes to ask a far replica for at once. It grows while they come quickly.
    pub fn window(&self) -> u64 {
        self.window.bytes().min(MAX_AHEAD)
    }

    /// If `own_failure` says why this node cannot supply the chunks, it is not asked again.
    async fn fetch_remotely(
        &self,
        wait: Duration,
        extents: &[Extent],
        own_failure: Option<&Refusal>,
    ) -> Result<Vec<Chunk>, AccessError> {
        let each =
            batches(extents).into_iter().map(|hashes| self.fetch_batch(wait, hashes, own_failure));
        let (start, chunks) = (Instant::now(), try_join_all(each).await?.concat());
        self.window
            .note(extents.iter().map(Extent::chunk_size).sum(), start.elapsed() < LEAST_WAIT);
        Ok(chunks)
    }

    async fn fetch_batch(
        &self,
        wait: Duration,
        hashes: Vec<ChunkHash>,
        own_failure: Option<&Refusal>,
    ) -> Result<Vec<Chunk>, AccessError> {
        let (limit, mut backoff, me) = (deadline(wait), RETRY, self.volume.server.me);
        let mut obstacles =
            BTreeMap::from_iter(own_failure.map(|it| (me, Obstacle::from(it.clone()))));
        loop {
            let (mut candidates, last) = (self.sources()?, *self.replica.lock());
            candidates.retain(|&replica| replica != me || own_failure.is_none());
            // This node has been tried. It comes last, to say what is wrong with its copy.
            candidates.sort_by_key(|&replica| {
                (replica == me, replica != last || self.volume.router.is_down(replica))
            });
            // One that falls silent is left to answer if it can, and the next is asked too.
            let (mut untried, mut attempts) = (candidates.into_iter(), FuturesUnordered::new());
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
                    () = self.volume.router.silence(asked.unwrap_or(me)), if untried.len() > 0 => {}
                }
            }
            let is_missing = |it: &Obstacle| matches!(it, Obstacle::Refused(Refusal::Missing(_)));
            if self.access.consistency == Consistency::SameVersion
                && obstacles.values().all(is_missing)
            {
                return Err(AccessError::NotRetained(self.path.clone()));
            }
            if Instant::now() >= limit {
                let obstacles = self.volume.router.name_obstacles(&obstacles);
                return Err(AccessError::Unavailable(self.path.clone(), obstacles));
            }
            sleep(backoff.delay()).await;
        }
    }

    async fn fetch_from(
        &self,
        replica: NodeId,
        hashes: Vec<ChunkHash>,
    ) -> Result<Vec<Chunk>, Refusal> {
        let fetch = Fetch::new(hashes.clone(), vec![self.root]);
        let given_up = async {
            loop {
                sleep(LEAST_WAIT).await;
                if self.volume.router.is_down(replica) {
                    return;
                }
            }
        };
        let fetched = tokio::select! {
            fetched = self.volume.server.call(replica, fetch) => fetched?,
            _ = timeout(BATCH_TIMEOUT, given_up) => return Err(Refusal::Late),
        };
        let server = self.volume.server.clone();
        let verify =
            move || Chunk::verify_all(&hashes, fetched).inspect(|chunks| server.remember(chunks));
        Ok(blocking(verify).await?)
    }

    /// The replicas that may have the body. One without bodies has others to ask, even for an access that names it.
    fn sources(&self) -> Result<Vec<NodeId>, AccessError> {
        let named = self.volume.router.usable(&self.access)?;
        let is_bodiless_here =
            named == [self.volume.server.me] && self.volume.cache_size().is_some();
        if is_bodiless_here { self.volume.router.usable(&Access::default()) } else { Ok(named) }
    }
}
