//! What the real program is tested with: clusters of processes, a local directory to compare file systems with, and the
//! benchmark.

#![expect(clippy::unwrap_used, reason = "a harness fails by panicking")]

pub mod bench;
pub mod cluster;
pub mod fuzzing;
pub mod linearizability;
pub mod model;
