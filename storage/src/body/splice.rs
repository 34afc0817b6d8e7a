//! Builds the content of a patched file, at a cost that follows the patch and not the file.
//!
//! The builder is fed from the first chunk that the patch touches, until one of its cuts falls
//! where the base has one. From there on it takes the base's extents unread, whole subtrees at a
//! time. The result is the very content that feeding it every byte would give.

use std::ops::Range;

use super::{Builder, Chunk, Chunks, Lease, Patch, Traversal, builder::LOOKAHEAD, patch::Fill};
use crate::{
    Error, Result,
    model::{Content, Derivation, Extent},
};

/// How much is read back from the scratch file at a time.
const PIECE: u64 = 1 << 20;

/// A [`Patch`] being applied to its base.
pub struct Splice {
    builder: Builder,
    base: Content,
    traversal: Traversal,
    /// How much of the file the builder has.
    done: u64,
    /// Whether it has taken any of the base's extents.
    shares: bool,
}

impl Splice {
    /// Starts on `base`. New chunks go to `chunks`.
    pub fn new(chunks: &Chunks, base: Content) -> Self {
        let traversal = base.root().map(Traversal::new).unwrap_or_default();
        Self { builder: Builder::new(chunks), base, traversal, done: 0, shares: false }
    }

    /// See [`Builder::enclose`].
    pub fn enclose(&mut self) {
        self.builder.enclose();
    }

    /// Goes on until it needs a chunk of the base, and says which. Call it again with that chunk
    /// and the same patch. `None` means that only [`finish`](Self::finish) is left.
    pub fn advance(&mut self, patch: &Patch, mut chunk: Option<Chunk>) -> Result<Option<Extent>> {
        if let Content::Inline(bytes) = self.base.clone() {
            self.feed(patch, bytes.len() as u64, Some(&bytes))?;
        }
        while let Some(span) = self.traversal.peek().filter(|span| span.start < patch.size()) {
            self.feed(patch, span.start, None)?;
            let Range { start, end } = span.range();
            let spared = patch.spares(start..end.saturating_add(LOOKAHEAD));
            if spared && self.builder.graft(span.extent)? {
                (self.done, self.shares) = (end, true);
            } else if !patch.covers(start..end) {
                let Some(chunk) = chunk.take() else { return Ok(Some(span.extent)) };
                if span.extent.height > 0 {
                    self.traversal.pop();
                    self.traversal.descend(span, &chunk)?;
                    continue;
                }
                if chunk.bytes().len() as u64 != span.extent.len {
                    return Err(Error::DamagedChunk(span.extent.hash));
                }
                self.feed(patch, end, Some(chunk.bytes()))?;
                self.shares |= spared && self.builder.rejoin(span.extent)?;
            }
            self.traversal.pop();
        }
        self.feed(patch, u64::MAX, None).map(|()| None)
    }

    /// The new content, and how it came about if it shares extents with the base. Its new chunks
    /// are durable or enclosed. They and the base stay for as long as the lease.
    pub fn finish(self) -> Result<(Content, Option<Derivation>, Lease)> {
        let (content, mut lease) = self.builder.finish()?;
        let base = self.base.root().filter(|_| self.shares);
        base.into_iter().for_each(|base| lease.pin(base));
        Ok((content, base.map(|base| Derivation { base, added: lease.added() }), lease))
    }

    /// Gives the builder the file up to `end`. The base has `bytes` from here on, or else a hole.
    fn feed(&mut self, patch: &Patch, end: u64, bytes: Option<&[u8]>) -> Result<()> {
        let start = self.done;
        for (range, fill) in patch.parts(start..end.min(patch.size())) {
            self.done = range.end;
            match (fill, bytes) {
                (Fill::Zeros, _) | (Fill::Base, None) => {
                    self.builder.skip(range.end - range.start)?
                }
                (Fill::Base, Some(bytes)) => self
                    .builder
                    .write(&bytes[(range.start - start) as usize..(range.end - start) as usize])?,
                (Fill::Buffered(bytes), _) => self.builder.write(&bytes)?,
                (Fill::Spilled, _) => {
                    for offset in range.clone().step_by(PIECE as usize) {
                        let mut piece = vec![0; PIECE.min(range.end - offset) as usize];
                        patch.read(offset, &mut piece)?;
                        self.builder.write(&piece)?;
                    }
                }
            }
        }
        Ok(())
    }
}
