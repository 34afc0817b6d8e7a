//! Spinning for a program's next request. Waking a thread on an idle core takes longer than most requests do.

use std::{
    os::fd::OwnedFd,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How long the thread stays awake after a request, if the one before it came as quickly.
const SPIN_TIME: Duration = Duration::from_micros(150);

pub struct Linger {
    device: OwnedFd,
    /// When the last request had been dealt with.
    done: Mutex<Instant>,
}

impl Linger {
    /// Returns `None` on a single core, where spinning gains nothing.
    pub fn new(device: OwnedFd) -> Option<Self> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        (cores > 1).then(|| Self { device, done: Instant::now().into() })
    }

    /// Spins after a request that started at `began`, until the next arrives or [`SPIN_TIME`] is over. It yields to
    /// any thread that has work.
    pub fn after(&self, began: Instant) {
        let now = Instant::now();
        let previous = std::mem::replace(&mut *self.done.lock(), now);
        let is_rapid = began.saturating_duration_since(previous) < 2 * SPIN_TIME;
        let device = || [PollFd::new(&self.device, PollFlags::IN)];
        let is_quiet = || poll(&mut device(), Some(&Timespec::default())) == Ok(0);
        while is_rapid && now.elapsed() < SPIN_TIME && is_quiet() {
            thread::yield_now();
        }
    }
}
