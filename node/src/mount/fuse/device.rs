//! The node's end of a mount's connection to the kernel.

use std::{
    fs::File,
    io::{self, IoSlice},
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    time::Duration,
};

use pawl_fs::{Errno, InodeId, Result};
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    ioctl::{Opcode, Setter, ioctl, opcode},
};

use super::{
    features::{Features, MAX_TRANSFER},
    reply::Reply,
    request::{self, Request},
};

/// The room that reading a request needs.
pub const BUFFER_BYTES: usize = MAX_TRANSFER as usize + 4096;

const INIT_TIMEOUT: Duration = Duration::from_secs(5);

/// The codes of the messages that answer no request.
const NOTIFY_INVAL_INODE: i32 = 2;
const NOTIFY_RESEND: i32 = 7;

/// A descriptor of `/dev/fuse`, which does not block. The connection lasts while any process has such a descriptor.
pub struct Device {
    file: OwnedFd,
    pub features: Features,
}

pub fn open() -> io::Result<OwnedFd> {
    Ok(File::options().read(true).write(true).open("/dev/fuse")?.into())
}

/// Whether the mount of the device `file` has ended.
pub fn is_disconnected(file: impl AsFd) -> bool {
    poll(&mut [PollFd::new(&file, PollFlags::empty())], Some(&Timespec::default())) == Ok(1)
}

impl Device {
    /// Answers the first request of a new mount.
    pub fn negotiate(file: OwnedFd) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&file, true)?;
        let timeout = Timespec::try_from(INIT_TIMEOUT).ok();
        rustix::io::retry_on_intr(|| {
            poll(&mut [PollFd::new(&file, PollFlags::IN)], timeout.as_ref())
        })?;
        let mut device = Self { file, features: Features::default() };
        let mut buffer = vec![0; BUFFER_BYTES];
        let message = device.read(&mut buffer)?;
        let Some((header, Ok(Request::Init { read_ahead, offered }))) =
            request::decode(message, device.features)
        else {
            return Err(io::Error::other("the kernel has not begun the connection"));
        };
        device.features = offered.accepted();
        device.reply(header.unique, Ok(&Reply::Init { read_ahead, features: device.features }))?;
        Ok(device)
    }

    /// A device that an earlier process has negotiated.
    pub fn inherit(file: OwnedFd, features: Features) -> Self {
        Self { file, features }
    }

    /// Another descriptor of the same device.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, features: self.features })
    }

    /// Returns the device through which this process serves, so that no program waits for ever on a request that a process has
    /// read and not lived to answer.
    ///
    /// A kernel that can is told to send such requests again. With an older one, each process reads through a clone of the
    /// device. Closing the clone fails the requests that were read through it.
    pub fn take_turn(&self) -> io::Result<Self> {
        let file = if self.features.has(Features::HAS_RESEND) {
            self.resend()?;
            self.file.try_clone()?
        } else {
            self.clone_with_own_queue()?
        };
        Ok(Self { file, features: self.features })
    }

    /// Has the kernel queue again the requests that have been read and not answered.
    pub fn resend(&self) -> Result {
        self.send(0, NOTIFY_RESEND, &[])
    }

    fn clone_with_own_queue(&self) -> io::Result<OwnedFd> {
        const FUSE_DEV_IOC_CLONE: Opcode = opcode::read::<u32>(229, 0);
        let clone = open()?;
        #[expect(unsafe_code, reason = "no dependency wraps this ioctl")]
        // SAFETY: this ioctl of `/dev/fuse` only reads a descriptor's number, of the size that it is given.
        unsafe {
            ioctl(&clone, Setter::<FUSE_DEV_IOC_CLONE, u32>::new(self.file.as_raw_fd() as u32))?;
        }
        rustix::io::ioctl_fionbio(&clone, true)?;
        Ok(clone)
    }

    /// Reads the next request. Fails with `EAGAIN` if there is none.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        let len = rustix::io::read(&self.file, &mut *buffer)?;
        Ok(&buffer[..len])
    }

    /// Fails if the kernel no longer has the request.
    pub fn reply(&self, unique: u64, outcome: Result<&Reply, &Errno>) -> Result {
        match outcome {
            Ok(reply) => self.send(unique, 0, &reply.encode()),
            Err(errno) => self.send(unique, -errno.raw_os_error(), &[]),
        }
    }

    /// Makes the kernel drop the attributes of `inode`, if it has any.
    pub fn invalidate(&self, inode: InodeId) {
        // A negative offset spares the pages, whose locks would have to be waited for.
        let body = [inode.0.to_ne_bytes(), (-1i64).to_ne_bytes(), [0; 8]];
        self.send(0, NOTIFY_INVAL_INODE, body.as_flattened()).ok();
    }

    /// What to write to a device, for the kernel to drop the attributes and the pages of `inode`.
    pub fn message_to_drop_pages(inode: InodeId) -> Vec<u8> {
        let body = [inode.0.to_ne_bytes(), [0; 8], [0; 8]];
        [&header(0, NOTIFY_INVAL_INODE, body.as_flattened()), body.as_flattened()].concat()
    }

    fn send(&self, unique: u64, code: i32, body: &[u8]) -> Result {
        let parts = [&header(unique, code, body), body];
        rustix::io::writev(&self.file, &parts.map(IoSlice::new)).map(drop)
    }
}

fn header(unique: u64, code: i32, body: &[u8]) -> [u8; 16] {
    let mut header = [0; 16];
    let len = (header.len() + body.len()) as u32;
    header[..4].copy_from_slice(&len.to_ne_bytes());
    header[4..8].copy_from_slice(&code.to_ne_bytes());
    header[8..].copy_from_slice(&unique.to_ne_bytes());
    header
}

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;
    use crate::mount::{Restrictions, fuse::mount, point};

    #[test]
    fn without_resending_the_end_of_a_process_fails_its_requests_and_spares_the_mount() {
        let point = tempfile::tempdir().unwrap();
        let device = match mount("test", point.path(), Restrictions::default()) {
            Ok(device) => Device { features: Features::default(), ..device },
            Err(error) if std::env::var_os("CI").is_some() => panic!("{error}"),
            Err(error) => {
                return io::Write::write_all(
                    &mut io::stderr(),
                    format!("SKIPPED: {error}\n").as_bytes(),
                )
                .unwrap();
            }
        };
        for _ in 0..2 {
            let turn = device.take_turn().unwrap();
            let program = Command::new("stat")
                .arg("-f")
                .arg(point.path())
                .env("LC_ALL", "C")
                .stderr(Stdio::piped())
                .spawn();
            poll(
                &mut [PollFd::new(&turn, PollFlags::IN)],
                Some(&Timespec { tv_sec: 120, tv_nsec: 0 }),
            )
            .unwrap();
            turn.read(&mut vec![0; BUFFER_BYTES]).unwrap();
            drop(turn);
            let said = program.unwrap().wait_with_output().unwrap().stderr;
            assert!(
                String::from_utf8_lossy(&said).contains("connection abort")
                    && !is_disconnected(&device)
            );
        }
        point::detach(point.path()).unwrap();
    }
}
