//! A bandwidth limit for one direction of one link, as a token bucket.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// How much of its allowance an idle link saves up.
const BURST: Duration = Duration::from_millis(100);

/// The limit in bytes a second, and when all that was counted will have been paid for.
#[derive(Default)]
pub(crate) struct Pacer(Mutex<Option<(u64, Instant)>>);

impl Pacer {
    pub fn set_limit(&self, limit: Option<u64>) {
        let mut pace = self.0.lock();
        *pace = limit.map(|limit| (limit.max(1), pace.map_or(Instant::now(), |(_, paid)| paid)));
    }

    /// Counts `bytes`, and waits until the bytes before them are paid for. Without a limit, `bytes` is not called.
    pub async fn pass(&self, bytes: impl FnOnce() -> usize) {
        let turn = self.0.lock().as_mut().map(|(limit, paid)| {
            let turn =
                Instant::now().checked_sub(BURST).map_or(*paid, |earliest| earliest.max(*paid));
            *paid = turn + Duration::from_secs_f64(bytes() as f64 / *limit as f64);
            turn
        });
        if let Some(turn) = turn {
            sleep_until(turn).await;
        }
    }
}
