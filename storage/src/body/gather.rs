use std::collections::{HashSet, VecDeque};

use bytes::Bytes;

use super::{Chunk, ChunkLease, Chunks, Span, Traversal};
use crate::{
    Error, Result,
    model::{Body, Extent},
};

/// How many local chunks one call checks. The caller must see progress while a large body that is mostly here already is being
/// checked.
const STEP: usize = 128;

/// The most chunks that are requested at once.
const MAX_WANTED: usize = 1024;
/// The manifest nodes of a larger body are not prefetched.
const MAX_PREFETCHED: u64 = 4 << 30;

/// Brings whole bodies into the local store, asking only for the chunks it lacks.
///
/// A chunk that is already here is read and checked, because the sender's copy may be the last
/// good one. The exception is what a body shares with the one it was derived from. The sender
/// need not have those chunks at all, and a small change must not read a large file.
pub struct Gather {
    lease: ChunkLease,
    bodies: VecDeque<Body>,
    traversal: Traversal,
    /// The extents that are whole here, or will be by the end.
    whole: HashSet<Extent>,
    /// The nodes of the current body's base that have not been looked into.
    base: Vec<Span>,
    /// The chunks that have been asked for and have not come, in order.
    wanted: VecDeque<Extent>,
    /// Manifest nodes to request before their turn. Otherwise each would take a round trip.
    prefetch: VecDeque<Extent>,
}

impl Gather {
    /// Gathers `bodies` into `chunks`.
    pub fn new(chunks: &Chunks, bodies: impl IntoIterator<Item = Body>) -> Self {
        let mut gather = Self {
            lease: chunks.lease(),
            bodies: VecDeque::from_iter(bodies),
            traversal: Traversal::default(),
            whole: HashSet::new(),
            base: Vec::new(),
            wanted: VecDeque::new(),
            prefetch: VecDeque::new(),
        };
        let is_lone_change = gather.bodies.len() == 1 && gather.bodies[0].base.is_some();
        for Body { root, base } in &gather.bodies {
            if let Some((_, base)) = base {
                gather.lease.pin(*base);
            }
            if root.height > 0 && !root.is_hole() && !is_lone_change {
                gather.prefetch.push_back(*root);
            }
        }
        gather
    }

    /// Assumes that all of `base` is stored here. That must have been true at some time since `new`.
    pub(crate) fn rely_on(&mut self, base: Extent) {
        self.whole.insert(base);
    }

    /// Stores `fetched`, which are the oldest requested chunks. Returns the chunks to request next, possibly none, so that about
    /// `window` bytes are in flight. Returns `None` once every body is complete and durable.
    pub fn advance(&mut self, fetched: Vec<Bytes>, window: u64) -> Result<Option<Vec<Extent>>> {
        for bytes in fetched {
            let wanted =
                self.wanted.pop_front().ok_or(Error::Inconsistent("a chunk came unasked"))?;
            self.lease.add(&Chunk::verify(wanted.hash, bytes)?)?;
        }
        let known = self.wanted.len();
        self.prefetch_nodes()?;
        let mut checked = 0;
        let mut bytes = self.wanted.iter().map(Extent::chunk_size).fold(0, u64::saturating_add);
        while checked < STEP
            && bytes < window
            && self.wanted.len() < MAX_WANTED
            && let Some(span) = self.peek()
        {
            let chunk = self.want(span.extent)?;
            match chunk {
                Some(_) => checked += 1,
                None => bytes = bytes.saturating_add(span.extent.chunk_size()),
            }
            match chunk {
                _ if span.extent.height == 0 => drop(self.traversal.pop()),
                Some(node) => self.descend(span, &node)?,
                None => break,
            }
        }
        if self.wanted.is_empty() && self.peek().is_none() {
            return self.lease.sync().map(|()| None);
        }
        Ok(Some(self.wanted.range(known..).copied().collect()))
    }

    fn prefetch_nodes(&mut self) -> Result<()> {
        for _ in 0..self.prefetch.len().min(STEP).min(MAX_WANTED.saturating_sub(self.wanted.len()))
        {
            let Some(extent) = self.prefetch.pop_front().filter(|it| !self.whole.contains(it))
            else {
                continue;
            };
            let has_nodes = extent.height > 1 && extent.len <= MAX_PREFETCHED;
            match self.want(extent)? {
                Some(node) if has_nodes => {
                    let children = Span { start: 0, extent }.children(&node)?;
                    self.prefetch.extend(children.iter().map(|child| child.extent));
                }
                None if has_nodes => self.prefetch.push_back(extent),
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns the chunk of `extent` if it is here, and otherwise adds it to `wanted`.
    fn want(&mut self, extent: Extent) -> Result<Option<Chunk>> {
        if self.wanted.iter().any(|other| other.hash == extent.hash) {
            return Ok(None);
        }
        let chunk = self.lease.hold(extent.hash)?;
        self.wanted.extend(chunk.is_none().then_some(extent));
        Ok(chunk)
    }

    /// The lease that keeps the bodies until the updates that refer to them are committed.
    pub fn into_lease(self) -> ChunkLease {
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
