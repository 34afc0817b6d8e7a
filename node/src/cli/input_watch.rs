//! Detects whether a command reads its standard input. A rerun would get other input, so reading forbids one.

use std::{
    fs::File,
    io::{self, PipeReader, PipeWriter, Read, Seek, Write},
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::fs::{FileTypeExt, MetadataExt},
    },
    process::Command,
    thread::{self, JoinHandle},
};

use nix::fcntl::{FcntlArg, fcntl};
use rustix::{
    event::{PollFd, PollFlags, poll},
    fs::{inotify, makedev},
    io::{ioctl_fionread, retry_on_intr},
    net::{RecvFlags, recv},
};

/// The most that is offered to the command at once. Any pipe takes this much in one write.
const OFFER: usize = 4096;

/// Watches standard input for the time of one command.
pub enum InputWatch {
    /// The input is `/dev/null`.
    Empty,
    /// A pipe or a socket, which the command reads through a [`Relay`].
    Relayed { stop: PipeWriter, relay: JoinHandle<io::Result<bool>> },
    /// A terminal or a file, which the command reads directly. `reads` is an inotify watch; without one, the input
    /// counts as read.
    Direct { input: File, position: Option<u64>, reads: Option<OwnedFd> },
}

impl InputWatch {
    /// Begins to watch, and gives `command` its standard input.
    pub fn begin(command: &mut Command) -> io::Result<Self> {
        let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let metadata = input.metadata()?;
        let kind = metadata.file_type();
        if kind.is_char_device() && metadata.rdev() == makedev(1, 3) {
            return Ok(Self::Empty);
        }
        if kind.is_fifo() || kind.is_socket() {
            let (offered, output) = io::pipe()?;
            // A pipe of one page is writable only when it is empty.
            fcntl(&output, FcntlArg::F_SETPIPE_SZ(OFFER as i32))?;
            command.stdin(offered.try_clone()?);
            let (stopped, stop) = io::pipe()?;
            let relay = Relay { input, is_socket: kind.is_socket(), output, offered, stopped };
            let relay = thread::Builder::new().spawn(|| relay.run())?;
            return Ok(Self::Relayed { stop, relay });
        }
        let watch = || {
            let reads = inotify::init(inotify::CreateFlags::CLOEXEC)?;
            inotify::add_watch(&reads, "/proc/self/fd/0", inotify::WatchFlags::ACCESS)
                .map(|_| reads)
        };
        Ok(Self::Direct { position: input.stream_position().ok(), input, reads: watch().ok() })
    }

    /// Returns whether the command, which has ended, may have read anything. Fails if its input broke off.
    pub fn finish(self) -> io::Result<bool> {
        match self {
            Self::Empty => Ok(false),
            Self::Relayed { stop, relay } => {
                drop(stop);
                relay.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            }
            Self::Direct { mut input, position, reads } => {
                let has_events = reads.is_none_or(|reads| ioctl_fionread(reads) != Ok(0));
                Ok(has_events || input.stream_position().ok() != position)
            }
        }
    }
}

/// Offers the command a copy of the first bytes of the input, and takes from the input only what the command
/// has read. So whoever reads the input next, such as a shell's `while read`, misses nothing.
struct Relay {
    input: File,
    is_socket: bool,
    /// The two ends of the command's pipe.
    output: PipeWriter,
    offered: PipeReader,
    /// Its other end is closed when the command has ended.
    stopped: PipeReader,
}

impl Relay {
    /// Returns whether the command has read anything.
    fn run(mut self) -> io::Result<bool> {
        let mut has_read = false;
        while self.wait_for(&self.input, PollFlags::IN)? {
            let len = match self.offer() {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => continue,
                len => len? as u64,
            };
            if len == 0 {
                break;
            }
            let is_running = self.wait_for(&self.output, PollFlags::OUT)?;
            let taken = len.saturating_sub(ioctl_fionread(&self.offered)?);
            has_read |= taken > 0;
            self.input.read_exact(&mut [0; OFFER][..taken as usize])?;
            if !is_running {
                break;
            }
        }
        Ok(has_read)
    }

    /// Waits until `file` is ready, and returns whether the command is still running.
    fn wait_for(&self, file: &impl AsFd, ready: PollFlags) -> io::Result<bool> {
        let mut files = [PollFd::new(&self.stopped, PollFlags::IN), PollFd::new(file, ready)];
        retry_on_intr(|| poll(&mut files, None))?;
        Ok(files[0].revents().is_empty())
    }

    /// Copies the first bytes of the input to the command's empty pipe. Returns how many, which is 0 at its end.
    fn offer(&mut self) -> io::Result<usize> {
        if self.is_socket {
            let mut bytes = [0; OFFER];
            let (len, _) = recv(&self.input, &mut bytes, RecvFlags::PEEK | RecvFlags::DONTWAIT)?;
            return self.output.write_all(&bytes[..len]).map(|()| len);
        }
        let (from, to) = (self.input.as_raw_fd(), self.output.as_raw_fd());
        #[expect(unsafe_code, reason = "only tee(2) can look into a pipe without emptying it")]
        // SAFETY: it takes no pointers, and both descriptors are open.
        let len = unsafe { libc::tee(from, to, OFFER, libc::SPLICE_F_NONBLOCK) };
        len.try_into().map_err(|_| io::Error::last_os_error())
    }
}
