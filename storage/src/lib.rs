//! What a Pawl volume is, and how it is kept.
//!
//! - [`model`] is the vocabulary: dots, vectors, cells, updates.
//! - [`backend`] is the two traits that bytes are kept behind, and their implementations.
//! - [`body`] turns file contents into trees of chunks, and collects the unreferenced ones.
//! - [`replica`] applies updates, derives the tree from them, and answers lookups.
//!
//! Nothing here but the backends knows of a network, a clock or a source of randomness.

pub mod backend;
pub mod body;
pub mod codec;
mod error;
pub mod model;
pub mod replica;
pub mod table;

pub use error::{Error, Result};
