//! What the latest calls have shown of a bucket.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The text of one cause differs with each request. So the first text is kept for this long, or each request would be logged.
const CAUSE_LIFETIME: Duration = Duration::from_secs(30);

/// A bucket that is full or read-only fails in one direction only.
#[derive(Clone, Copy)]
pub(super) enum Direction {
    Read,
    Write,
}

#[derive(Debug, Default)]
pub(super) struct Health {
    /// For each direction, when and why a call has failed, unless a later one has succeeded.
    failures: Mutex<[Option<(Instant, String)>; 2]>,
    received_bytes: AtomicU64,
}

impl Health {
    pub fn note_success(&self, direction: Direction) {
        self.failures.lock()[direction as usize] = None;
    }

    pub fn note_failure(&self, direction: Direction, cause: &str) {
        let failure = &mut self.failures.lock()[direction as usize];
        if failure.as_ref().is_none_or(|(noted, _)| noted.elapsed() > CAUSE_LIFETIME) {
            *failure = Some((Instant::now(), cause.to_owned()));
        }
    }

    pub fn is_failing(&self, direction: Direction) -> bool {
        self.failures.lock()[direction as usize].is_some()
    }

    /// Why the bucket fails, if it does.
    pub fn failure(&self) -> Option<String> {
        self.failures.lock().iter().flatten().max().map(|(_, cause)| cause.clone())
    }

    pub fn note_received(&self, bytes: usize) {
        self.received_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// The bytes of all successful replies so far.
    pub fn received_bytes(&self) -> u64 {
        self.received_bytes.load(Relaxed)
    }
}
