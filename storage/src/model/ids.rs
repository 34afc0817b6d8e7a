use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Path, VolumeName};
use crate::codec;

pub(super) fn write_hex(bytes: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
}

/// The first `N` bytes of the BLAKE3 hash of `bytes`.
pub(super) fn digest<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut out = [0; N];
    blake3::Hasher::new().update(bytes).finalize_xof().fill(&mut out);
    out
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 8]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_hex(&self.0, f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_hex(&self.0, f)
            }
        }
    };
}

id! {
    /// A node of the cluster, as its certificate names it.
    NodeId
}
id! {
    /// A volume.
    VolumeId
}
id! {
    /// One entity, in one section, in one start of one node. It is never used again after that
    /// start, so a restored backup cannot mint a dot twice.
    WriterId
}

impl VolumeId {
    /// The volume that holds the cluster's members, addresses and volume locations.
    pub const SYSTEM: Self = Self([0; 8]);

    /// The id of the volume called `name`. Two sides of a partition that create one name
    /// therefore create one volume.
    pub fn of(name: &VolumeName) -> Self {
        Self(digest(name.as_str().as_bytes()))
    }
}

/// A part of a volume that is tracked, and can be replicated, by itself.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SectionId(pub u64);

impl SectionId {
    /// The section of the volume's root directory.
    pub const ROOT: Self = Self(0);

    /// Its top directory.
    pub const fn top(self) -> ObjectId {
        ObjectId::reserved(self, 0)
    }

    /// A directory outside its tree, with one name for each GC hold that a client has registered.
    pub const fn gc_holds(self) -> ObjectId {
        ObjectId::reserved(self, 2)
    }

    /// An object outside its tree, with an extended attribute for the last commit of each node's transactions.
    pub const fn commits(self) -> ObjectId {
        ObjectId::reserved(self, 3)
    }
}

/// What an object is. This never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// A directory.
    Directory,
    /// A regular file.
    File,
    /// A symbolic link, whose content is its target.
    Symlink,
    /// A named pipe. Its content is empty.
    Fifo,
    /// The name of a Unix socket. Its content is empty.
    Socket,
    /// A character device, whose content is its number, as four big-endian bytes.
    CharDevice,
    /// A block device, likewise.
    BlockDevice,
    /// A graft point, where another volume appears. Its content is that volume's name.
    Graft,
    /// A section point, where the top of another section appears. Its content is empty.
    Section,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 9] = [
        Self::Directory,
        Self::File,
        Self::Symlink,
        Self::Fifo,
        Self::Socket,
        Self::CharDevice,
        Self::BlockDevice,
        Self::Graft,
        Self::Section,
    ];
}

/// The first bytes of an [`ObjectId`]. They fit in a kernel's file handle, and almost always tell the object from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdPrefix(pub [u8; 7]);

/// A file, directory or link. It keeps its id through every rename.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    /// The section it belongs to, for life.
    pub section: SectionId,
    /// What it is.
    pub kind: Kind,
    /// The bytes that make the id unique.
    pub unique: [u8; 12],
}

impl ObjectId {
    /// The volume's root directory.
    pub const ROOT: Self = Self::reserved(SectionId::ROOT, 0);

    const fn reserved(section: SectionId, number: u8) -> Self {
        let mut unique = [0; 12];
        unique[11] = number;
        Self { section, kind: Kind::Directory, unique }
    }

    /// The `index`th id drawn from a random `seed`.
    pub fn fresh(section: SectionId, kind: Kind, seed: u128, index: usize) -> Self {
        let input = [seed.to_be_bytes(), (index as u128).to_be_bytes()];
        Self { section, kind, unique: digest(input.as_flattened()) }
    }

    /// The id of a new section point at `path` of `parent`. The section that it leads to follows from those two, so
    /// two sides of a partition that declare one path declare one section.
    pub fn section_point(parent: SectionId, path: &Path, random: [u8; 4]) -> Self {
        let mut unique: [u8; 12] = digest(&codec::encode(&(parent, path)));
        unique[8..].copy_from_slice(&random);
        Self { section: parent, kind: Kind::Section, unique }
    }

    /// The section that it leads to, if it is a section point.
    pub fn leads_to(self) -> Option<SectionId> {
        (self.kind == Kind::Section)
            .then(|| SectionId(u64::from_be_bytes(std::array::from_fn(|at| self.unique[at])) | 1))
    }

    /// The `lost+found` directory of this object's section, for objects whose place is no longer known.
    pub fn lost_and_found(self) -> Self {
        Self::reserved(self.section, 1)
    }

    /// Its prefix. A section's top and its `lost+found` have no random bytes, so theirs is a hash.
    pub fn prefix(self) -> IdPrefix {
        if self == self.section.top() || self == self.lost_and_found() {
            return IdPrefix(digest(&codec::encode(&self)));
        }
        IdPrefix(std::array::from_fn(|index| self.unique[index]))
    }

    /// Whether this is a directory.
    pub fn is_directory(self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether this directory exists without having a place.
    pub fn is_anchor(self) -> bool {
        [self.section.top(), self.section.gc_holds(), self.section.commits()].contains(&self)
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(&self.unique, f)
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}:{self}", self.kind)
    }
}
