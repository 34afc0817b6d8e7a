//! Keeps the local replica from narrowing its scope while it is becoming the home.

use std::time::Duration;

use parking_lot::Mutex;
use pawl_protocol::home::Home;
use tokio::time::Instant;

/// How long a handover of the home may take.
pub const HANDOVER_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct LocalRole {
    /// Serializes changes of the local replica's scope and pins.
    pub changes: tokio::sync::Mutex<()>,
    /// The epoch after which this node has agreed to be the home, and when it agreed.
    agreement: Mutex<Option<(u64, Instant)>>,
}

impl LocalRole {
    pub fn agree_to_succeed(&self, home: &Home) {
        *self.agreement.lock() = Some((home.epoch, Instant::now()));
    }

    /// Whether this node may be about to succeed `home`, and so must keep its full replica.
    pub fn is_successor_of(&self, home: &Home) -> bool {
        self.agreement.lock().is_some_and(|(epoch, since)| {
            epoch == home.epoch && since.elapsed() < 2 * HANDOVER_TIMEOUT
        })
    }
}
