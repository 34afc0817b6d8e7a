//! Writing to a file that shows merged appends.

use std::sync::Arc;

use pawl_runtime::{AccessError, Source, blocking};
use pawl_storage::{
    body::{Chunks, Patch},
    model::Content,
};

use crate::{chunk_reader::ChunkReader, inode::SharedPatch};

/// How much is copied at a time.
const PIECE: usize = 1 << 20;

/// A patch applies to one body. Returns the first body of `joined`, and the patch that turns it into `joined` with `patch`
/// applied. Large patches are spilled beside `chunks`.
pub async fn flatten(
    reader: &ChunkReader,
    chunks: &Chunks,
    (joined, source): (Content, Option<&Source>),
    patch: SharedPatch,
) -> Result<(Content, SharedPatch), AccessError> {
    let first =
        joined.slices(0..u64::MAX).first().and_then(|slice| slice.whole()).unwrap_or_default();
    let end = if patch.read().keeps_base() { joined.size().min(patch.read().size()) } else { 0 };
    let mut flat = Patch::new(first.size());
    for start in (first.size()..end).step_by(PIECE) {
        let mut piece = vec![0; PIECE.min((end - start) as usize)];
        reader.fetch_into(source, &joined, start, &mut piece).await?;
        flat.write(start, piece.into());
        if flat.is_large() {
            let chunks = chunks.clone();
            flat = blocking(move || flat.spill(&chunks).map(|()| flat)).await?;
        }
    }
    let chunks = chunks.clone();
    let flat = blocking(move || flat.layer(&patch.read(), &chunks).map(|()| flat)).await?;
    Ok((first, Arc::new(flat.into())))
}
