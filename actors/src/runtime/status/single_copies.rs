//! How many of a volume's updates are only on this node's disk, and for how long.

use std::time::Duration;

use parking_lot::Mutex;

use crate::{
    protocol::{lag::Lag, single_copies::SingleCopies},
    runtime::{Volume, uptime},
};

/// Times the oldest of those updates, from the first measurement that has found it. The monitor measures at intervals.
#[derive(Default)]
pub struct SingleCopyClock(Mutex<Lag>);

/// The number of such updates in `volume`, and the age of the oldest. A file whose writes are only saved counts as one.
pub fn measure(volume: &Volume) -> (u64, Duration) {
    let ledger = volume.server.running().map(|running| running.reader.ledger()).unwrap_or_default();
    let single =
        volume.client.read(|it| SingleCopies::find(volume.server.me, &ledger, it.outbox()));
    let is_copied = |earlier: &_| !single.overlaps(earlier);
    let age = volume.single_copies.0.lock().sample(uptime(), &single.vector(), is_copied);
    (single.count() + volume.mounts.saved_files() as u64, age)
}
