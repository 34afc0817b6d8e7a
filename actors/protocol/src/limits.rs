//! Size limits that several modules share.

use pawl_storage::{codec, model::Update};

/// The most bytes of one transaction's work. Files of up to 4 KiB count in full, and larger files about 200 bytes.
pub const MAX_WORK_BYTES: usize = 64 << 20;

/// Limits how many updates go into one message: about a mebibyte of them, and not so many bodies
/// that the first update waits long for the bodies of the last.
#[derive(Default)]
pub(super) struct Budget {
    bytes: usize,
    bodies: u64,
}

impl Budget {
    /// Counts `update`, and returns whether there was room for it. There always is for the first.
    pub fn admit(&mut self, update: &Update) -> bool {
        let room = self.bytes < 1 << 20 && self.bodies < 64 << 20;
        self.bytes += codec::size(update);
        self.bodies = self.bodies.saturating_add(update.weight());
        room
    }
}
