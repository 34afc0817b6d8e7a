use std::collections::{HashSet, VecDeque};

use bytes::Bytes;

use super::{Chunk, Chunks, Lease, Span, Traversal};
use crate::{
    Error, Result,
    model::{Body, Extent},
};

/// How many chunks one call looks at. Whoever waits for a large body that is mostly here already
/// must be able to tell checking it from being stuck.
const STEP: usize = 128;

/// The most chunks that are on their way at once.
const MAX_WANTED: usize = 1024;
/// The nodes of a larger manifest are not asked for ahead.
const MAX_SCOUTED: u64 = 4 << 30;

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
    /// The chunks that have been asked for and have not come, in order.
    wanted: VecDeque<Extent>,
    /// Nodes of manifests to ask for before their turn, or each would take a round trip.
    scouts: VecDeque<Extent>,
}

impl Gather {
    /// Gathers `bodies` into `chunks`.
    pub fn new(chunks: &Chunks, bodies: impl IntoIterator<Item = Body>) -> Self {
        let (traversal, whole, base, wanted) = Default::default();
        let (mut lease, bodies) = (chunks.lease(), VecDeque::from_iter(bodies));
        bodies.iter().filter_map(|body| body.base).for_each(|(_, base)| lease.pin(base));
        let is_lone_change = bodies.len() == 1 && bodies[0].base.is_some();
        let scouts = bodies
            .iter()
            .map(|body| body.root)
            .filter(|it| it.height > 0 && !it.is_hole() && !is_lone_change)
            .collect();
        Self { lease, bodies, traversal, whole, base, wanted, scouts }
    }

    /// Takes it that `base` is whole here. That must have been so at some time since `new`.
    pub(crate) fn rely_on(&mut self, base: Extent) {
        self.whole.insert(base);
    }

    /// Stores the first of the chunks that are on their way, and says which to fetch after the rest,
    /// so that about `window` bytes are. That may be none at all. `None` means that every body is whole
    /// and durable.
    pub fn advance(&mut self, fetched: Vec<Bytes>, window: u64) -> Result<Option<Vec<Extent>>> {
        for bytes in fetched {
            let wanted =
                self.wanted.pop_front().ok_or(Error::Inconsistent("a chunk came unasked"))?;
            self.lease.add(&Chunk::verify(wanted.hash, bytes)?)?;
        }
        let known = self.wanted.len();
        self.scout()?;
        let (mut checked, mut bytes) =
            (0, self.wanted.iter().map(Extent::chunk_size).fold(0, u64::saturating_add));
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

    fn scout(&mut self) -> Result<()> {
        for _ in 0..self.scouts.len().min(STEP).min(MAX_WANTED.saturating_sub(self.wanted.len())) {
            let Some(extent) = self.scouts.pop_front().filter(|it| !self.whole.contains(it)) else {
                continue;
            };
            let has_nodes = extent.height > 1 && extent.len <= MAX_SCOUTED;
            match self.want(extent)? {
                Some(node) if has_nodes => {
                    self.scouts.extend(
                        Span { start: 0, extent }.children(&node)?.iter().map(|it| it.extent),
                    );
                }
                None if has_nodes => self.scouts.push_back(extent),
                _ => {}
            }
        }
        Ok(())
    }

    /// The chunk of `extent`, if it is here. Otherwise it is asked for.
    fn want(&mut self, extent: Extent) -> Result<Option<Chunk>> {
        if self.wanted.iter().any(|other| other.hash == extent.hash) {
            return Ok(None);
        }
        let chunk = self.lease.hold(extent.hash)?;
        self.wanted.extend(chunk.is_none().then_some(extent));
        Ok(chunk)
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
