//! Getting chunks from other nodes, and looking after those that are here.

pub(crate) mod bucket_watcher;
pub(crate) mod download;
pub(crate) mod pins;
pub(crate) mod read_leases;
pub(crate) mod scrubber;
pub(crate) mod source;
pub(crate) mod sweeper;
