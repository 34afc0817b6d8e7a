//! File bodies: content-defined chunks under a tree of manifests.

mod batch;
mod builder;
mod cache;
mod gather;
mod patch;
mod splice;
mod store;
mod sweep;
mod traversal;

pub use batch::{MAX_BATCH, MAX_BATCH_BYTES, batches};
pub use builder::Builder;
pub use cache::Cache;
pub use gather::Gather;
pub use patch::Patch;
pub use splice::Splice;
pub use store::{Chunk, ChunkLease, Chunks};
pub use sweep::Marks;
pub use traversal::{Span, Traversal};
