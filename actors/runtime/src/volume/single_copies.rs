//! How many of a volume's updates are only on this node's disk, and for how long.

use std::time::Duration;

use parking_lot::Mutex;
use pawl_protocol::{lag::Lag, single_copies::SingleCopies};

use super::Volume;
use crate::env::uptime;

/// Times the oldest single-copy update, from the first measurement that has found it. The monitor measures at intervals.
#[derive(Default)]
pub struct SingleCopyClock(Mutex<Lag>);

/// Counts the single-copy updates, and gives the age of the oldest. A file whose writes are only saved counts as one.
pub fn measure(volume: &Volume) -> (u64, Duration) {
    let running = volume.server.replica.running();
    let knowledge = running.map(|running| running.reader.knowledge()).unwrap_or_default();
    let single =
        volume.client.read(|it| SingleCopies::find(volume.server.me, &knowledge, it.outbox()));
    let is_copied = |earlier: &_| !single.overlaps(earlier);
    let age = volume.single_copies.0.lock().sample(uptime(), &single.vector(), is_copied);
    (single.count() + volume.caches.saved_files() as u64, age)
}
