//! What Pawl is tested with: a seeded simulator, and clusters of real processes.

#![expect(clippy::unwrap_used, reason = "a harness fails by panicking")]

pub mod cluster;
pub mod sim;
