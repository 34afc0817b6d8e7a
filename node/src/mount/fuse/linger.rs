//! Staying awake for a program's next request. Waking a thread on an idle core takes longer than
//! answering most requests does.

use std::{
    os::fd::OwnedFd,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How long the thread stays awake after a request, if the one before it came as quickly.
const PATIENCE: Duration = Duration::from_micros(150);

pub struct Linger {
    device: OwnedFd,
    /// When the last request had been dealt with.
    done: Mutex<Instant>,
}

impl Linger {
    /// On one core there is nothing to gain.
    pub fn new(device: OwnedFd) -> Option<Self> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        (cores > 1).then(|| Self { device, done: Instant::now().into() })
    }

    /// Follows a request that `began` then. It gives way to any thread that has work.
    pub fn after(&self, began: Instant) {
        let now = Instant::now();
        let is_brisk = began
            .saturating_duration_since(std::mem::replace(&mut self.done.lock(), now))
            < 2 * PATIENCE;
        let is_quiet = || {
            poll(&mut [PollFd::new(&self.device, PollFlags::IN)], Some(&Timespec::default()))
                == Ok(0)
        };
        while is_brisk && now.elapsed() < PATIENCE && is_quiet() {
            thread::yield_now();
        }
    }
}
