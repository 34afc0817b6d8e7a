//! How many chunks are asked for in one request.

use crate::model::{ChunkHash, Extent};

/// The most chunks in a batch.
pub const MAX_BATCH: usize = 256;
/// More bytes than the chunks of any batch have.
pub const MAX_BATCH_BYTES: usize = 4 << 20;
/// A batch ends with the chunk that takes it past this.
const ENOUGH: u64 = 1 << 20;

impl Extent {
    /// An upper bound on the size of the extent's own chunk.
    pub fn chunk_size(&self) -> u64 {
        // Beyond its first, a node lists one extent of 54 bytes or less for each 32 KiB below it.
        if self.height == 0 { self.len } else { (64 + self.len / 512).min(64 << 10) }
    }
}

/// The chunks of `extents`, in order and in batches of about a mebibyte.
pub fn batches(extents: &[Extent]) -> Vec<Vec<ChunkHash>> {
    let (mut batches, mut bytes) = (Vec::<Vec<_>>::new(), 0u64);
    for extent in extents {
        match batches.last_mut() {
            Some(batch) if bytes < ENOUGH && batch.len() < MAX_BATCH => batch.push(extent.hash),
            _ => {
                batches.push(vec![extent.hash]);
                bytes = 0;
            }
        }
        bytes = bytes.saturating_add(extent.chunk_size());
    }
    batches
}
