//! The clock and the random numbers of a run.

use std::{
    cell::{Cell, RefCell, RefMut},
    ops::Range,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use pawl_actors::runtime::Env;
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use tokio::time::Instant;

/// The time of day at which every run begins, as seconds since 1970.
const EPOCH: u64 = 1_600_000_000;

pub struct Surroundings {
    rng: RefCell<ChaCha8Rng>,
    start: Instant,
    /// What the wall clock would have shown at the start, given its jumps since.
    epoch: Cell<SystemTime>,
    /// The share of blocking work that is slow.
    slow_work: f64,
}

impl Surroundings {
    pub fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        Self {
            slow_work: *[0.0, 0.05, 0.3].choose(&mut rng).unwrap(),
            rng: rng.into(),
            start: Instant::now(),
            epoch: Cell::new(UNIX_EPOCH + Duration::from_secs(EPOCH)),
        }
    }

    pub fn rng(&self) -> RefMut<'_, ChaCha8Rng> {
        self.rng.borrow_mut()
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.rng().random_bool(probability)
    }

    pub fn below(&self, limit: usize) -> usize {
        self.rng().random_range(0..limit)
    }

    pub fn pick<T: Clone>(&self, among: &[T]) -> T {
        among[self.below(among.len())].clone()
    }

    pub fn millis(&self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.rng().random_range(range))
    }

    /// Sets the wall clock forwards or back, by up to a day.
    pub fn jump_clock(&self) {
        let seconds = self.rng().random_range(EPOCH - 86_400..EPOCH + 86_400);
        self.epoch.set(UNIX_EPOCH + Duration::from_secs(seconds));
    }
}

impl Env for Surroundings {
    fn seed(&self) -> u64 {
        self.rng().random()
    }

    fn uptime(&self) -> Duration {
        self.start.elapsed()
    }

    fn wall_clock(&self) -> SystemTime {
        self.epoch.get() + self.uptime()
    }

    fn blocking_delay(&self) -> Duration {
        if self.chance(self.slow_work) { self.millis(1..20) } else { Duration::ZERO }
    }
}
