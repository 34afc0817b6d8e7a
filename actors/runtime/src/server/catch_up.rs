//! Keeps count of how much the local replica has left to get from each peer.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_protocol::{
    acknowledgement::{Members, Report},
    backlog::Backlog,
};
use pawl_storage::{
    model::{NodeId, Vector},
    replica::Knowledge,
};
use tokio::time::Instant;

use super::gathering::Window;

/// A reconciler that lacks room tries again well within this time.
const NO_ROOM_MEMORY: Duration = Duration::from_secs(15);

/// The progress of one replica's reconcilers.
#[derive(Default)]
pub struct CatchUp(Mutex<BTreeMap<NodeId, Progress>>);

#[derive(Default)]
struct Progress {
    /// The peer's stable heads, and what it holds beyond them, by its last report.
    heads: Vector,
    recent: Vector,
    /// The bytes of the checkpoints that are needed, and of their pages that are stored.
    checkpoint_bytes: u64,
    stored_page_bytes: u64,
    batch: Option<Batch>,
    /// When a batch last did not fit on the disk.
    lacked_room: Option<Instant>,
}

/// The updates, or the page of a checkpoint, whose bodies are being fetched.
struct Batch {
    bytes: u64,
    window: Arc<Window>,
    /// The window's count of stored bytes when the batch began.
    stored_before: u64,
}

impl CatchUp {
    fn change(&self, peer: NodeId, change: impl FnOnce(&mut Progress)) {
        change(self.0.lock().entry(peer).or_default());
    }

    /// Notes what `peer` holds.
    pub fn note_report(&self, peer: NodeId, report: &Report) {
        self.change(peer, |progress| {
            progress.heads = report.heads.clone();
            progress.recent = report.recent();
            progress.checkpoint_bytes = 0;
            progress.stored_page_bytes = 0;
        });
    }

    /// Notes how large the checkpoints are that `peer` is sending.
    pub fn note_checkpoint(&self, peer: NodeId, bytes: u64) {
        self.change(peer, |progress| progress.checkpoint_bytes = bytes);
    }

    /// Notes that about `bytes` are to come through `window`. A batch that has failed is resumed, and keeps its count.
    pub fn begin_batch(&self, peer: NodeId, bytes: u64, window: Arc<Window>) {
        self.change(peer, |progress| {
            let resumed = progress.batch.as_ref().map(|batch| batch.stored_before);
            let stored_before = resumed.unwrap_or_else(|| window.stored_bytes());
            progress.batch = Some(Batch { bytes, window, stored_before });
        });
    }

    /// Notes that the batch is stored.
    pub fn end_batch(&self, peer: NodeId) {
        self.change(peer, |progress| {
            let bytes = progress.batch.take().map_or(0, |batch| batch.bytes);
            progress.stored_page_bytes = progress.stored_page_bytes.saturating_add(bytes);
            progress.lacked_room = None;
        });
    }

    /// Notes that the batch does not fit on the disk.
    pub fn note_no_room(&self, peer: NodeId) {
        self.change(peer, |progress| progress.lacked_room = Some(Instant::now()));
    }

    /// Forgets the peers that are no longer among `members`.
    pub fn keep_only(&self, members: &Members) {
        self.0.lock().retain(|peer, _| members.others.0.contains_key(peer));
    }

    /// What a replica with `knowledge` lacks of the peer that is furthest ahead.
    pub fn backlog(&self, knowledge: &Knowledge, members: &Members) -> Backlog {
        let mut all = Backlog::default();
        for (&peer, progress) in self.0.lock().iter() {
            let shared = members.shared_with(peer);
            let needs_checkpoint = !knowledge.holds(&progress.heads.among(&shared));
            if !needs_checkpoint && knowledge.holds(&progress.recent.among(&shared)) {
                continue;
            }
            let (mut bytes, stored) = progress.batch.as_ref().map_or((0, 0), |batch| {
                (batch.bytes, batch.window.stored_bytes().saturating_sub(batch.stored_before))
            });
            if needs_checkpoint {
                let pages = progress.checkpoint_bytes.saturating_sub(progress.stored_page_bytes);
                bytes = bytes.max(pages);
            } else {
                let lacked = count_lacked(knowledge, &progress.recent.among(&shared));
                all.updates = all.updates.max(lacked);
            }
            all.bytes = all.bytes.max(bytes.saturating_sub(stored));
            all.needs_room |= progress.lacked_room.is_some_and(|at| at.elapsed() < NO_ROOM_MEMORY);
        }
        all
    }
}

/// How many updates of `vector` the replica lacks.
fn count_lacked(knowledge: &Knowledge, vector: &Vector) -> u64 {
    let each = vector.iter().map(|(section, last)| {
        let held = knowledge.recent().get(section, last.writer);
        last.counter.saturating_sub(held.max(knowledge.stable().get(section, last.writer)))
    });
    each.fold(0, u64::saturating_add)
}
