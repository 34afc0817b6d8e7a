//! Waiting for room on the disk.
//!
//! A disk can fill faster than old versions expire, sweeps run and metadata is compacted. So the jobs that do those stop resting
//! while it is short of room, and a write that does not fit waits a little for them.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_storage::{
    backend::{MetadataBackend, Room},
    body::Chunks,
};
use tokio::time::{Instant, sleep, sleep_until};

use crate::timing::deadline;

/// The least rest of a job while room is short. Readers on other nodes must have time to renew their bodies between two sweeps.
pub const HURRIED_INTERVAL: Duration = Duration::from_secs(1);

/// No disk is taken to fill faster, so one with much room is seldom looked at.
const MAX_BYTES_PER_SECOND: u64 = 2 << 30;

/// A body that was read lately goes at the third sweep after its collection.
const MAX_WAIT: Duration = Duration::from_secs(8);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// After a wait in vain, writes fail at once for this long.
const NO_WAIT: Duration = Duration::from_secs(60);

/// More than an upload holds back before it stores chunks.
const UPLOAD_BUFFER_BYTES: u64 = 2 << 20;

/// Rests until `due`, and returns `false`. Returns `true` sooner if `room` is short, but only after [`HURRIED_INTERVAL`].
pub async fn rest_unless_short(due: Instant, room: impl Fn() -> Room) -> bool {
    loop {
        let time_to_fill = Duration::from_secs(room().available / MAX_BYTES_PER_SECOND);
        sleep_until(due.min(deadline(time_to_fill.max(HURRIED_INTERVAL)))).await;
        if Instant::now() >= due {
            return false;
        }
        if room().is_short() {
            return true;
        }
    }
}

/// The room for one volume's writes on this node.
pub struct DiskRoom {
    views: Arc<dyn MetadataBackend>,
    chunks: Chunks,
    /// When a write last waited in vain.
    gave_up: Mutex<Option<Instant>>,
}

impl DiskRoom {
    pub(crate) fn new(views: Arc<dyn MetadataBackend>, chunks: Chunks) -> Self {
        Self { views, chunks, gave_up: Mutex::default() }
    }

    /// Waits for room before the next `bytes` of an upload.
    pub async fn await_for_upload(&self, bytes: usize) {
        self.await_for(|| bytes as u64 + UPLOAD_BUFFER_BYTES).await;
    }

    /// Waits a few seconds at most for room for more metadata, and for `bytes` of chunks, a number that may change meanwhile.
    /// The write itself finds out whether there is any.
    pub(crate) async fn await_for(&self, bytes: impl Fn() -> u64) {
        let chunks_fit =
            || bytes() == 0 || !self.chunks.room().is_ok_and(|it| it.available < bytes());
        let limit = deadline(MAX_WAIT);
        while self.views.room().available == 0 || !chunks_fit() {
            if self.gave_up.lock().is_some_and(|time| time.elapsed() < NO_WAIT) {
                return;
            }
            if Instant::now() >= limit {
                *self.gave_up.lock() = Some(Instant::now());
                return;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Fails if there is no room for more metadata, even after a wait.
    pub(crate) async fn require_some(&self) -> pawl_storage::Result<()> {
        if self.views.room().require_some().is_ok() {
            return Ok(());
        }
        self.await_for(|| 0).await;
        self.views.room().require_some()
    }
}
