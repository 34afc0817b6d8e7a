use std::{
    collections::{HashSet, VecDeque},
    ops::RangeInclusive,
};

use bytes::Bytes;

use super::{Chunk, Chunks, Lease, Span, Traversal};
use crate::{
    Error, Result,
    model::{Body, Extent},
};

/// How many chunks one call looks at. Whoever waits for a large body that is mostly here already
/// must be able to tell checking it from being stuck.
const STEP: usize = 128;

/// How many bytes are asked for at once. The most fills a fast link for a few tenths of a second.
const WINDOW: RangeInclusive<u64> = 1 << 20..=24 << 20;
/// How many chunks are.
const MAX_WANTED: usize = 1024;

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
    wanted: Vec<Extent>,
    /// Their bytes, and how many to ask for at once.
    wanted_bytes: u64,
    window: u64,
    /// The roots of manifests, which are asked for ahead, or each body would take a round.
    roots: Vec<Extent>,
}

impl Gather {
    /// Gathers `bodies` into `chunks`.
    pub fn new(chunks: &Chunks, bodies: impl IntoIterator<Item = Body>) -> Self {
        let (traversal, whole, base, wanted) = Default::default();
        let (mut lease, bodies) = (chunks.lease(), VecDeque::from_iter(bodies));
        bodies.iter().filter_map(|body| body.base).for_each(|(_, base)| lease.pin(base));
        let roots =
            bodies.iter().skip(1).map(|body| body.root).filter(|it| it.height > 0 && !it.is_hole());
        let roots = roots.rev().collect();
        Self {
            lease,
            bodies,
            traversal,
            whole,
            base,
            wanted,
            wanted_bytes: 0,
            window: *WINDOW.start(),
            roots,
        }
    }

    /// Takes it that `base` is whole here. That must have been so at some time since `new`.
    pub(crate) fn rely_on(&mut self, base: Extent) {
        self.whole.insert(base);
    }

    /// Stores the chunks that the previous call asked for, in its order, and says which to fetch
    /// next. That may be none at all, after a long run of chunks that were already here. `None`
    /// means that every body is whole and durable.
    pub fn advance(&mut self, fetched: Vec<Bytes>) -> Result<Option<Vec<Extent>>> {
        let (mut fetched, mut checked) = (fetched.into_iter(), 0);
        for Extent { hash, .. } in std::mem::take(&mut self.wanted) {
            let bytes = fetched.next().ok_or(Error::MissingChunk(hash))?;
            self.lease.add(&Chunk::verify(hash, bytes)?)?;
        }
        self.wanted_bytes = 0;
        for _ in 0..STEP {
            let Some(root) = self.roots.pop() else { break };
            self.want(root)?;
        }
        while checked < STEP
            && self.wanted_bytes < self.window
            && self.wanted.len() < MAX_WANTED
            && let Some(span) = self.peek()
        {
            let chunk = self.want(span.extent)?;
            checked += usize::from(chunk.is_some());
            match chunk {
                _ if span.extent.height == 0 => drop(self.traversal.pop()),
                Some(node) => self.descend(span, &node)?,
                None => break,
            }
        }
        if self.wanted.is_empty() && self.peek().is_none() {
            return self.lease.sync().map(|()| None);
        }
        Ok(Some(self.wanted.clone()))
    }

    /// The chunk of `extent`, if it is here. Otherwise it is asked for.
    fn want(&mut self, extent: Extent) -> Result<Option<Chunk>> {
        let chunk = self.lease.hold(extent.hash)?;
        if chunk.is_none() && self.wanted.iter().all(|other| other.hash != extent.hash) {
            self.wanted.push(extent);
            self.wanted_bytes = self.wanted_bytes.saturating_add(extent.chunk_size());
        }
        Ok(chunk)
    }

    /// Asks for more at a time if the last chunks came quickly, and otherwise for less.
    pub fn pace(&mut self, was_quick: bool) {
        let window = if was_quick { self.window * 2 } else { self.window / 4 * 3 };
        self.window = window.clamp(*WINDOW.start(), *WINDOW.end());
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
