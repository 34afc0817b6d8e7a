//! Waiting for room on the disk.
//!
//! A disk can fill faster than old versions expire, sweeps run and metadata is compacted. So the jobs that do those stop resting
//! while it is short of room, and a write that does not fit waits a little for them.

use std::time::Duration;

use parking_lot::Mutex;
use pawl_storage::backend::Room;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Volume, deadline};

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

/// Rests until `due`, and returns `false`. It returns `true` sooner if `room` is short, but never before it has rested a moment.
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

/// The writes of one volume that wait for room.
#[derive(Default)]
pub struct RoomWaiters {
    /// When one last waited in vain.
    gave_up: Mutex<Option<Instant>>,
}

impl RoomWaiters {
    async fn wait(&self, has_room: impl Fn() -> bool) {
        let limit = deadline(MAX_WAIT);
        while !has_room() {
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
}

impl Volume {
    /// [`await_room`](Self::await_room), before the next `bytes` of an [`upload`](Self::upload).
    pub async fn await_upload_room(&self, bytes: usize) {
        self.await_room(bytes as u64 + UPLOAD_BUFFER_BYTES).await;
    }

    /// Waits a few seconds at most for room for more metadata, and for `bytes` of chunks. The write itself finds out whether
    /// there is any.
    pub async fn await_room(&self, bytes: u64) {
        self.await_room_for(|| bytes).await;
    }

    /// The same, for a number of bytes that may change meanwhile.
    pub(crate) async fn await_room_for(&self, bytes: impl Fn() -> u64) {
        let Some(views) = self.host.upgrade().map(|host| host.setup.backends.views.clone()) else {
            return;
        };
        let chunks_fit =
            || bytes() == 0 || !self.server.chunks.room().is_ok_and(|it| it.available < bytes());
        self.room_waiters.wait(|| views.room().available > 0 && chunks_fit()).await;
    }
}
