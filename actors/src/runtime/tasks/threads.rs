//! Which thread waits for the disk.
//!
//! Never an async worker. But handing work to another thread and back costs more than most reads
//! do, so a thread that is not a worker can offer to do the short waits of a future itself.

use std::{
    cell::Cell,
    pin::Pin,
    task::{Context, Waker},
};

use crate::runtime::env;

/// The longest wait that some work has, or that a thread will put up with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Patience {
    /// A few small reads, or writes that are not synced.
    Brief,
    /// One sync of a small write.
    Sync,
}

thread_local! {
    static PATIENCE: Cell<Option<Patience>> = const { Cell::new(None) };
}

/// Runs `task` on this thread for as long as `patience` allows, and the rest of it on `runtime`.
pub fn begin_here(
    runtime: &tokio::runtime::Handle,
    patience: Patience,
    task: impl Future<Output = ()> + Send + 'static,
) {
    let (_entered, mut task): (_, Pin<Box<_>>) = (runtime.enter(), Box::pin(task));
    PATIENCE.set(Some(patience));
    // Spawning polls it again, with a waker that works.
    let poll = || task.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(poll));
    PATIENCE.set(None);
    if outcome.is_ok_and(|poll| poll.is_pending()) {
        runtime.spawn(task);
    }
}

/// Like [`blocking`], but on this thread if it has the patience that `work` `needs`.
pub async fn waiting<T: Send + 'static>(
    needs: Option<Patience>,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if needs.is_some() && needs <= PATIENCE.get() { work() } else { blocking(work).await }
}

/// [`waiting`], for work that is [`Patience::Brief`].
pub async fn briefly<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    waiting(Some(Patience::Brief), work).await
}

/// Runs disk or CPU work off the async workers. A panic there becomes a panic here.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match env::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that is shutting down cancels it, and that drops this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
