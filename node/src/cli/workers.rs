//! Copies many files at once, so that they share round trips and syncs.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    thread,
};

use indicatif::ProgressBar;
use parking_lot::Mutex;

use super::{output::note, remote::Remote};
use crate::error::{Error, Result, bail};

const WORKERS: usize = 32;

/// Takes the files and the errors that a walk of a tree finds.
pub struct Queue<'a, T> {
    tasks: mpsc::SyncSender<T>,
    outcome: &'a Outcome<'a>,
}

struct Outcome<'a> {
    progress: &'a ProgressBar,
    skipped: AtomicUsize,
    /// A failure that every other file would meet too.
    fatal: OnceLock<Error>,
}

impl Outcome<'_> {
    /// Returns the value of `result`, or records its error. A file that fails is reported, and the rest go on.
    fn record<R>(&self, result: Result<R>) -> Option<R> {
        match result {
            Ok(value) => return Some(value),
            Err(error) if error.stops_everything() => drop(self.fatal.set(error)),
            Err(error) => {
                self.progress.suspend(|| note!("pawl: {error}"));
                self.skipped.fetch_add(1, Ordering::Relaxed);
            }
        }
        None
    }

    fn check(&self) -> Result {
        self.fatal.get().cloned().map_or(Ok(()), Err)
    }
}

impl<T> Queue<'_, T> {
    /// Waits for a worker. An error means that the walk should stop.
    pub fn push(&self, task: T) -> Result {
        self.tasks.send(task).map_err(Error::failed)?;
        self.outcome.check()
    }

    /// Returns the value of a step that the walk can do without, or `None` if it failed. An error means that the walk
    /// should stop.
    pub fn tolerate<R>(&self, result: Result<R>) -> Result<Option<R>> {
        let value = self.outcome.record(result);
        self.outcome.check().map(|()| value)
    }
}

/// Runs `work` on each task that `walk` queues.
pub fn run<T: Send>(
    remote: &mut Remote,
    progress: &ProgressBar,
    walk: impl FnOnce(&mut Remote, &Queue<'_, T>) -> Result,
    work: impl Fn(&mut Remote, T) -> Result + Sync,
) -> Result {
    let outcome = Outcome { progress, skipped: AtomicUsize::new(0), fatal: OnceLock::new() };
    let (tasks, queued) = mpsc::sync_channel(WORKERS);
    let queued = Mutex::new(queued);
    let next = || queued.lock().recv().ok();
    let worker = |mut remote: Remote| {
        while let Some(task) = next() {
            if outcome.check().is_ok() {
                outcome.record(work(&mut remote, task));
            }
        }
    };
    thread::scope(|scope| {
        let queue = Queue { tasks, outcome: &outcome };
        for _ in 0..WORKERS {
            let remote = remote.duplicate()?;
            scope.spawn(|| worker(remote));
        }
        walk(remote, &queue)
    })?;
    outcome.check()?;
    match outcome.skipped.into_inner() {
        0 => Ok(()),
        skipped => bail!("{skipped} not copied; the rest were"),
    }
}
