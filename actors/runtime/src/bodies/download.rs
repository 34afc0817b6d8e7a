//! Reading a body from its start to its end.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use pawl_storage::{
    body::{Chunk, Span, Traversal},
    model::{Content, NodeId, Path, Slice},
};

use super::{read_leases::ReadLeases, source::Source};
use crate::{access::Access, error::access::AccessError};

/// About how many bytes are fetched at once, unless the replica is far.
const STEP: u64 = 1 << 20;

/// What holes are served from.
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; 1 << 20].into());

/// The bytes of one version of one file, a batch at a time.
pub struct Download {
    content: Content,
    source: Option<Source>,
    /// The bytes that have not been returned yet, last first.
    rest: Vec<Slice>,
    /// The walk through the next of those, once it has begun.
    traversal: Option<Traversal>,
}

impl Download {
    pub(crate) fn new(
        leases: &Arc<ReadLeases>,
        access: &Access,
        found: (Path, NodeId),
        content: Content,
    ) -> Self {
        let source = Source::new(leases, access, found, &content);
        let mut download = Self { content, source, rest: Vec::new(), traversal: None };
        download.narrow(0..u64::MAX);
        download
    }

    /// Gives only `range`, or as much of it as the file has.
    pub fn narrow(&mut self, range: Range<u64>) {
        self.rest = self.content.slices(range);
        self.rest.reverse();
        self.traversal = None;
    }

    /// About how many bytes [`next`](Self::next) would fetch at once.
    pub fn step(&self) -> u64 {
        self.source.as_ref().filter(|source| source.is_far()).map_or(STEP, Source::window)
    }

    /// The next pieces, or none at the end.
    pub async fn next(&mut self) -> Result<Vec<Bytes>, AccessError> {
        self.next_within(self.step()).await
    }

    /// Like [`next`](Self::next), but fetches no more than `step` bytes and one chunk. `step` is not 0.
    pub async fn next_within(&mut self, step: u64) -> Result<Vec<Bytes>, AccessError> {
        let (pieces, is_done) = match (self.rest.last_mut(), &self.source) {
            (Some(Slice::Inline(bytes)), _) => (vec![bytes.clone()], true),
            (Some(Slice::Chunked(root, rest)), Some(source)) => {
                let traversal =
                    self.traversal.get_or_insert_with(|| Traversal::within(*root, rest.clone()));
                let pieces = pieces(source, traversal, rest.clone(), step).await?;
                rest.start += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
                (pieces, rest.is_empty())
            }
            _ => return Ok(Vec::new()),
        };
        if is_done {
            self.rest.pop();
            self.traversal = None;
        }
        Ok(pieces)
    }
}

/// The first few pieces of `rest`: some of a hole, or a run of leaves of about `step` bytes.
async fn pieces(
    source: &Source,
    traversal: &mut Traversal,
    rest: Range<u64>,
    step: u64,
) -> Result<Vec<Bytes>, AccessError> {
    let mut leaves = Vec::<Span>::new();
    let mut end = rest.start;
    while let Some(span) = traversal.peek().filter(|span| span.start <= end) {
        if end - rest.start >= step {
            break;
        }
        traversal.pop();
        if span.extent.height == 0 {
            leaves.push(span);
            end = span.range().end;
        } else if let Some(node) = source.fetch(vec![span.extent]).await?.first() {
            traversal.descend(span, node)?;
        }
    }
    if leaves.is_empty() {
        let hole = traversal.peek().map_or(rest.end, |span| span.start).saturating_sub(rest.start);
        return Ok(vec![ZEROS.slice(..hole.min(ZEROS.len() as u64) as usize)]);
    }
    let chunks = source.fetch(leaves.iter().map(|leaf| leaf.extent).collect()).await?;
    let part = |(leaf, chunk): (&Span, Chunk)| {
        let within = |at: u64| (at.saturating_sub(leaf.start) as usize).min(chunk.bytes().len());
        chunk.bytes().slice(within(rest.start)..within(rest.end))
    };
    Ok(leaves.iter().zip(chunks).map(part).collect())
}
