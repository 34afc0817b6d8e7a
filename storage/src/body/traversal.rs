use super::{Chunk, MAX_BATCH};
use crate::{Error, Result, codec, model::Extent};

/// A walk through manifests in file order. The caller finds the chunks, wherever they are.
#[derive(Debug)]
pub struct Traversal {
    /// What is left to visit, last first.
    pending: Vec<Extent>,
}

impl Traversal {
    /// Walks `roots`, one after the other.
    pub fn new(roots: impl IntoIterator<Item = Extent>) -> Self {
        let mut pending = Vec::from_iter(roots);
        pending.reverse();
        Self { pending }
    }

    /// The next extent. If it is not a leaf, [`descend`](Self::descend) or skip what is below.
    pub fn pop(&mut self) -> Option<Extent> {
        self.pending.pop()
    }

    /// The extent that [`pop`](Self::pop) would return.
    pub fn peek(&self) -> Option<Extent> {
        self.pending.last().copied()
    }

    /// The next leaves, as many as make a batch.
    pub fn pop_leaves(&mut self) -> Vec<Extent> {
        let leaves = std::iter::from_fn(|| self.pending.pop_if(|extent| extent.height == 0));
        leaves.take(MAX_BATCH).collect()
    }

    /// Goes into `node`, whose chunk is `chunk`.
    pub fn descend(&mut self, node: Extent, chunk: &Chunk) -> Result<()> {
        let children: Vec<Extent> = codec::decode(chunk.bytes())?;
        let len = children.iter().try_fold(0u64, |sum, child| sum.checked_add(child.len));
        let one_lower = |child: &Extent| node.height.checked_sub(1) == Some(child.height);
        if len != Some(node.len) || !children.iter().all(one_lower) {
            return Err(Error::DamagedChunk(node.hash));
        }
        self.pending.extend(children.into_iter().rev());
        Ok(())
    }
}
