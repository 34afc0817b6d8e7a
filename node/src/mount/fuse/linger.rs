//! Spinning for a program's next request. Waking a thread on an idle core takes longer than most requests do.

use std::{
    thread,
    time::{Duration, Instant},
};

/// How long the thread stays awake after a request, if the one before it came as quickly.
const SPIN_TIME: Duration = Duration::from_micros(150);

pub struct Linger {
    /// On a single core, spinning gains nothing.
    has_cores: bool,
    /// When the last request had been dealt with.
    done: Instant,
    is_rapid: bool,
}

impl Linger {
    pub fn new() -> Self {
        let has_cores = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        Self { has_cores, done: Instant::now(), is_rapid: false }
    }

    /// Notes that a request which `began` then has been dealt with.
    pub fn note_request(&mut self, began: Instant) {
        self.is_rapid = began.saturating_duration_since(self.done) < 2 * SPIN_TIME;
        self.done = Instant::now();
    }

    /// Returns whether to look for a request again without sleeping. It first yields to any thread that has work.
    pub fn spin(&self) -> bool {
        let spins = self.has_cores && self.is_rapid && self.done.elapsed() < SPIN_TIME;
        if spins {
            thread::yield_now();
        }
        spins
    }
}
