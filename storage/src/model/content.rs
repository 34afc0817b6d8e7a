use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    ObjectId, VolumeName,
    ids::{digest, write_hex},
};
use crate::codec;

/// The BLAKE3 hash of a chunk, which is also its address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkHash(pub [u8; 32]);

impl ChunkHash {
    /// Hashes `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

impl fmt::Display for ChunkHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(&self.0, f)
    }
}

impl fmt::Debug for ChunkHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(&self.0[..6], f)
    }
}

/// A run of a file's bytes, as a node of its manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Extent {
    /// The chunk that holds the bytes, or lists the extents that do.
    pub hash: ChunkHash,
    /// 0 if the chunk is the bytes themselves; otherwise one more than the extents it lists.
    pub height: u8,
    /// How many of the file's bytes it covers.
    pub len: u64,
    /// How many of those are not in holes.
    pub data: u64,
}

impl Extent {
    /// An extent of nothing but zeros. It has no chunk.
    pub(crate) fn hole(height: u8, len: u64) -> Self {
        Self { hash: ChunkHash([0xff; 32]), height, len, data: 0 }
    }

    /// Whether it is nothing but zeros, and has no chunk.
    pub fn is_hole(&self) -> bool {
        self.data == 0
    }
}

/// Records that a content was made by changing a part of another. Its writer need not have the chunks that the two share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Derivation {
    /// The other content.
    pub base: Extent,
    /// The bytes in the chunks that they do not share.
    pub added: u64,
}

/// A manifest that must be whole on a node before that node refers to it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Body {
    /// Its root.
    pub root: Extent,
    /// The file and the content that it was derived from.
    pub base: Option<(ObjectId, Extent)>,
}

impl From<Extent> for Body {
    fn from(root: Extent) -> Self {
        Self { root, base: None }
    }
}

/// A hash that identifies a [`Content`] on any node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag(pub u128);

/// What a file holds. Equal bytes always give equal content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// A small body, which travels inside its update.
    Inline(Bytes),
    /// The root of a manifest.
    Chunked(Extent),
}

impl Default for Content {
    fn default() -> Self {
        Self::Inline(Bytes::new())
    }
}

impl Content {
    /// The largest body that is kept inline.
    pub const MAX_INLINE: usize = 4096;

    /// The volume that it names, as the content of a graft point.
    pub fn volume(&self) -> Option<VolumeName> {
        let Self::Inline(name) = self else { return None };
        str::from_utf8(name).ok()?.parse().ok()
    }

    /// Its tag.
    pub fn tag(&self) -> Tag {
        Tag(u128::from_be_bytes(digest(&codec::encode(self))))
    }

    /// The file's size in bytes.
    pub fn size(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Chunked(root) => root.len,
        }
    }

    /// How many of the file's bytes are not in holes.
    pub fn data(&self) -> u64 {
        self.root().map_or(self.size(), |root| root.data)
    }

    /// The root of the manifest, if there is one.
    pub fn root(&self) -> Option<Extent> {
        match self {
            Self::Inline(_) => None,
            Self::Chunked(root) => Some(*root),
        }
    }
}
