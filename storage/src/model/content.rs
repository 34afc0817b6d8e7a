use std::{fmt, ops::Range};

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

/// What a file holds. Equal bytes give equal content, unless one is [joined](Self::Joined).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// A small body, which travels inside its update.
    Inline(Bytes),
    /// The root of a manifest.
    Chunked(Extent),
    /// Parts of other contents, one after the other. A file shows this while it has concurrent appends.
    Joined(Vec<Slice>),
}

/// Consecutive bytes of a content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Slice {
    /// The bytes themselves.
    Inline(Bytes),
    /// A range of the body with this root.
    Chunked(Extent, Range<u64>),
}

impl Slice {
    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Chunked(_, range) => range.end.saturating_sub(range.start),
        }
    }

    /// The part of it in `range`, which counts from its own start and is within it.
    fn part(&self, range: Range<u64>) -> Self {
        match self {
            Self::Inline(bytes) => {
                Self::Inline(bytes.slice(range.start as usize..range.end as usize))
            }
            Self::Chunked(root, whole) => {
                Self::Chunked(*root, whole.start + range.start..whole.start + range.end)
            }
        }
    }

    /// The content that it is all of, if there is one.
    pub fn whole(&self) -> Option<Content> {
        match self {
            Self::Inline(bytes) => {
                (bytes.len() <= Content::MAX_INLINE).then(|| Content::Inline(bytes.clone()))
            }
            Self::Chunked(root, range) => {
                (*range == (0..root.len)).then_some(Content::Chunked(*root))
            }
        }
    }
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
            Self::Joined(slices) => slices.iter().map(Slice::size).fold(0, u64::saturating_add),
        }
    }

    /// How many of the file's bytes are not in holes.
    pub fn data(&self) -> u64 {
        self.root().map_or(self.size(), |root| root.data)
    }

    /// The root of its manifest, if it has exactly one.
    pub fn root(&self) -> Option<Extent> {
        if let Self::Chunked(root) = self { Some(*root) } else { None }
    }

    /// The root of each manifest that it refers to.
    pub fn roots(&self) -> impl Iterator<Item = Extent> + '_ {
        let slices = if let Self::Joined(slices) = self { &slices[..] } else { &[] };
        let of_slice =
            |slice: &Slice| if let Slice::Chunked(root, _) = slice { Some(*root) } else { None };
        self.root().into_iter().chain(slices.iter().filter_map(of_slice))
    }

    /// Whether any of its bytes are in chunks.
    pub fn has_chunks(&self) -> bool {
        self.roots().next().is_some()
    }

    /// Where its bytes in `range` are, in order. The part of `range` that is past its end is left out.
    pub fn slices(&self, range: Range<u64>) -> Vec<Slice> {
        let all = match self {
            Self::Inline(bytes) => &[Slice::Inline(bytes.clone())][..],
            Self::Chunked(root) => &[Slice::Chunked(*root, 0..root.len)],
            Self::Joined(slices) => slices,
        };
        let mut found = Vec::new();
        let mut start = 0u64;
        for slice in all {
            let end = start.saturating_add(slice.size());
            let part = range.start.max(start)..range.end.min(end);
            if !part.is_empty() {
                found.push(slice.part(part.start - start..part.end - start));
            }
            start = end;
        }
        found
    }

    /// This content, followed by the `ranges` of `other`.
    pub(super) fn followed_by(&self, other: &Self, ranges: &[Range<u64>]) -> Self {
        if ranges.is_empty() {
            return self.clone();
        }
        let mut slices = self.slices(0..u64::MAX);
        for slice in ranges.iter().flat_map(|range| other.slices(range.clone())) {
            match (slices.last_mut(), slice) {
                (Some(Slice::Inline(last)), Slice::Inline(next))
                    if last.len() + next.len() <= Self::MAX_INLINE =>
                {
                    *last = [&last[..], &next].concat().into();
                }
                (_, slice) => slices.push(slice),
            }
        }
        let whole = if let [only] = &slices[..] { only.whole() } else { None };
        whole.unwrap_or(Self::Joined(slices))
    }
}
