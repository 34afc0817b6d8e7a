//! Finding the chunks of a body. They are named by their hash, so any node may supply them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_storage::{
    body::{Chunk, Gather, Lease},
    model::{Body, ChunkHash, Content, Extent, NodeId, Path},
};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Access, AccessError, Volume, blocking, deadline,
    keeper::Kept,
    mediator::{LEAST_WAIT, RETRY},
    threads::{Patience, waiting},
};
use crate::protocol::message::{Fetch, Refusal};

/// A replica that still answers probes gets this long for one batch, however slow its link.
const BATCH_TIMEOUT: Duration = Duration::from_secs(120);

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
    _kept: Kept,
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
        Self { volume: volume.clone(), access: access.clone(), path, root, replica, _kept }
    }

    /// Gets at most [`MAX_BATCH`](pawl_storage::body::MAX_BATCH) chunks. Those that are here are
    /// not asked for: they may be in the outbox, and nowhere else yet.
    pub async fn fetch(&self, hashes: Vec<ChunkHash>) -> Result<Vec<Chunk>, AccessError> {
        let chunks = self.volume.server.chunks.clone();
        let find = move |hash| (hash, chunks.find(hash).ok().flatten());
        let needs = (self.root.len <= SMALL).then_some(Patience::Brief);
        let local = waiting(needs, move || Vec::from_iter(hashes.into_iter().map(find))).await;
        let missing = local.iter().filter(|(_, chunk)| chunk.is_none()).map(|(hash, _)| *hash);
        let mut fetched = self.fetch_remotely(missing.collect()).await?.into_iter();
        Ok(local.into_iter().filter_map(|(_, chunk)| chunk.or_else(|| fetched.next())).collect())
    }

    /// Makes `content` whole on this node. What this node lacks of it is part of this body.
    pub async fn gather(&self, content: &Content) -> Result<Lease, AccessError> {
        let bodies = content.root().map(Body::from);
        let (mut gather, mut fetched) =
            (Gather::new(&self.volume.server.chunks, bodies), Vec::new());
        loop {
            let wanted;
            (wanted, gather) = blocking(move || (gather.advance(fetched), gather)).await;
            let Some(hashes) = wanted? else { return Ok(gather.into_lease()) };
            let chunks = self.fetch_remotely(hashes).await?;
            fetched = chunks.iter().map(|chunk| chunk.bytes().clone()).collect();
        }
    }

    async fn fetch_remotely(&self, hashes: Vec<ChunkHash>) -> Result<Vec<Chunk>, AccessError> {
        if hashes.is_empty() {
            return Ok(Vec::new());
        }
        let (limit, mut backoff) = (deadline(self.access.wait), RETRY);
        let mut obstacles = BTreeMap::new();
        loop {
            let (mut candidates, last) =
                (self.volume.candidates(&self.access)?, *self.replica.lock());
            candidates.sort_by_key(|&replica| replica != last || self.is_down(replica));
            for replica in candidates {
                match self.fetch_from(replica, hashes.clone()).await {
                    Ok(chunks) => {
                        *self.replica.lock() = replica;
                        return Ok(chunks);
                    }
                    Err(refusal) => obstacles.insert(replica, refusal.into()),
                };
            }
            if Instant::now() >= limit {
                let obstacles = self.volume.name_obstacles(&obstacles);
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
        let fetch = Fetch { hashes: hashes.clone(), reading: vec![self.root] };
        let given_up = async {
            loop {
                sleep(LEAST_WAIT).await;
                if self.is_down(replica) {
                    return;
                }
            }
        };
        let fetched = tokio::select! {
            fetched = self.volume.server.call(replica, fetch) => fetched?,
            _ = timeout(BATCH_TIMEOUT, given_up) => return Err(Refusal::Late),
        };
        let verify = move || {
            let mut fetched = fetched.into_iter();
            let next = |hash| Chunk::verify(hash, fetched.next().unwrap_or_default());
            hashes.into_iter().map(next).collect::<Result<_, _>>()
        };
        Ok(blocking(verify).await?)
    }

    fn is_down(&self, replica: NodeId) -> bool {
        self.volume.selector.lock().estimate(replica).is_down()
    }
}
