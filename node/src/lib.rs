//! Pawl is a replicated file system in which no client is ever shown anything older than it has
//! already seen.
//!
//! A [`Client`] reads and writes through a node that runs on the same machine, in [`Session`]s that
//! can be handed to any other.
//!
//! This library is also the `pawl` program. To run a node inside another program, make its directory
//! with `pawl init` or `pawl join`, and start it:
//!
//! ```no_run
//! # async fn example() -> Result<(), pawl::Error> {
//! let node = pawl::Node::start("/var/lib/pawl").await?;
//! // The `pawl` commands and the HTTP routes now work against it.
//! node.stop().await
//! # }
//! ```

mod backends;
mod backup;
mod cli;
mod client;
mod config;
mod control;
mod copies;
mod description;
mod descriptors;
mod directory;
mod enrolment;
mod error;
mod formats;
mod http;
mod launch;
mod migration;
mod mount;
mod node;
mod recovery;
mod report;
mod resolvers;
mod systemd;
mod transactions;

#[doc(hidden)]
pub use cli::main;
pub use client::{Client, Commit, Entry, Session, Transaction};
pub use error::Error;
pub use node::Node;
