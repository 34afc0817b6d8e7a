//! Deciding how far ahead of a reader to fetch.

use std::ops::Range;

/// How much of a file one task fetches.
pub const STEP: u64 = 1 << 20;

/// The read-ahead state of one file.
#[derive(Clone, Copy, Default)]
pub struct ReadAhead {
    /// The offsets where sequential reading began, where it has got to, and up to which chunks are requested.
    start: u64,
    reached: u64,
    asked: u64,
}

impl ReadAhead {
    /// Notes a read, and returns the range to prefetch. The window grows as long as reading stays sequential.
    pub fn advance(&mut self, read: Range<u64>, window: u64) -> Range<u64> {
        if read.start.abs_diff(self.reached) > STEP {
            *self = Self { start: read.start, reached: read.end, asked: read.end };
        }
        self.reached = self.reached.max(read.end);
        let wanted =
            self.reached.saturating_add(window.min((self.reached - self.start).saturating_mul(4)));
        let from = self.asked.max(self.reached);
        self.asked = from + wanted.saturating_sub(from) / STEP * STEP;
        from..self.asked
    }
}

#[test]
fn only_sequential_reads_cause_read_ahead() {
    let mut run = ReadAhead::default();
    let page = 128 << 10;
    let due = Vec::from_iter((0..200).map(|n| run.advance(n * page..(n + 1) * page, 4 * STEP)));
    let asked = Vec::from_iter(due.iter().filter(|range| !range.is_empty()));
    assert!(due[0].is_empty() && asked.windows(2).all(|pair| pair[0].end == pair[1].start));
    assert!((3 * STEP..=4 * STEP).contains(&(run.asked - 200 * page)));
    assert!((1..50).all(|n| run.advance(n << 30..(n << 30) + page, 4 * STEP).is_empty()));
}
