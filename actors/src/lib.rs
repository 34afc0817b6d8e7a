//! Pawl's protocols, and what runs them.
//!
//! - [`protocol`] is state machines with no network, clock or randomness of their own. The
//!   simulator drives these same types.
//! - [`runtime`] puts them inside supervised actors, and offers file operations on top.
//! - [`transport`] is QUIC under the cluster's certificate authority.

pub mod protocol;
pub mod runtime;
pub mod transport;
