//! What the runtime takes from its surroundings: the time, random numbers, and threads that wait for the disk.
//!
//! Timers and tasks are tokio's, whose clock a simulator can pause. The rest comes from here and from nowhere else, so that a
//! simulator which supplies an [`Env`] decides all that a node does. Like tokio's runtime, an `Env` belongs to a thread.

use std::{
    cell::RefCell,
    sync::{Arc, LazyLock},
    time::{Duration, SystemTime},
};

use futures_util::future::BoxFuture;
use pawl_storage::model::Timestamp;
use rand::{
    Rng, SeedableRng,
    distr::{
        Distribution, StandardUniform,
        uniform::{SampleRange, SampleUniform},
    },
    rngs::StdRng,
};
use tokio::{runtime::Handle, sync::oneshot, task::JoinHandle, time::Instant};

/// Simulated surroundings, in place of the machine's.
pub trait Env: Send + Sync {
    /// A fresh random number.
    fn seed(&self) -> u64;

    /// The time since the simulation began.
    fn uptime(&self) -> Duration;

    /// The time of day, which may jump.
    fn wall_clock(&self) -> SystemTime;

    /// How long the next piece of blocking work waits for its thread.
    fn blocking_delay(&self) -> Duration;

    /// Runs `work` on a thread of its own. Until it ends or is [suspended](Self::suspend), nothing else runs.
    fn run_suspendable(self: Arc<Self>, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;

    /// Suspends the calling work until `task` has ended. Meanwhile the rest of the simulation goes on.
    fn suspend(&self, task: BoxFuture<'static, ()>);
}

thread_local! {
    static SIMULATED: RefCell<Option<Arc<dyn Env>>> = const { RefCell::new(None) };
}

/// Has the nodes that run on this thread use `env` from now on, or the machine again.
pub fn set_env(env: Option<Arc<dyn Env>>) {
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

/// Like [`spawn_blocking`], for work that may call [`block_on`] or [`yield_point`].
pub fn spawn_suspendable<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let Some(env) = SIMULATED.with_borrow(Clone::clone) else {
        return tokio::task::spawn_blocking(work);
    };
    let (sender, result) = oneshot::channel();
    tokio::spawn(async move {
        env.run_suspendable(Box::new(move || drop(sender.send(work())))).await;
        result.await.unwrap_or_else(|_| panic!("suspendable work has panicked"))
    })
}

/// Has the calling thread wait for `task`. Storage reads are synchronous, so this is how one reaches another node.
pub fn block_on<T: Send + 'static>(
    runtime: &Handle,
    task: impl Future<Output = T> + Send + 'static,
) -> T {
    let Some(env) = SIMULATED.with_borrow(Clone::clone) else { return runtime.block_on(task) };
    let (sender, mut result) = oneshot::channel();
    env.suspend(Box::pin(async move { drop(sender.send(task.await)) }));
    result.try_recv().unwrap_or_else(|_| unreachable!("the task has ended"))
}

/// Lets a simulator run other work here, as a machine's other threads can. The caller must hold no lock.
pub fn yield_point() {
    if let Some(delay) = simulated(|env| env.blocking_delay()).filter(|delay| !delay.is_zero()) {
        simulated(|env| env.suspend(Box::pin(tokio::time::sleep(delay))));
    }
}
