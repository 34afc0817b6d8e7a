//! The memory that all HTTP transfers of a node share. Besides its share, a connection has only small buffers.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::failure::{Failure, Handled};

/// Bytes of files that have been read ahead of their clients.
const READ_AHEAD: usize = 64 << 20;
/// How long a download waits for a share of [`READ_AHEAD`].
const READ_AHEAD_WAIT: Duration = Duration::from_secs(60);
/// Uploads that keep their unfinished chunk in memory. Each takes about 1 MiB.
const UPLOADS: usize = 32;
/// Bytes of listings that their clients have not taken yet.
const LISTINGS: usize = 32 << 20;
/// A listing of up to this size counts among its connection's buffers.
const SMALL_LISTING: usize = 128 << 10;

/// A part of the budget, which is returned when this is dropped.
pub type Share = OwnedSemaphorePermit;

#[derive(Clone)]
pub struct Budget {
    read_ahead: Arc<Semaphore>,
    uploads: Arc<Semaphore>,
    listings: Arc<Semaphore>,
}

/// The text of a listing, with the share that it takes.
struct Listing {
    text: String,
    _share: Share,
}

impl AsRef<[u8]> for Listing {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

impl Budget {
    pub fn new() -> Self {
        Self {
            read_ahead: Semaphore::new(READ_AHEAD).into(),
            uploads: Semaphore::new(UPLOADS).into(),
            listings: Semaphore::new(LISTINGS).into(),
        }
    }

    /// Waits, in turn, until `bytes` may be read ahead.
    pub async fn read_ahead(&self, bytes: u64) -> Handled<Share> {
        let share = self.read_ahead.clone().acquire_many_owned(bytes.min(READ_AHEAD as u64) as u32);
        timeout(READ_AHEAD_WAIT, share).await.map_err(|_| busy())?.map_err(|_| busy())
    }

    /// Whether some download waits to read ahead. The first waiter takes all free permits, so none are left then.
    pub fn is_read_ahead_wanted(&self) -> bool {
        self.read_ahead.available_permits() == 0
    }

    /// The share of one upload, if one is free.
    pub fn upload(&self) -> Option<Share> {
        self.uploads.clone().try_acquire_owned().ok()
    }

    /// Turns `text` into a reply's body, which counts against the budget until it has been sent.
    pub fn listing(&self, text: String) -> Handled<Bytes> {
        if text.len() <= SMALL_LISTING {
            return Ok(text.into());
        }
        let share = self.listings.clone().try_acquire_many_owned(text.len().min(LISTINGS) as u32);
        Ok(Bytes::from_owner(Listing { text, _share: share.map_err(|_| busy())? }))
    }
}

fn busy() -> Failure {
    Failure::overloaded("too many transfers are under way; try again")
}

#[test]
fn listings_that_are_not_taken_keep_further_large_ones_out() {
    let budget = Budget::new();
    let list = |len| budget.listing(" ".repeat(len)).ok();
    let unsent = Vec::from_iter(std::iter::from_fn(|| list(8 << 20)).take(10));
    assert_eq!(unsent.len(), 4);
    assert!(list(SMALL_LISTING).is_some());
    drop(unsent);
    assert!(list(8 << 20).is_some());
}
