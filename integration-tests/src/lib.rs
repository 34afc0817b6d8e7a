//! What Pawl is tested with: seeded simulators of the protocols and of whole nodes, clusters of real processes, a local
//! directory to compare file systems with, and the benchmark.

#![expect(clippy::unwrap_used, reason = "a harness fails by panicking")]

pub mod bench;
pub mod cluster;
pub mod fuzzing;
pub mod linearizability;
pub mod model;
pub mod node_sim;
pub mod seeds;
pub mod sim;
