//! What the runtime takes from its surroundings: the time, random numbers, and threads that wait for the disk.
//!
//! Timers and tasks are tokio's, whose clock a simulator can pause. The rest comes from here and from nowhere else, so that a
//! simulator which supplies an [`Env`] decides all that a node does. Like tokio's runtime, an `Env` belongs to a thread.

use std::{
    cell::RefCell,
    rc::Rc,
    sync::LazyLock,
    time::{Duration, SystemTime},
};

use pawl_storage::model::Timestamp;
use rand::{
    Rng, SeedableRng,
    distr::{
        Distribution, StandardUniform,
        uniform::{SampleRange, SampleUniform},
    },
    rngs::StdRng,
};
use tokio::{task::JoinHandle, time::Instant};

/// Simulated surroundings, in place of the machine's.
pub trait Env {
    /// A fresh random number.
    fn seed(&self) -> u64;

    /// The time since the simulation began.
    fn uptime(&self) -> Duration;

    /// The time of day, which may jump.
    fn wall_clock(&self) -> SystemTime;

    /// How long the next piece of blocking work waits for its thread.
    fn blocking_delay(&self) -> Duration;
}

thread_local! {
    static SIMULATED: RefCell<Option<Rc<dyn Env>>> = const { RefCell::new(None) };
}

/// Has the nodes that run on this thread use `env` from now on, or the machine again.
pub fn set_env(env: Option<Rc<dyn Env>>) {
    SIMULATED.set(env);
}

fn simulated<T>(ask: impl FnOnce(&dyn Env) -> T) -> Option<T> {
    SIMULATED.with_borrow(|env| env.as_deref().map(ask))
}

/// The monotonic time that the protocols are given.
pub fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    simulated(|env| env.uptime()).unwrap_or_else(|| START.elapsed())
}

/// The time that updates are labelled with.
pub fn wall_clock() -> Timestamp {
    simulated(|env| env.wall_clock()).unwrap_or_else(SystemTime::now).into()
}

/// A random value. Outside a simulation, it is fit for a secret.
pub fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    simulated_rng().map_or_else(rand::random, |mut rng| rng.random())
}

/// A random value within `range`.
pub fn random_range<T: SampleUniform>(range: impl SampleRange<T>) -> T {
    match simulated_rng() {
        Some(mut rng) => rng.random_range(range),
        None => rand::random_range(range),
    }
}

fn simulated_rng() -> Option<StdRng> {
    simulated(|env| StdRng::seed_from_u64(env.seed()))
}

/// Runs `work` on a thread that may block. It runs to its end even if nobody waits for it.
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    match simulated(|env| env.blocking_delay()) {
        None => tokio::task::spawn_blocking(work),
        Some(delay) => tokio::spawn(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            work()
        }),
    }
}
