//! Which thread waits for the disk.
//!
//! Never an async worker. But handing work to another thread and back costs more than most reads
//! do, so a thread that is not a worker can offer to do the short waits of a future itself.

use std::{
    cell::Cell,
    task::{Context, Waker},
};

use tokio::task::JoinHandle;

use crate::env;

/// The longest wait that some work has, or that a thread allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BlockingClass {
    /// A few small reads, or writes that are not synced.
    Brief,
    /// One sync of a small write.
    Sync,
}

thread_local! {
    static CLASS: Cell<Option<BlockingClass>> = const { Cell::new(None) };
}

/// Runs `task` on this thread for as long as `class` allows, and the rest of it on `runtime`.
pub fn begin_here(
    runtime: &tokio::runtime::Handle,
    class: BlockingClass,
    task: impl Future<Output = ()> + Send + 'static,
) {
    let _entered = runtime.enter();
    let mut task = Box::pin(task);
    CLASS.set(Some(class));
    // Spawning polls it again, with a waker that works.
    let poll = || task.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(poll));
    CLASS.set(None);
    if outcome.is_ok_and(|poll| poll.is_pending()) {
        runtime.spawn(task);
    }
}

/// Like [`blocking`], but on this thread if the thread's blocking class covers what `work` `needs`.
pub async fn waiting<T: Send + 'static>(
    needs: Option<BlockingClass>,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if needs.is_some() && needs <= CLASS.get() { work() } else { blocking(work).await }
}

/// [`waiting`], for work that is [`BlockingClass::Brief`].
pub async fn briefly<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    waiting(Some(BlockingClass::Brief), work).await
}

/// Runs disk or CPU work off the async workers. A panic there becomes a panic here.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    join(env::spawn_blocking(work)).await
}

/// Like [`blocking`], for work that may wait for another node, or has a yield point.
pub(crate) async fn suspendable<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    join(env::spawn_suspendable(work)).await
}

async fn join<T>(work: JoinHandle<T>) -> T {
    match work.await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that is shutting down cancels it, and that drops this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
