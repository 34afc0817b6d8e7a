//! Getting chunks from other nodes, and looking after those that are here.

pub(super) mod download;
pub(super) mod gathering;
pub(super) mod pin_prefetcher;
pub(super) mod read_lease_renewer;
pub(super) mod scrubber;
pub(super) mod source;
pub(super) mod sweeper;
pub(super) mod watcher;
