//! The thread that reads a mount's requests.

use std::{os::fd::OwnedFd, sync::Arc, time::Instant};

use pawl_fs::{Errno, Result};
use pawl_runtime::BlockingClass;
use rustix::event::{PollFd, PollFlags, poll};

use super::{
    device::BUFFER_BYTES,
    linger::Linger,
    request::{self, Request},
    server::Server,
};

/// A thread that has made this many requests in a row is taken to be the only one.
const ALONE: u32 = 16;

/// Why reading has ended.
#[derive(PartialEq)]
pub enum End {
    Unmounted,
    HandedOver,
}

/// The thread that made the last request, and how many it has made in a row.
#[derive(Default)]
struct Streak {
    thread: u32,
    count: u32,
}

impl Streak {
    /// Returns how long a request of `thread` may block the reader. It may sync only for a lone caller, since a sync here
    /// would hold up other programs and keep them from sharing it.
    fn note(&mut self, thread: u32) -> BlockingClass {
        // The kernel makes some requests in no thread's name.
        if thread != 0 {
            self.count = if self.thread == thread { self.count.saturating_add(1) } else { 0 };
            self.thread = thread;
        }
        if self.count >= ALONE { BlockingClass::Sync } else { BlockingClass::Brief }
    }
}

/// Gives each request to `server`. The event `wake` is signalled when the mount is being handed over.
pub fn read_requests(server: &Arc<Server>, wake: &OwnedFd) -> Result<End> {
    let device = &*server.device;
    let mut buffer = vec![0; BUFFER_BYTES];
    let mut linger = Linger::new();
    let mut streak = Streak::default();
    while !server.is_handing_over() {
        let message = match device.read(&mut buffer) {
            Ok(message) => message,
            Err(Errno::AGAIN) if linger.spin() => continue,
            Err(Errno::AGAIN) => {
                poll(
                    &mut [PollFd::new(device, PollFlags::IN), PollFd::new(wake, PollFlags::IN)],
                    None,
                )
                .ok();
                continue;
            }
            Err(Errno::INTR | Errno::NOENT) => continue,
            Err(Errno::NODEV | Errno::CONNABORTED) => return Ok(End::Unmounted),
            Err(errno) => return Err(errno),
        };
        let began = Instant::now();
        let Some((header, request)) = request::decode(message, device.features) else { continue };
        match request {
            Ok(Request::Call(call)) => {
                server.begin(header, call, streak.note(header.caller.thread))
            }
            Ok(Request::Forget(counts)) => server.forget(counts),
            Ok(Request::Interrupt(unique)) => server.lock_waits.interrupt(unique),
            Ok(Request::Init { .. }) => _ = device.reply(header.unique, Err(&Errno::PROTO)),
            Err(errno) => _ = device.reply(header.unique, Err(&errno)),
        }
        linger.note_request(began);
    }
    Ok(End::HandedOver)
}
