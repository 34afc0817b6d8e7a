//! Finding chunks that are damaged or missing, and getting them from other replicas.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pawl_storage::{
    body::{Chunk, Lease},
    model::{Body, ChunkHash, NodeId, ObjectId},
    replica::{Position, Query, ScrubStep, State},
};
use tokio::time::timeout;
use tracing::{error, warn};

use super::{Served, Server};
use crate::{
    protocol::message::{Fetch, Refusal, Scrub, Scrubbed},
    runtime::{blocking, tasks::notifier::Notifier},
};

const STEP_BYTES: u64 = 4 << 20;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

/// How many chunks wait for repair, and how many damaged files are counted.
const MAX_NOTED: usize = 4096;

/// What has been found wrong with one volume's chunks since the node started.
#[derive(Default)]
pub struct Damage {
    /// Those that a read has found damaged.
    pub suspects: Mutex<BTreeSet<ChunkHash>>,
    pub notifier: Notifier,
    /// The files that the last scrub of each could not repair.
    pub files: Mutex<BTreeSet<ObjectId>>,
    pub errors: AtomicU64,
    pub repairs: AtomicU64,
}

impl Damage {
    pub fn suspect(&self, hash: ChunkHash) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MAX_NOTED && suspects.insert(hash) {
            self.notifier.notify();
        }
    }
}

impl Server {
    /// Replaces a chunk that is damaged or missing, and says whether it could.
    pub async fn mend(self: &Arc<Self>, hash: ChunkHash) -> bool {
        self.damage.errors.fetch_add(1, Relaxed);
        let Ok(Some(chunk)) = self.look_elsewhere(hash).await else {
            error!(%hash, "a chunk is damaged or missing, and no replica in reach has it; `pawl check` names its file");
            return false;
        };
        let chunks = self.chunks.clone();
        let mended = blocking(move || chunks.mend(&chunk))
            .await
            .inspect_err(|error| error!(%hash, "cannot repair a chunk: {error}"));
        self.damage.repairs.fetch_add(mended.is_ok().into(), Relaxed);
        mended
            .inspect(|_| warn!(%hash, "repaired a chunk from another replica; check the disk"))
            .is_ok()
    }

    /// `None` if every other replica says that it lacks the chunk.
    async fn look_elsewhere(self: &Arc<Self>, hash: ChunkHash) -> Served<Option<Chunk>> {
        let (members, mut outcome) = (self.running()?.news.members, Ok(None));
        for &other in members.others.0.keys() {
            let fetch = async {
                (!self.is_paused(other)).then_some(()).ok_or(Refusal::Paused)?;
                let fetched = self.call(other, Fetch::new(vec![hash], Vec::new())).await?;
                Ok(Chunk::verify_all(&[hash], fetched)?.pop())
            };
            match timeout(FETCH_TIMEOUT, fetch).await.unwrap_or(Err(Refusal::Late)) {
                Ok(chunk) => return Ok(chunk),
                Err(Refusal::Missing(_)) => {}
                Err(refusal) => outcome = Err(refusal),
            }
        }
        outcome
    }

    /// Gathers those of `bodies` that have not gone with a removed node. The updates of the others apply all the same, or they
    /// would hold up everything after them for ever.
    pub(super) async fn gather_remains(
        self: &Arc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Served<Lease> {
        let mut all = self.chunks.lease();
        for body in bodies {
            match self.fetch_whole(from, vec![body]).await {
                Ok(lease) => all.absorb(lease),
                Err(Refusal::Missing(hash))
                    if matches!(self.look_elsewhere(hash).await, Ok(None)) =>
                {
                    error!(%hash, "a file's bytes were lost with a removed node; `pawl check` names it");
                }
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(all)
    }

    /// What a step finds is looked at again, in a newer state: it may only have been swept meanwhile, or have hidden more below it.
    pub async fn scrub(self: &Arc<Self>, Scrub(from): Scrub) -> Served<Scrubbed> {
        let (mut tried, mut repaired) = (BTreeSet::new(), 0);
        loop {
            let (state, chunks) = (self.running()?.reader.state(), self.chunks.clone());
            let (step, state) =
                blocking(move || state.scrub(&chunks, from, STEP_BYTES).map(|step| (step, state)))
                    .await?;
            let new = Vec::from_iter(
                step.flaws.iter().map(|&(_, hash)| hash).filter(|&hash| tried.insert(hash)),
            );
            if new.is_empty() {
                let server = self.clone();
                return Ok(Scrubbed {
                    repaired,
                    ..blocking(move || server.conclude(&state, from, step)).await?
                });
            }
            for hash in new {
                repaired += u64::from(self.mend(hash).await);
            }
        }
    }

    fn conclude(
        &self,
        state: &State,
        from: Position,
        ScrubStep { next, bytes, flaws }: ScrubStep,
    ) -> pawl_storage::Result<Scrubbed> {
        let (mut damaged, mut files) = (BTreeSet::new(), BTreeSet::new());
        for (id, _) in flaws {
            let answer = state.answer(&Query::at(id))?;
            if answer.gone().is_none() {
                files.insert(id);
                damaged.insert((id.section, answer.path));
            }
        }
        let has_begun = |id: ObjectId| {
            (id, 0) >= (from.object, from.offset)
                && next.is_none_or(|next| (id, 0) < (next.object, next.offset))
        };
        let mut known = self.damage.files.lock();
        known.retain(|&id| !has_begun(id));
        let room = MAX_NOTED.saturating_sub(known.len());
        known.extend(files.into_iter().take(room));
        Ok(Scrubbed { next, bytes, repaired: 0, damaged, loss: None })
    }
}
