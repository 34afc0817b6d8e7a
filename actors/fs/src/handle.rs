//! Open files and directories.

use serde::{Deserialize, Serialize};

/// An open file or directory. The number also encodes the handle's [`Intent`], and the request that has opened it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Handle(pub u64);

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Reading only.
    Read,
    /// Running it as a program.
    Execute,
    /// Writing at its end, and not reading.
    Append,
    /// Writing anywhere, and not reading.
    Write,
    /// Reading, and writing at its end.
    ReadAppend,
    /// Reading, and writing anywhere.
    ReadWrite,
}

impl Intent {
    const ALL: [Self; 6] =
        [Self::Read, Self::Execute, Self::Append, Self::Write, Self::ReadAppend, Self::ReadWrite];

    pub(crate) fn writes(self) -> bool {
        self.appends() || self.overwrites()
    }

    pub(crate) fn reads(self) -> bool {
        !matches!(self, Self::Append | Self::Write)
    }

    pub(crate) fn appends(self) -> bool {
        matches!(self, Self::Append | Self::ReadAppend)
    }

    pub(crate) fn overwrites(self) -> bool {
        matches!(self, Self::Write | Self::ReadWrite)
    }

    /// Whether the file could be changed through a mapping, of which the kernel says nothing.
    pub(crate) fn may_map(self) -> bool {
        matches!(self, Self::ReadAppend | Self::ReadWrite)
    }

    /// Whether giving the handle another version of its file would do harm that its holder cannot notice.
    pub(crate) fn needs_its_version(self) -> bool {
        self.overwrites() || self == Self::Execute
    }
}

impl Handle {
    const INTENTS: u64 = Intent::ALL.len() as u64;

    pub(crate) fn new(request: u64, intent: Intent) -> Self {
        Self(request * Self::INTENTS + intent as u64)
    }

    pub(crate) fn intent(self) -> Intent {
        Intent::ALL[(self.0 % Self::INTENTS) as usize]
    }

    pub(crate) fn request(self) -> u64 {
        self.0 / Self::INTENTS
    }
}
