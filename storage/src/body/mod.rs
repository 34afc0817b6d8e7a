//! File bodies: content-defined chunks under a tree of manifests.

mod builder;
mod gather;
mod patch;
mod splice;
mod store;
mod sweep;
mod traversal;

pub use builder::Builder;
pub use gather::Gather;
pub use patch::Patch;
pub use splice::Splice;
pub use store::{Chunk, Chunks, Lease};
pub use sweep::Marks;
pub use traversal::{Span, Traversal};

/// The most chunks that are asked for at once. With the largest chunks that is 4 MiB.
pub const MAX_BATCH: usize = 8;
