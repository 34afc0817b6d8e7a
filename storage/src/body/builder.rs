//! Cuts a stream into chunks and builds its manifest, in bounded memory.
//!
//! Both the chunks and the manifest's nodes end where their content says so, not at fixed
//! offsets. An edit therefore changes a chunk or two and the nodes above them, and nothing else.
//! A chunk or node of nothing but zeros is a *hole*, and is not stored.
//! The constants here are part of the format: equal bytes must give equal content.

use bytes::BytesMut;
use fastcdc::v2020::FastCDC;

use super::{Chunk, ChunkLease, Chunks};
use crate::{
    Result, codec,
    model::{Content, Extent},
};

const MIN_CHUNK: usize = 32 << 10;
const AVERAGE_CHUNK: usize = 128 << 10;
const MAX_CHUNK: usize = 512 << 10;

/// Where a chunk ends depends on this many bytes after it.
pub(super) const LOOKAHEAD: u64 = 2;

/// A manifest node ends after 256 extents on average, within these bounds.
const FANOUT: std::ops::RangeInclusive<usize> = 16..=1024;

/// Turns bytes into [`Content`].
pub struct Builder {
    lease: ChunkLease,
    buffer: BytesMut,
    /// The extents of each height that have no parent yet.
    levels: Vec<Vec<Extent>>,
}

impl Builder {
    /// The largest chunk. Between calls, a builder keeps fewer bytes than this in memory.
    pub const MAX_CHUNK: usize = MAX_CHUNK;

    /// Starts a body whose chunks go to `chunks`.
    pub fn new(chunks: &Chunks) -> Self {
        Self { lease: chunks.lease(), buffer: BytesMut::new(), levels: Vec::new() }
    }

    /// Leaves the chunks unsynced at the end, to be [enclosed](ChunkLease::enclosed). For small bodies.
    pub fn enclose(&mut self) {
        self.lease.enclosed.get_or_insert_default();
    }

    /// Appends `bytes`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        while self.buffer.len() >= MAX_CHUNK {
            self.cut()?;
        }
        Ok(())
    }

    /// Takes back the last bytes, which are in no chunk yet, so that an idle builder holds no memory.
    /// The caller must [`write`](Self::write) them again before anything else.
    pub fn take_uncut(&mut self) -> BytesMut {
        std::mem::take(&mut self.buffer)
    }

    /// Fails if the store has no room for more chunks.
    pub fn require_room(&self) -> Result<()> {
        self.lease.chunks().room()?.require_some()
    }

    /// Appends `len` zeros, in a time that does not depend on how many.
    pub fn skip(&mut self, mut len: u64) -> Result<()> {
        while !is_zeros(&self.buffer) {
            let step = len.min((MAX_CHUNK - self.buffer.len()) as u64);
            self.buffer.resize(self.buffer.len() + step as usize, 0);
            len -= step;
            if self.buffer.len() < MAX_CHUNK {
                return Ok(());
            }
            self.cut()?;
        }
        // Zeros give no reason to end a chunk or a node, so each is as large as it can be.
        len = len.saturating_add(self.buffer.len() as u64);
        self.buffer.clear();
        while len >= MAX_CHUNK as u64 {
            let mut hole = Extent::hole(0, MAX_CHUNK as u64);
            let fanout = *FANOUT.end() as u64;
            while hole.len <= len / fanout && self.is_at_start_of(hole.height + 1) {
                hole = Extent::hole(hole.height + 1, hole.len * fanout);
            }
            len -= hole.len;
            self.push(hole)?;
        }
        self.buffer.resize(len as usize, 0);
        Ok(())
    }

    /// Appends an extent of another body without reading it, if a node of its height would begin here. Returns whether it did.
    pub(super) fn reuse(&mut self, extent: Extent) -> Result<bool> {
        let fits = self.buffer.is_empty() && self.is_at_start_of(extent.height);
        if fits { self.push(extent).map(|()| true) } else { Ok(false) }
    }

    /// Replaces the last bytes written, which must be those of another body's `leaf`, by that leaf. This works only if a chunk begins
    /// where those bytes do. Returns whether it did.
    pub(super) fn rejoin(&mut self, leaf: Extent) -> Result<bool> {
        let len = |builder: &Self| builder.buffer.len() as u64;
        while len(self) > leaf.len && self.next_cut() as u64 + LOOKAHEAD <= len(self) {
            self.cut()?;
        }
        if len(self) != leaf.len {
            return Ok(false);
        }
        self.buffer.clear();
        self.reuse(leaf)
    }

    /// Ends the body. Its chunks are durable or enclosed, and are not swept while the lease is held.
    pub fn finish(mut self) -> Result<(Content, ChunkLease)> {
        if self.levels.is_empty() && self.buffer.len() <= Content::MAX_INLINE {
            return Ok((Content::Inline(self.buffer.freeze()), self.lease));
        }
        while !self.buffer.is_empty() {
            self.cut()?;
        }
        let mut height = 0;
        let root = loop {
            match self.levels[height][..] {
                [root] if height + 1 == self.levels.len() => break root,
                [] => {}
                _ => self.seal(height)?,
            }
            height += 1;
        };
        if self.lease.enclosed.is_none() {
            self.lease.sync()?;
        }
        Ok((Content::Chunked(root), self.lease))
    }

    fn is_at_start_of(&self, height: u8) -> bool {
        self.levels.iter().take(height.into()).all(Vec::is_empty)
    }

    fn next_cut(&self) -> usize {
        let cutter = FastCDC::new(&self.buffer, MIN_CHUNK, AVERAGE_CHUNK, MAX_CHUNK);
        cutter.cut(0, self.buffer.len()).1
    }

    fn cut(&mut self) -> Result<()> {
        let bytes = self.buffer.split_to(self.next_cut()).freeze();
        let len = bytes.len() as u64;
        if is_zeros(&bytes) {
            return self.push(Extent::hole(0, len));
        }
        let hash = self.lease.put(&Chunk::new(bytes))?;
        self.push(Extent { hash, height: 0, len, data: len })
    }

    fn push(&mut self, extent: Extent) -> Result<()> {
        let height = usize::from(extent.height);
        self.levels.resize_with(self.levels.len().max(height + 1), Vec::new);
        self.levels[height].push(extent);
        let count = self.levels[height].len();
        if count == *FANOUT.end() || (FANOUT.contains(&count) && extent.hash.0[31] == 0) {
            self.seal(height)?;
        }
        Ok(())
    }

    fn seal(&mut self, height: usize) -> Result<()> {
        let children = std::mem::take(&mut self.levels[height]);
        let sum = |part: fn(&Extent) -> u64| children.iter().map(part).fold(0, u64::saturating_add);
        let height = height as u8 + 1;
        let (len, data) = (sum(|child| child.len), sum(|child| child.data));
        if data == 0 {
            return self.push(Extent::hole(height, len));
        }
        let hash = self.lease.put(&Chunk::new(codec::encode(&children)))?;
        self.push(Extent { hash, height, len, data })
    }
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(1024).all(|block| *block == [0; 1024][..block.len()])
}
