use std::ops::Range;

use super::Chunk;
use crate::{Error, Result, codec, model::Extent};

/// An extent at its place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The offset of its first byte.
    pub start: u64,
    /// The extent.
    pub extent: Extent,
}

impl Span {
    /// The offsets that it covers.
    pub fn range(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.extent.len)
    }

    /// Whether it covers any of `range`.
    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.start.max(range.start) < self.range().end.min(range.end)
    }

    /// The spans that this node of a manifest lists, less the holes. `chunk` is its chunk.
    pub(super) fn children(&self, chunk: &Chunk) -> Result<Vec<Self>> {
        let (node, extents) = (self.extent, codec::decode::<Vec<Extent>>(chunk.bytes())?);
        let len = extents.iter().try_fold(0u64, |sum, child| sum.checked_add(child.len));
        let one_lower = |child: &Extent| node.height.checked_sub(1) == Some(child.height);
        if len != Some(node.len) || !extents.iter().all(one_lower) {
            return Err(Error::DamagedChunk(node.hash));
        }
        let spans = extents.into_iter().scan(self.start, |next, extent| {
            let span = Self { start: *next, extent };
            *next = span.range().end;
            Some(span)
        });
        Ok(spans.filter(|span| !span.extent.is_hole()).collect())
    }
}

/// A walk through a manifest in file order, which passes over holes. The caller finds the chunks,
/// wherever they are.
#[derive(Debug, Default)]
pub struct Traversal {
    /// What is left to visit, last first.
    pending: Vec<Span>,
    range: Range<u64>,
}

impl Traversal {
    /// Walks all of `root`.
    pub fn new(root: Extent) -> Self {
        Self::within(root, 0..root.len)
    }

    /// Walks the parts of `root` that overlap `range`.
    pub fn within(root: Extent, range: Range<u64>) -> Self {
        let root = Span { start: 0, extent: root };
        let wanted = !root.extent.is_hole() && root.overlaps(&range);
        Self { pending: Vec::from_iter(wanted.then_some(root)), range }
    }

    /// The next span. If it is not a leaf, [`descend`](Self::descend) or skip what is below.
    pub fn pop(&mut self) -> Option<Span> {
        self.pending.pop()
    }

    /// The span that [`pop`](Self::pop) would return.
    pub fn peek(&self) -> Option<Span> {
        self.pending.last().copied()
    }

    /// Goes into `node`, whose chunk is `chunk`.
    pub fn descend(&mut self, node: Span, chunk: &Chunk) -> Result<()> {
        let children = node.children(chunk)?.into_iter().rev();
        self.pending.extend(children.filter(|child| child.overlaps(&self.range)));
        Ok(())
    }
}
