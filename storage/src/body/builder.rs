//! Cuts a stream into chunks and builds its manifest, in bounded memory.
//!
//! Both the chunks and the manifest's nodes end where their content says so, not at fixed
//! offsets. An edit therefore changes a chunk or two and the nodes above them, and nothing else.
//! The constants here are part of the format: equal bytes must give equal content.

use bytes::BytesMut;
use fastcdc::v2020::FastCDC;

use super::{Chunk, Chunks, Lease};
use crate::{
    Result, codec,
    model::{Content, Extent},
};

const MIN_CHUNK: usize = 32 << 10;
const AVERAGE_CHUNK: usize = 128 << 10;
const MAX_CHUNK: usize = 512 << 10;

/// A manifest node ends at one extent in 256, but holds this many at least and at most.
const FANOUT: std::ops::RangeInclusive<usize> = 16..=1024;

/// Turns bytes into [`Content`].
pub struct Builder {
    lease: Lease,
    buffer: BytesMut,
    /// The extents of each height that have no parent yet.
    levels: Vec<Vec<Extent>>,
}

impl Builder {
    /// Starts a body whose chunks go to `chunks`.
    pub fn new(chunks: &Chunks) -> Self {
        Self { lease: chunks.lease(), buffer: BytesMut::new(), levels: Vec::new() }
    }

    /// Appends `bytes`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        while self.buffer.len() >= MAX_CHUNK {
            self.cut()?;
        }
        Ok(())
    }

    /// Ends the body. Its chunks are durable, and stay for as long as the lease.
    pub fn finish(mut self) -> Result<(Content, Lease)> {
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
        self.lease.sync()?;
        Ok((Content::Chunked(root), self.lease))
    }

    fn cut(&mut self) -> Result<()> {
        let cutter = FastCDC::new(&self.buffer, MIN_CHUNK, AVERAGE_CHUNK, MAX_CHUNK);
        let (_, len) = cutter.cut(0, self.buffer.len());
        let hash = self.lease.put(&Chunk::new(self.buffer.split_to(len).freeze()))?;
        self.push(Extent { hash, height: 0, len: len as u64 })
    }

    fn push(&mut self, extent: Extent) -> Result<()> {
        let height = usize::from(extent.height);
        if height == self.levels.len() {
            self.levels.push(Vec::new());
        }
        self.levels[height].push(extent);
        let count = self.levels[height].len();
        if count == *FANOUT.end() || (FANOUT.contains(&count) && extent.hash.0[31] == 0) {
            self.seal(height)?;
        }
        Ok(())
    }

    fn seal(&mut self, height: usize) -> Result<()> {
        let children = std::mem::take(&mut self.levels[height]);
        let hash = self.lease.put(&Chunk::new(codec::encode(&children)))?;
        let len = children.iter().map(|child| child.len).sum();
        self.push(Extent { hash, height: height as u8 + 1, len })
    }
}
