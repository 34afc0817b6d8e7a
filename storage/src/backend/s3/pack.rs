//! The format of a pack in a bucket: the length of its table of contents, that table, and then its chunks.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Error, Result, codec, model::ChunkHash};

/// Each chunk of a pack, with its length.
type Contents = Vec<(ChunkHash, u64)>;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Location {
    pub pack: ChunkHash,
    pub offset: u64,
    pub len: u64,
}

/// The chunks of the next pack. They are numbered as they are put, so that the chunks of one file lie together.
#[derive(Clone, Default)]
pub struct Pending {
    pub chunks: BTreeMap<ChunkHash, (u64, Bytes)>,
    puts: u64,
    pub bytes: usize,
}

impl Pending {
    pub fn insert(&mut self, hash: ChunkHash, bytes: Bytes) {
        self.remove(hash);
        self.puts += 1;
        self.bytes += bytes.len();
        self.chunks.insert(hash, (self.puts, bytes));
    }

    pub fn get(&self, hash: ChunkHash) -> Option<&Bytes> {
        self.chunks.get(&hash).map(|(_, bytes)| bytes)
    }

    pub fn remove(&mut self, hash: ChunkHash) {
        self.bytes -= self.chunks.remove(&hash).map_or(0, |(_, bytes)| bytes.len());
    }

    /// The bytes of a pack that holds these chunks.
    pub fn encode(&self) -> Bytes {
        let mut chunks = Vec::from_iter(&self.chunks);
        chunks.sort_by_key(|(_, (put, _))| *put);
        let lengths = chunks.iter().map(|(hash, (_, bytes))| (**hash, bytes.len() as u64));
        let contents = codec::encode(&Contents::from_iter(lengths));
        let mut pack = [&(contents.len() as u32).to_be_bytes()[..], &contents].concat();
        chunks.iter().for_each(|(_, (_, bytes))| pack.extend_from_slice(bytes));
        pack.into()
    }
}

/// Reads the table of contents of `pack` through `read`, and returns the location of each chunk.
pub fn locate(
    pack: ChunkHash,
    read: impl Fn(Range<u64>) -> Result<Bytes>,
) -> Result<Vec<(ChunkHash, Location)>> {
    let length = read(0..4)?[..].try_into().map_err(|_| Error::DamagedChunk(pack))?;
    let start = 4 + u64::from(u32::from_be_bytes(length));
    let contents = codec::decode::<Contents>(&read(4..start)?)?;
    let located = contents.into_iter().scan(start, |next, (hash, len)| {
        let offset = std::mem::replace(next, next.saturating_add(len));
        Some((hash, Location { pack, offset, len }))
    });
    Ok(located.collect())
}

#[test]
fn a_table_of_contents_with_any_byte_changed_is_read_or_refused() {
    let hash = ChunkHash::of(b"chunk");
    let contents = codec::encode(&Contents::from([(hash, 5), (hash, u64::MAX), (hash, 5)]));
    let whole = [&(contents.len() as u32).to_be_bytes(), &contents[..]].concat();
    let is_read = |(at, byte): &(usize, u8)| {
        let mut pack = whole.clone();
        pack[*at] = *byte;
        let clip = |offset: u64| pack.len().min(offset as usize);
        locate(hash, |range| Ok(pack[clip(range.start)..clip(range.end)].to_vec().into())).is_ok()
    };
    let changes = (0..whole.len()).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte)));
    assert!((whole.len()..256 * whole.len()).contains(&changes.filter(is_read).count()));
}
