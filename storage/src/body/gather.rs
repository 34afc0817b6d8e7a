use std::collections::{HashSet, VecDeque};

use bytes::Bytes;

use super::{Chunk, Chunks, Lease, MAX_BATCH, Span, Traversal};
use crate::{
    Error, Result,
    model::{Body, ChunkHash, Extent},
};

/// How many chunks one call looks at. Whoever waits for a large body that is mostly here already
/// must be able to tell checking it from being stuck.
const STEP: usize = 128;

/// About 10 MiB, which fills a fast link for a tenth of a second.
const MAX_WINDOW: usize = 64;

/// Brings whole bodies into the local store, asking only for the chunks it lacks.
///
/// A chunk that is already here is read and checked, because the sender's copy may be the last
/// good one. The exception is what a body shares with the one it was derived from. The sender
/// need not have those chunks at all, and a small change must not read a large file.
pub struct Gather {
    lease: Lease,
    bodies: VecDeque<Body>,
    traversal: Traversal,
    /// The extents that are whole here, or will be by the end.
    whole: HashSet<Extent>,
    /// The nodes of the current body's base that have not been looked into.
    base: Vec<Span>,
    wanted: Vec<ChunkHash>,
    /// How many chunks to ask for at once.
    window: usize,
    /// The roots of manifests, which are asked for ahead, or each body would take a round.
    roots: Vec<ChunkHash>,
}

impl Gather {
    /// Gathers `bodies` into `chunks`.
    pub fn new(chunks: &Chunks, bodies: impl IntoIterator<Item = Body>) -> Self {
        let (traversal, whole, base, wanted) = Default::default();
        let (mut lease, bodies) = (chunks.lease(), VecDeque::from_iter(bodies));
        bodies.iter().filter_map(|body| body.base).for_each(|(_, base)| lease.pin(base));
        let roots =
            bodies.iter().skip(1).map(|body| body.root).filter(|it| it.height > 0 && !it.is_hole());
        let roots = roots.rev().map(|root| root.hash).collect();
        Self { lease, bodies, traversal, whole, base, wanted, window: MAX_BATCH, roots }
    }

    /// Takes it that `base` is whole here. That must have been so at some time since `new`.
    pub(crate) fn rely_on(&mut self, base: Extent) {
        self.whole.insert(base);
    }

    /// Stores the chunks that the previous call asked for, in its order, and says which to fetch
    /// next. That may be none at all, after a long run of chunks that were already here. `None`
    /// means that every body is whole and durable.
    pub fn advance(&mut self, fetched: Vec<Bytes>) -> Result<Option<Vec<ChunkHash>>> {
        let mut fetched = fetched.into_iter();
        for hash in std::mem::take(&mut self.wanted) {
            let bytes = fetched.next().ok_or(Error::MissingChunk(hash))?;
            self.lease.put(&Chunk::verify(hash, bytes)?)?;
        }
        for _ in 0..self.window {
            let Some(hash) = self.roots.pop() else { break };
            if self.lease.hold(hash)?.is_none() && !self.wanted.contains(&hash) {
                self.wanted.push(hash);
            }
        }
        for _ in 0..STEP {
            let Some(span) = self.peek().filter(|_| self.wanted.len() < self.window) else { break };
            let Extent { hash, height, .. } = span.extent;
            let chunk = self.lease.hold(hash)?;
            if chunk.is_none() && !self.wanted.contains(&hash) {
                self.wanted.push(hash);
            }
            match chunk {
                _ if height == 0 => drop(self.traversal.pop()),
                Some(node) => self.descend(span, &node)?,
                None => break,
            }
        }
        if self.wanted.is_empty() && self.peek().is_none() {
            return self.lease.sync().map(|()| None);
        }
        Ok(Some(self.wanted.clone()))
    }

    /// Asks for more at a time if the last chunks came quickly, and otherwise for less.
    pub fn pace(&mut self, was_quick: bool) {
        let window = if was_quick { self.window * 2 } else { self.window / 2 };
        self.window = window.clamp(MAX_BATCH, MAX_WINDOW);
    }

    /// What keeps the bodies until the updates that refer to them are committed.
    pub fn into_lease(self) -> Lease {
        self.lease
    }

    /// The next span that is not known to be whole.
    fn peek(&mut self) -> Option<Span> {
        loop {
            match self.traversal.peek() {
                Some(span) if self.whole.contains(&span.extent) => drop(self.traversal.pop()),
                Some(span) => return Some(span),
                None => {
                    let Body { root, base } = self.bodies.pop_front()?;
                    let base = base.map(|(_, base)| base).filter(|base| self.whole.contains(base));
                    self.base = Vec::from_iter(base.map(|extent| Span { start: 0, extent }));
                    self.traversal = Traversal::new(root);
                }
            }
        }
    }

    /// Goes into `node`, and into the nodes of the base that its children may have come from.
    fn descend(&mut self, node: Span, chunk: &Chunk) -> Result<()> {
        self.traversal.pop();
        self.traversal.descend(node, chunk)?;
        self.whole.insert(node.extent);
        let is_near =
            |old: &Span| old.extent.height >= node.extent.height && old.overlaps(&node.range());
        while let Some(index) = self.base.iter().position(is_near) {
            let old = self.base.swap_remove(index);
            let chunk = self.lease.chunks().find(old.extent.hash)?;
            for child in chunk.map(|chunk| old.children(&chunk)).transpose()?.unwrap_or_default() {
                self.whole.insert(child.extent);
                self.base.extend((child.extent.height > 0).then_some(child));
            }
        }
        Ok(())
    }
}
