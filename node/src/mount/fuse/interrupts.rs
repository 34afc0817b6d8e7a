//! What a signal does to a thread that is waiting for a reply.
//!
//! As on a local disk, a signal that the program handles ends only a wait for a lock: programs do not expect `EINTR` from other
//! file operations. A signal that kills the program ends any wait.

use std::{collections::HashMap, fs, time::Duration};

use parking_lot::Mutex;
use rustix::process::Signal;
use tokio::time::sleep;

/// The kernel reports only the first signal of a request, and none to a process that is closing its files as it dies.
/// So a thread that waits is looked at this often.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The requests that may be waiting for a lock, and whether each has been interrupted.
#[derive(Default)]
pub struct LockWaits(Mutex<HashMap<u64, bool>>);

impl LockWaits {
    pub fn begin(&self, unique: u64) {
        self.0.lock().insert(unique, false);
    }

    pub fn end(&self, unique: u64) {
        self.0.lock().remove(&unique);
    }

    pub fn interrupt(&self, unique: u64) {
        self.0.lock().entry(unique).and_modify(|is_interrupted| *is_interrupted = true);
    }

    pub fn is_interrupted(&self, unique: u64) -> bool {
        self.0.lock().get(&unique) == Some(&true)
    }
}

/// Completes once a signal is killing `thread`. That is never, for a thread of another pid namespace.
pub async fn killed(thread: u32) {
    loop {
        sleep(POLL_INTERVAL).await;
        if is_being_killed(thread) == Some(true) {
            return;
        }
    }
}

fn is_being_killed(thread: u32) -> Option<bool> {
    let read = |name| {
        // The thread's name is in these files, and need not be UTF-8.
        let bytes = fs::read(format!("/proc/{thread}/task/{thread}/{name}")).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    };
    let status = read("status")?;
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    // Any signal that is fatal shows as SIGKILL.
    if u64::from_str_radix(field("SigPnd:")?, 16).ok()? & 1 << (Signal::KILL.as_raw() - 1) != 0 {
        return Some(true);
    }
    // Only a thread that is exiting has no memory. Reading the `stat` of any other could wait for its `exec`, which waits for us.
    if field("VmSize:").is_some() {
        return Some(false);
    }
    // The 52nd field, counted from the third, is the exit status.
    let exit_status: u32 =
        read("stat")?.rsplit_once(") ")?.1.split_whitespace().nth(52 - 3)?.parse().ok()?;
    Some(exit_status & 0x7f != 0)
}
