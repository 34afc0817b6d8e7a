//! What Pawl is tested with: a seeded simulator, clusters of real processes, and a local
//! directory to compare file systems with.

#![expect(clippy::unwrap_used, reason = "a harness fails by panicking")]

pub mod cluster;
pub mod model;
pub mod sim;
