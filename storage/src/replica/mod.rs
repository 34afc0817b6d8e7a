//! One replica of one volume.
//!
//! Updates change only objects' cells. The tree that users see is derived from those cells by a
//! pure function, kept up to date as an index (`placement`).

mod answer;
mod apply;
mod changes;
mod checkpoint;
mod collect;
mod conflicts;
mod gc_holds;
mod history;
mod knowledge;
mod log;
mod lookup;
pub mod migration;
mod past;
mod placement;
mod reach;
mod rebuild;
mod salvage;
mod schema;
mod scrub;
mod sections;
mod store;
mod times;

pub use answer::{Answer, DeadEnd, Listing, Page, Query, Route};
pub use apply::Applied;
pub use changes::{ChangeCursor, Changes, CommitChanges};
pub use checkpoint::{CheckpointPage, Cursor};
pub use collect::{CollectionScope, Collector};
pub use gc_holds::{PLACEHOLDER_SUFFIX, PlaceholderHolds, note_restore};
pub use history::Retention;
pub use knowledge::{Counts, Knowledge, Matrix};
pub use past::{MAX_VERSIONS, PastItem, PastListing, Version};
pub use rebuild::{DamagedReplica, Repairer};
pub use salvage::{discard_damaged, salvage};
pub use scrub::{Digest, Position, ScrubStep};
pub use store::{Reader, State, Store};
