//! Whether a thread that waits for us has a signal to handle. The kernel tells FUSE servers so,
//! but fuser does not pass it on.

use std::fs;

/// A thread that cannot be seen, as from another pid namespace, is taken to have none.
pub fn is_pending(thread: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let set = |name: &str| {
        let hex = status.lines().find_map(|line| line.strip_prefix(name));
        hex.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(0)
    };
    let is_leader =
        status.lines().any(|line| line.strip_prefix("Tgid:\t") == Some(&thread.to_string()));
    // A signal for the whole process goes to its leader, unless that blocks it. Any other thread
    // that was interrupted for it would be shown the kernel's private ERESTARTSYS.
    let shared = if is_leader { set("ShdPnd:") } else { 0 };
    (set("SigPnd:") | shared) & !set("SigBlk:") != 0
}
