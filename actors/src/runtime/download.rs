//! Reading a body. Chunks are named by their hash, so any replica that has one may supply it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use pawl_storage::{
    body::{Chunk, Traversal},
    model::{Content, Extent, NodeId, Path},
};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Access, AccessError, Volume, blocking, deadline,
    mediator::{LEAST_WAIT, RETRY},
};
use crate::protocol::message::{Fetch, Refusal};

/// A replica that still answers probes gets this long for one batch, however slow its link.
const BATCH_TIMEOUT: Duration = Duration::from_secs(120);

const PROTECT_INTERVAL: Duration = Duration::from_millis(500);

/// The bytes of one version of one file, a batch at a time.
pub struct Download {
    volume: Arc<Volume>,
    access: Access,
    path: Path,
    /// The replica to try first: the last that worked.
    source: NodeId,
    inline: Option<Bytes>,
    root: Option<Extent>,
    traversal: Traversal,
    _protection: Option<AbortOnDropHandle<()>>,
}

impl Download {
    pub(super) fn new(
        volume: Arc<Volume>,
        access: Access,
        (path, source): (Path, NodeId),
        content: Content,
    ) -> Self {
        let (root, traversal) = (content.root(), Traversal::new(content.root()));
        let inline = if let Content::Inline(bytes) = content { Some(bytes) } else { None };
        let protect = |root| tokio::spawn(protect(volume.clone(), access.clone(), root));
        let _protection = root.map(protect).map(AbortOnDropHandle::new);
        Self { volume, access, path, source, inline, root, traversal, _protection }
    }

    /// The next pieces, or none at the end.
    pub async fn next(&mut self) -> Result<Vec<Bytes>, AccessError> {
        if let Some(bytes) = self.inline.take() {
            return Ok(vec![bytes]);
        }
        loop {
            let leaves = self.traversal.pop_leaves();
            if !leaves.is_empty() {
                let chunks = self.fetch(leaves).await?;
                return Ok(chunks.iter().map(|chunk| chunk.bytes().clone()).collect());
            }
            let Some(node) = self.traversal.pop() else { return Ok(Vec::new()) };
            for chunk in self.fetch(vec![node]).await? {
                self.traversal.descend(node, &chunk)?;
            }
        }
    }

    async fn fetch(&mut self, extents: Vec<Extent>) -> Result<Vec<Chunk>, AccessError> {
        let (limit, mut backoff) = (deadline(self.access.wait), RETRY);
        let mut obstacles = BTreeMap::new();
        loop {
            let mut candidates = self.volume.candidates(&self.access)?;
            candidates.sort_by_key(|&replica| replica != self.source);
            for replica in candidates {
                match self.fetch_from(replica, extents.clone()).await {
                    Ok(chunks) => {
                        self.source = replica;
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
        extents: Vec<Extent>,
    ) -> Result<Vec<Chunk>, Refusal> {
        let hashes = extents.iter().map(|extent| extent.hash).collect();
        let fetch = self.volume.server.call(replica, Fetch { hashes, reading: self.root });
        let given_up = async {
            loop {
                sleep(LEAST_WAIT).await;
                if self.volume.selector.lock().estimate(replica).is_down() {
                    return;
                }
            }
        };
        let fetched = tokio::select! {
            fetched = fetch => fetched?,
            _ = timeout(BATCH_TIMEOUT, given_up) => return Err(Refusal::Late),
        };
        let verify = move || {
            let mut fetched = fetched.into_iter();
            let next =
                |extent: Extent| Chunk::verify(extent.hash, fetched.next().unwrap_or_default());
            extents.into_iter().map(next).collect::<Result<_, _>>()
        };
        Ok(blocking(verify).await?)
    }
}

/// Tells the replicas that `root` is still being read, however long its reader rests.
async fn protect(volume: Arc<Volume>, access: Access, root: Extent) {
    loop {
        sleep(PROTECT_INTERVAL).await;
        let tell = |replica| {
            let nothing = Fetch { hashes: Vec::new(), reading: Some(root) };
            timeout(PROTECT_INTERVAL, volume.server.call(replica, nothing))
        };
        join_all(volume.candidates(&access).unwrap_or_default().into_iter().map(tell)).await;
    }
}
