//! Making the kernel send the pages that programs have changed through mappings.

use std::{
    path::Path,
    process::Command,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::sleep;
use tracing::debug;

use crate::launch::run_unattended;

const TIMEOUT: Duration = Duration::from_secs(10);

/// When no page has come for this long, the kernel has sent them all.
const QUIET: Duration = Duration::from_millis(10);

/// Counts the writes of mapped pages.
#[derive(Default)]
pub struct MappedWrites {
    begun: AtomicU64,
    ended: AtomicU64,
}

impl MappedWrites {
    pub fn begin(&self) {
        self.begun.fetch_add(1, Relaxed);
    }

    pub fn end(&self) {
        self.ended.fetch_add(1, Relaxed);
    }

    /// Has the mount on `path` write back. The caller sets the deadline.
    pub async fn collect(&self, path: &Path) {
        // Another process makes the call. A thread of the node that waits for the node's own reply could not be killed.
        let mut command = Command::new("sync");
        command.arg("-f").arg(path);
        if let Err(ending) = run_unattended(command, None, TIMEOUT).await {
            debug!(?path, "sync {ending}");
        }
        // Newer kernels only start the writes.
        loop {
            let ended = self.ended.load(Relaxed);
            sleep(QUIET).await;
            if self.begun.load(Relaxed) == ended {
                return;
            }
        }
    }
}
