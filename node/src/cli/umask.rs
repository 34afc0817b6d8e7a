//! The umask of the command.

use std::sync::LazyLock;

use rustix::{fs::Mode, process};

/// The bits that a new file or directory does not get.
pub fn umask() -> u32 {
    // It can only be read by setting it. Whatever is made meanwhile is private.
    static UMASK: LazyLock<Mode> = LazyLock::new(|| {
        let umask = process::umask(Mode::RWXG | Mode::RWXO);
        process::umask(umask);
        umask
    });
    UMASK.bits()
}
