//! The protocols, as state machines. Times and random seeds come in as arguments, messages go out
//! as return values, and storage is whatever backend the caller has plugged in.
//!
//! | Module | Goel's thesis, unless another is named |
//! |---|---|
//! | [`view`] | ch. 4, view entries; §6.2, their deletion |
//! | [`same_version`] | §2.1 |
//! | [`client`] | §9.2.2, entities that several nodes share |
//! | [`session`], [`carried`] | Terry et al., §3 to §5 |
//! | [`catalog`] | §3.3 |
//! | [`switching`] | ch. 5 |
//! | [`reconciliation`] | §6.3 |
//! | [`acknowledgement`] | §6.4 and §6.5 |
//! | [`sections`], [`roster`] | PRACTI, §3.1 and §3.2 |
//! | [`freshness`], [`home`] | PRACTI, §3.3 |
//! | [`transaction`] | Lu, ch. 4 |

pub mod acknowledgement;
pub mod backlog;
pub mod backoff;
pub mod carried;
pub mod catalog;
pub mod client;
pub mod consistency;
mod fetch;
pub mod freshness;
pub mod home;
pub mod horizon;
pub mod lag;
pub mod loss;
pub mod message;
pub mod outbox;
pub mod plan;
pub mod reading;
pub mod recollection;
pub mod reconciliation;
pub mod replica;
pub mod roster;
pub mod same_version;
pub mod seal;
pub mod sections;
pub mod seed;
pub mod session;
pub mod single_copies;
pub mod switching;
pub mod transaction;
pub mod view;
