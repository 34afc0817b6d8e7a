//! Whether a thread that waits for us has a signal to handle. The kernel tells FUSE servers so,
//! but fuser does not pass it on.
//!
//! The kernel gives a signal for a process to any one of its threads that does not block it, and
//! does not show to which. Any other thread that was interrupted for it would be shown the kernel's
//! private ERESTARTSYS. So the waiter is interrupted only once the other threads are ruled out.

use std::{
    fs,
    time::{Duration, Instant},
};

/// A thread that is running takes a signal that it was given within this time, however busy the machine.
const TAKEN_WITHIN: Duration = Duration::from_secs(1);

/// A thread that is waiting in a system call on a mount.
pub struct Waiter {
    thread: u32,
    /// Since when its process has had a signal pending that it does not block.
    pending_since: Option<Instant>,
}

/// What the kernel shows of a thread. The sets have a bit for each signal.
struct Status {
    is_leader: bool,
    state: char,
    pending_for_thread: u64,
    pending_for_process: u64,
    blocked: u64,
}

impl Waiter {
    pub fn new(thread: u32) -> Self {
        Self { thread, pending_since: None }
    }

    /// A thread that cannot be seen, as from another pid namespace, is taken to have no signal.
    pub fn is_interrupted(&mut self) -> bool {
        let Some(status) = Status::of(self.thread) else { return false };
        if status.pending_for_thread & !status.blocked != 0 {
            return true;
        }
        let signals = status.pending_for_process & !status.blocked;
        if signals == 0 {
            self.pending_since = None;
            return false;
        }
        let is_old = self.pending_since.get_or_insert_with(Instant::now).elapsed() >= TAKEN_WITHIN;
        let may_have_it = |other: &Status| match other.state {
            // A sleeping thread would have been woken for the signal, and a dead thread gets none.
            'S' | 'Z' | 'X' => false,
            'R' => !is_old,
            // Like the waiter, this thread cannot be woken. The kernel prefers the leader.
            _ => !(is_old && status.is_leader),
        };
        let rivals = self.other_threads().filter(may_have_it);
        let ours = rivals.fold(signals, |left, rival| left & rival.blocked);
        // Another thread may have taken the signal, and gone back to sleep, since the first look.
        Status::of(self.thread).is_some_and(|now| now.pending_for_process & ours != 0)
    }

    fn other_threads(&self) -> impl Iterator<Item = Status> {
        let entries = fs::read_dir(format!("/proc/{}/task", self.thread)).into_iter().flatten();
        let threads = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        threads.filter(|&thread| thread != self.thread).filter_map(Status::of)
    }
}

impl Status {
    fn of(thread: u32) -> Option<Self> {
        // The thread's name is in it, and need not be UTF-8.
        let bytes = fs::read(format!("/proc/{thread}/status")).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        let set = |name| u64::from_str_radix(field(name)?, 16).ok();
        Some(Self {
            is_leader: field("Tgid:")? == field("Pid:")?,
            state: field("State:")?.chars().next()?,
            pending_for_thread: set("SigPnd:")?,
            pending_for_process: set("ShdPnd:")?,
            blocked: set("SigBlk:")?,
        })
    }
}
