//! `pawl restart`.

use std::time::{Duration, Instant};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    process::{Pid, PidfdFlags, pidfd_open},
};

use crate::{
    control::{Link, Request},
    error::{Error, ErrorKind, Result, bail},
};

/// A start may have to migrate the stores, or read all of their metadata.
const TIMEOUT: Duration = Duration::from_secs(30 * 60);

const POLL_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };

pub fn run(mut link: Link) -> Result {
    let pid = link.begin_restart()?.and_then(Pid::from_raw);
    let process = pid.map(|pid| pidfd_open(pid, PidfdFlags::empty()));
    let began = Instant::now();
    while let Err(error) = link.call(&Request::Status) {
        if !error.is_temporary() && error.kind != ErrorKind::NoNode {
            return Err(error);
        } else if began.elapsed() > TIMEOUT {
            return Err(Error::temporary("the node is still starting; see its log"));
        }
        let mut watched =
            Vec::from_iter(process.iter().flatten().map(|it| PollFd::new(it, PollFlags::IN)));
        if matches!(process, Some(Err(rustix::io::Errno::SRCH)))
            || poll(&mut watched, Some(&POLL_INTERVAL)) == Ok(1)
        {
            bail!("the node has stopped, and could not start again; its log says why");
        }
    }
    Ok(())
}
