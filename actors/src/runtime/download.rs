//! Reading a body from its start to its end.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use pawl_storage::{
    body::Traversal,
    model::{Content, NodeId, Path},
};

use super::{Access, AccessError, Volume, source::Source};

/// About how many bytes are fetched at once, unless the replica is far.
const STEP: u64 = 1 << 20;

/// What holes are served from.
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; 1 << 20].into());

/// The bytes of one version of one file, a batch at a time.
pub struct Download {
    content: Content,
    source: Option<Source>,
    traversal: Traversal,
    /// How many bytes it has given.
    done: u64,
}

impl Download {
    pub(super) fn new(
        volume: &Arc<Volume>,
        access: &Access,
        found: (Path, NodeId),
        content: Content,
    ) -> Self {
        let source = content.root().map(|root| Source::new(volume, access, found, root));
        let traversal = content.root().map(Traversal::new).unwrap_or_default();
        Self { content, source, traversal, done: 0 }
    }

    /// The next pieces, or none at the end.
    pub async fn next(&mut self) -> Result<Vec<Bytes>, AccessError> {
        let pieces = match (&self.content, &self.source) {
            _ if self.done >= self.content.size() => Vec::new(),
            (Content::Inline(bytes), _) => vec![bytes.clone()],
            (Content::Chunked(_), None) => Vec::new(),
            (Content::Chunked(root), Some(source)) => {
                let step = if source.is_far() { source.window() } else { STEP };
                pieces(source, &mut self.traversal, self.done..root.len, step).await?
            }
        };
        self.done += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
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
    let (mut leaves, mut end) = (Vec::new(), rest.start);
    while let Some(span) = traversal.peek().filter(|span| span.start == end) {
        if end - rest.start >= step {
            break;
        }
        traversal.pop();
        if span.extent.height == 0 {
            leaves.push(span.extent);
            end = span.range().end;
        } else if let Some(node) = source.fetch(vec![span.extent]).await?.first() {
            traversal.descend(span, node)?;
        }
    }
    if leaves.is_empty() {
        let hole = traversal.peek().map_or(rest.end, |span| span.start).saturating_sub(rest.start);
        return Ok(vec![ZEROS.slice(..hole.min(ZEROS.len() as u64) as usize)]);
    }
    Ok(source.fetch(leaves).await?.iter().map(|chunk| chunk.bytes().clone()).collect())
}
