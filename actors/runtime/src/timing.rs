//! The waits that all requests share.

use std::time::Duration;

use futures_util::FutureExt;
use pawl_protocol::{backoff::Backoff, message::Refusal};
use tokio::time::{Instant, timeout};

/// However short the wait, replicas get this long to give their first answer.
pub const LEAST_WAIT: Duration = Duration::from_secs(1);

/// The pauses between two attempts at one request.
pub const RETRY: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(250));

/// How long a write waits for another write of the same path, beyond its own wait.
pub const QUEUE_WAIT: Duration = Duration::from_secs(60);

/// The moment `wait` from now. A wait too long to represent is as good as a year.
pub fn deadline(wait: Duration) -> Instant {
    Instant::now() + wait.min(Duration::from_secs(365 * 24 * 3600))
}

/// Returns the result of `call`, or [`Refusal::Late`] if there is none within `limit`.
pub fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Refusal>>,
) -> impl Future<Output = Result<T, Refusal>> {
    // An `async fn` would hold `call` twice, and so double the size of the future.
    timeout(limit, call).map(|result| result.unwrap_or(Err(Refusal::Late)))
}
