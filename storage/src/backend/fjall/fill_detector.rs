//! Notices that something is filling the disk quickly.
//!
//! Such a program would take any room that the ballast frees, and the room that a compaction has counted on. It usually stops once
//! the disk is full. So the ballast is kept, and no compaction begins, until the free space is steady.

use std::time::{Duration, Instant};

/// The free space is steady if it has not fallen by a step for this long.
const STEADY_TIME: Duration = Duration::from_millis(300);

pub struct FillDetector {
    /// The least fall that counts. A smaller fall may come from the store's own writes.
    step: u64,
    /// The most free space that there has been since it last fell by a step.
    peak: u64,
    fell_at: Option<Instant>,
}

impl FillDetector {
    pub fn new(step: u64) -> Self {
        Self { step, peak: 0, fell_at: None }
    }

    /// Records that `available` bytes are free at `now`, and returns whether the free space is steady.
    pub fn is_steady(&mut self, available: u64, now: Instant) -> bool {
        if available + self.step < self.peak {
            self.fell_at = Some(now);
            self.peak = available;
        }
        self.peak = self.peak.max(available);
        self.fell_at.is_none_or(|time| now - time >= STEADY_TIME)
    }
}

#[test]
fn free_space_is_steady_a_moment_after_its_last_large_fall() {
    let (mut fill, start) = (FillDetector::new(10), Instant::now());
    let samples = [(100, 0), (95, 100), (89, 200), (80, 400), (78, 450), (78, 700), (500, 800)];
    let steady =
        samples.map(|(free, millis)| fill.is_steady(free, start + Duration::from_millis(millis)));
    assert_eq!(steady, [true, true, false, false, false, false, true]);
}
