//! Builds the content of a patched file, at a cost that depends on the size of the patch and not of the file.
//!
//! The builder is fed from the first chunk that the patch touches, until one of its cuts falls
//! where the base has one. From there on it takes the base's extents unread, whole subtrees at a
//! time. The result is the very content that feeding it every byte would give.

use std::ops::Range;

use super::{
    Builder, Chunk, ChunkLease, Chunks, Patch, Traversal, builder::LOOKAHEAD, patch::Fill,
};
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
    /// How many bytes of the file the builder has been given.
    done: u64,
    /// Whether the builder has reused any of the base's extents.
    shares: bool,
}

impl Splice {
    /// Starts on `base`, which must not be joined. New chunks go to `chunks`.
    pub fn new(chunks: &Chunks, base: Content) -> Self {
        assert!(!matches!(base, Content::Joined(_)), "a patch applies to one body");
        let traversal = base.root().map(Traversal::new).unwrap_or_default();
        Self { builder: Builder::new(chunks), base, traversal, done: 0, shares: false }
    }

    /// See [`Builder::enclose`].
    pub fn enclose(&mut self) {
        self.builder.enclose();
    }

    /// Runs until a chunk of the base is needed, and returns its extent. Call it again with that chunk and the same patch. `None`
    /// means that only [`finish`](Self::finish) is left.
    pub fn advance(&mut self, patch: &Patch, mut chunk: Option<Chunk>) -> Result<Option<Extent>> {
        if let Content::Inline(bytes) = self.base.clone() {
            self.feed(patch, bytes.len() as u64, Some(&bytes))?;
        }
        while let Some(span) = self.traversal.peek().filter(|span| span.start < patch.size()) {
            self.feed(patch, span.start, None)?;
            let Range { start, end } = span.range();
            let is_unchanged = patch.is_unchanged(start..end.saturating_add(LOOKAHEAD));
            if is_unchanged && self.builder.reuse(span.extent)? {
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
                self.shares |= is_unchanged && self.builder.rejoin(span.extent)?;
            }
            self.traversal.pop();
        }
        self.feed(patch, u64::MAX, None).map(|()| None)
    }

    /// Returns the new content, and its derivation if it shares extents with the base. The new chunks are durable or enclosed.
    /// Neither they nor the base are swept while the lease is held.
    pub fn finish(self) -> Result<(Content, Option<Derivation>, ChunkLease)> {
        let (content, mut lease) = self.builder.finish()?;
        let base = if self.shares { self.base.root() } else { None };
        let Some(base) = base else { return Ok((content, None, lease)) };
        lease.pin(base);
        Ok((content, Some(Derivation { base, added: lease.added() }), lease))
    }

    /// Gives the builder the file up to `end`. `bytes` are the base's from the offset `done` on, or `None` for a hole.
    fn feed(&mut self, patch: &Patch, end: u64, bytes: Option<&[u8]>) -> Result<()> {
        let start = self.done;
        for (range, fill) in patch.parts(start..end.min(patch.size())) {
            self.done = range.end;
            let in_base = (range.start - start) as usize..(range.end - start) as usize;
            match (fill, bytes) {
                (Fill::Zeros, _) | (Fill::Base, None) => {
                    self.builder.skip(range.end - range.start)?
                }
                (Fill::Base, Some(bytes)) => self.builder.write(&bytes[in_base])?,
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
