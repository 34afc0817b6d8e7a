//! The failures and stalls that a backend has noticed on its disk.

use std::{
    sync::OnceLock,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::Result;

/// A disk that has finished no write for this long is stalled.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(15);

/// What is wrong with a backend, from the least to the worst.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Trouble {
    /// Writes do not return. The disk may recover.
    #[error("the disk has finished no write for {} s", STALL_TIMEOUT.as_secs())]
    Stalled,
    /// A write has failed. The contents of the disk are unknown, so the backend refuses writes until it is reopened.
    #[error("a write to the disk has failed ({0})")]
    Failed(String),
    /// Stored data is corrupt.
    #[error("the metadata on the disk is damaged ({0})")]
    Damaged(String),
}

#[derive(Default)]
pub(super) struct DiskHealth {
    lasting: OnceLock<Trouble>,
    /// The number of writes under way, and the time since which none has finished.
    busy: Mutex<(usize, Option<Instant>)>,
}

impl DiskHealth {
    /// Runs a write, and watches it for a stall. A failure is remembered until the backend is reopened.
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
        let is_stalled = self.busy.lock().1.is_some_and(|since| since.elapsed() > STALL_TIMEOUT);
        self.lasting.get().cloned().or(is_stalled.then_some(Trouble::Stalled))
    }
}
