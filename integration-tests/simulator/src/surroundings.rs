//! The clock, the random numbers and the threads of a run.

use std::{
    cell::RefCell,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use pawl_protocol::planted::{plant, planted};
use pawl_runtime::{Env, set_env};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use tokio::{runtime::Handle, time::Instant};

use crate::trace::Trace;

/// The time of day at which every run begins, as seconds since 1970.
const EPOCH: u64 = 1_600_000_000;

pub struct Surroundings {
    pub trace: Arc<Trace>,
    rng: Mutex<ChaCha8Rng>,
    start: Instant,
    /// What the wall clock would have shown at the start, given its jumps since.
    epoch: Mutex<SystemTime>,
    /// The share of blocking work that is slow.
    slow_work: f64,
}

/// How a worker thread hands the turn to the run's own thread, and gets it back.
struct Turns {
    suspend: mpsc::Sender<BoxFuture<'static, ()>>,
    resumed: mpsc::Receiver<()>,
}

thread_local! {
    static WORKER: RefCell<Option<Turns>> = const { RefCell::new(None) };
}

impl Surroundings {
    pub fn new(seed: u64, trace: Arc<Trace>) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        Self {
            trace,
            slow_work: *[0.0, 0.05, 0.3].choose(&mut rng).unwrap(),
            rng: rng.into(),
            start: Instant::now(),
            epoch: Mutex::new(UNIX_EPOCH + Duration::from_secs(EPOCH)),
        }
    }

    pub fn rng(&self) -> MutexGuard<'_, ChaCha8Rng> {
        self.rng.lock()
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
        *self.epoch.lock() = UNIX_EPOCH + Duration::from_secs(seconds);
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
        *self.epoch.lock() + self.uptime()
    }

    fn blocking_delay(&self) -> Duration {
        if self.chance(self.slow_work) { self.millis(1..20) } else { Duration::ZERO }
    }

    /// The two threads take turns, so the order of events stays a function of the seed.
    fn run_suspendable(self: Arc<Self>, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let (suspend, suspensions) = mpsc::channel();
        let (resume, resumed) = mpsc::channel();
        let (runtime, bug) = (Handle::current(), planted());
        let worker = move || {
            let _entered = runtime.enter();
            let _capture = self.trace.capture_logs_and_panics();
            set_env(Some(self));
            plant(bug);
            WORKER.set(Some(Turns { suspend, resumed }));
            catch_unwind(AssertUnwindSafe(work)).ok();
            WORKER.set(None);
        };
        Box::pin(async move {
            thread::spawn(worker);
            loop {
                let Ok(task) = suspensions.recv() else { return };
                task.await;
                resume.send(()).unwrap();
            }
        })
    }

    fn suspend(&self, task: BoxFuture<'static, ()>) {
        let is_resumed = WORKER.with_borrow(|turns| {
            let Some(turns) = turns else { panic!("this work is not suspendable") };
            turns.suspend.send(task).is_ok() && turns.resumed.recv().is_ok()
        });
        if !is_resumed {
            // The run is over.
            resume_unwind(Box::new(()));
        }
    }
}
