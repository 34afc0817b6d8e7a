//! Refusing requests while the node stops, so that no write succeeds after the last chance to store it.

use tokio_util::{
    sync::CancellationToken,
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};

use crate::{Errno, Result};

/// What programs are told once the node is stopping. The kernel says the same when it has gone.
pub const STOPPED: Errno = Errno::NOTCONN;

/// Counts the requests under way, and refuses new ones once it is closed.
#[derive(Default)]
pub struct Gate {
    requests: TaskTracker,
    cancelled: CancellationToken,
}

/// Permission to serve one request. The node does not stop while this exists.
pub struct Admission {
    _request: TaskTrackerToken,
    cancelled: CancellationToken,
}

impl Gate {
    pub fn admit(&self) -> Result<Admission> {
        // Counted before the check, so that whoever closes the gate sees every request that has passed.
        let _request = self.requests.token();
        if self.is_closed() {
            return Err(STOPPED);
        }
        Ok(Admission { _request, cancelled: self.cancelled.clone() })
    }

    pub fn close(&self) {
        self.requests.close();
    }

    pub fn is_closed(&self) -> bool {
        self.requests.is_closed()
    }

    /// Waits until the gate is closed and no request is under way.
    pub async fn drained(&self) {
        self.requests.wait().await;
    }

    /// Fails the requests that are still under way.
    pub fn cancel(&self) {
        self.cancelled.cancel();
    }

    /// Waits for [`cancel`](Self::cancel).
    pub async fn cancelled(&self) {
        self.cancelled.cancelled().await;
    }
}

impl Admission {
    /// Runs `request`. Fails with [`STOPPED`] if the node gives up waiting for it.
    pub async fn run<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        self.cancelled.run_until_cancelled(request).await.unwrap_or(Err(STOPPED))
    }
}
