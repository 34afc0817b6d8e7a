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
use pawl_protocol::{
    message::{Fetch, Refusal, Scrub, Scrubbed},
    planted::Bug,
};
use pawl_storage::{
    body::{Chunk, ChunkLease},
    model::{Body, ChunkHash, NodeId, ObjectId},
    replica::{Position, Query, ScrubStep, State},
};
use tracing::{error, warn};

use super::{Served, Server};
use crate::{
    tasks::{notifier::Notifier, threads::blocking},
    timing::within,
};

const STEP_BYTES: u64 = 4 << 20;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

/// How many chunks wait for repair, and how many damaged files are counted.
const MAX_NOTED: usize = 4096;

/// What has been found wrong with one volume's chunks since the node started.
#[derive(Default)]
pub struct Damage {
    /// The chunks that a read has found damaged.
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
    /// Replaces a chunk that is damaged or missing, and returns whether it could.
    pub async fn repair(self: &Arc<Self>, hash: ChunkHash) -> bool {
        self.damage.errors.fetch_add(1, Relaxed);
        if Bug::NeverRepair.is_planted() {
            return false;
        }
        let Ok(Some(chunk)) = self.look_elsewhere(hash).await else {
            error!(%hash, "a chunk is damaged or missing, and no replica in reach has it; `pawl check` names its file");
            return false;
        };
        let chunks = self.chunks.clone();
        if let Err(error) = blocking(move || chunks.repair(&chunk)).await {
            error!(%hash, "cannot repair a chunk: {error}");
            return false;
        }
        self.damage.repairs.fetch_add(1, Relaxed);
        warn!(%hash, "repaired a chunk from another replica; check the disk");
        true
    }

    /// Fetches a chunk from any other replica. Returns `None` if every other replica says that it lacks the chunk.
    async fn look_elsewhere(self: &Arc<Self>, hash: ChunkHash) -> Served<Option<Chunk>> {
        let members = self.replica.members()?;
        let mut outcome = Ok(None);
        for &other in members.others.0.keys() {
            let fetch = async {
                if self.peers.is_paused(other) {
                    return Err(Refusal::Paused);
                }
                let fetched = self.call(other, Fetch::new(vec![hash], Vec::new())).await?;
                Ok(Chunk::verify_all(&[hash], fetched)?.pop())
            };
            match within(FETCH_TIMEOUT, fetch).await {
                Ok(chunk) => return Ok(chunk),
                Err(Refusal::Missing(_)) => {}
                Err(refusal) => outcome = Err(refusal),
            }
        }
        outcome
    }

    /// Gathers the `bodies` that were not lost with a removed node. Updates whose bodies are lost apply all the same, or they
    /// would hold up everything after them for ever.
    pub(super) async fn gather_surviving(
        self: &Arc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Served<ChunkLease> {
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

    /// Scrubs one step from a position, and repairs what it finds. After a repair the step is repeated in a newer state:
    /// a missing chunk may only have been swept meanwhile, and a damaged manifest may have hidden more damage below it.
    pub async fn scrub(self: &Arc<Self>, Scrub(from): Scrub) -> Served<Scrubbed> {
        let mut tried = BTreeSet::new();
        let mut repaired = 0;
        loop {
            let state = self.replica.state()?;
            let server = self.clone();
            let chunks = self.chunks.clone();
            let step = move || state.scrub(&chunks, from, STEP_BYTES).map(|step| (step, state));
            let (step, state) = blocking(step).await?;
            let damaged = step.damaged.iter().map(|&(_, hash)| hash);
            let new = Vec::from_iter(damaged.filter(|&hash| tried.insert(hash)));
            if new.is_empty() {
                let report = blocking(move || server.report_step(&state, from, step)).await?;
                return Ok(Scrubbed { repaired, ..report });
            }
            for hash in new {
                repaired += u64::from(self.repair(hash).await);
            }
        }
    }

    /// Names the files that are still damaged after a step, and updates the list of damaged files for the step's range.
    fn report_step(
        &self,
        state: &State,
        from: Position,
        ScrubStep { next, bytes, damaged: found }: ScrubStep,
    ) -> pawl_storage::Result<Scrubbed> {
        let mut damaged = BTreeSet::new();
        let mut files = BTreeSet::new();
        for (id, _) in found {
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
