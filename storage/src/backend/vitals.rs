//! What a backend notices of its disk.

use std::{
    sync::OnceLock,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::Result;

/// A disk that has finished no write for this long is stalled.
pub const STALL: Duration = Duration::from_secs(15);

/// What is wrong with a backend, from the least to the worst.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Trouble {
    /// Its writes do not return. That may pass.
    #[error("the disk has finished no write for {} s", STALL.as_secs())]
    Stalled,
    /// A write has failed. What is on the disk is not known, so it takes no more until it is opened again.
    #[error("a write to the disk has failed ({0})")]
    Failed(String),
    /// What it has stored has changed.
    #[error("the metadata on the disk is damaged ({0})")]
    Damaged(String),
}

#[derive(Default)]
pub(super) struct Vitals {
    lasting: OnceLock<Trouble>,
    /// How many writes are under way, and since when none has ended.
    busy: Mutex<(usize, Option<Instant>)>,
}

impl Vitals {
    /// Times a write whose failure is lasting.
    pub fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        {
            let (count, since) = &mut *self.busy.lock();
            *count += 1;
            since.get_or_insert_with(Instant::now);
        }
        let result = work().inspect_err(|error| self.note(Trouble::Failed(error.to_string())));
        let (count, since) = &mut *self.busy.lock();
        *count -= 1;
        *since = (*count > 0).then(Instant::now);
        result
    }

    pub fn note(&self, trouble: Trouble) {
        self.lasting.get_or_init(|| trouble);
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let is_stalled = self.busy.lock().1.is_some_and(|since| since.elapsed() > STALL);
        self.lasting.get().cloned().or(is_stalled.then_some(Trouble::Stalled))
    }
}
