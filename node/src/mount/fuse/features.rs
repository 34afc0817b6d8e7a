//! What the kernel and the node agree on when a connection begins.

/// The largest read or write.
pub const MAX_TRANSFER: u32 = 1 << 20;

/// How many reads ahead, writes of mapped pages and closes the kernel may have under way.
pub const BACKGROUND: u16 = 64;

/// A set of the `FUSE_INIT` flags. It lasts as long as its connection, which may outlast the release that chose it.
#[derive(Clone, Copy, Default)]
pub struct Features(pub u64);

impl Features {
    const ASYNC_READ: u64 = 1;
    const POSIX_LOCKS: u64 = 1 << 1;
    const EXPORT_SUPPORT: u64 = 1 << 4;
    const BIG_WRITES: u64 = 1 << 5;
    const DONT_MASK: u64 = 1 << 6;
    const FLOCK_LOCKS: u64 = 1 << 10;
    const DO_READDIRPLUS: u64 = 1 << 13;
    const READDIRPLUS_AUTO: u64 = 1 << 14;
    const PARALLEL_DIROPS: u64 = 1 << 18;
    const POSIX_ACL: u64 = 1 << 20;
    const MAX_PAGES: u64 = 1 << 22;
    pub const SETXATTR_EXT: u64 = 1 << 29;
    const INIT_EXT: u64 = 1 << 30;
    /// The kernel can send again the requests that a process has read and not answered. Linux has it since 6.9.
    pub const HAS_RESEND: u64 = 1 << 39;

    const WANTED: u64 = Self::ASYNC_READ
        | Self::POSIX_LOCKS
        | Self::EXPORT_SUPPORT
        | Self::BIG_WRITES
        | Self::DONT_MASK
        | Self::FLOCK_LOCKS
        | Self::DO_READDIRPLUS
        | Self::READDIRPLUS_AUTO
        | Self::PARALLEL_DIROPS
        | Self::POSIX_ACL
        | Self::MAX_PAGES
        | Self::SETXATTR_EXT
        | Self::INIT_EXT
        | Self::HAS_RESEND;

    /// Those that the node uses.
    pub fn accepted(self) -> Self {
        Self(self.0 & Self::WANTED)
    }

    pub fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }
}
