//! Pawl's protocols, as state machines. Times and random seeds come in as arguments, messages go out
//! as return values, and storage is whatever backend the caller has plugged in.
//!
//! A module imports only modules above it here. A § without an author is in Goel's thesis.
//!
//! | Module | Job |
//! |---|---|
//! | [`backoff`], [`lag`], [`seed`] | retry delays, replication lag, and unique ids from one seed |
//! | [`planted`] | bugs that the simulator switches on, to test its checkers |
//! | [`seal`] | authenticates the tokens that leave the cluster |
//! | `limits` | size limits that several modules share |
//! | [`backlog`] | estimates how much a replica has left to catch up on |
//! | `refusal` | why a node did not do what it was asked |
//! | [`membership`] | which replica holds what (PRACTI, §3.1) |
//! | [`acknowledgement`] | the matrix that says which updates are stable (§6.4, §6.5) |
//! | [`switching`] | which replica to try first (ch. 5) |
//! | [`freshness`] | bounded staleness (PRACTI, §3.3) |
//! | [`gc_hold`] | holds back collection while a client writes |
//! | `fetch` | fetches and relays chunks (PRACTI, §3.1) |
//! | [`reading`] | a read request, and a replica's answer to it |
//! | [`plan`] | turns a file operation and a reading into the changes of an update |
//! | [`sections`] | which section a path leads into (PRACTI, §3.2) |
//! | [`home`] | orders strong requests (PRACTI, §3.3) |
//! | [`locks`] | whose turn it is to lock a file, among nodes |
//! | [`catalog`] | the cluster's nodes and volumes (§3.3) |
//! | [`consistency`] | the levels that an access can ask for |
//! | [`session`] | session guarantees (Terry et al., §3 to §5) |
//! | [`same_version`] | the versions that an entity has fixed (§2.1) |
//! | [`loss`] | writes off the updates that were lost with a removed node |
//! | [`view`] | what an entity has seen (ch. 4), and deleting its entries (§6.2) |
//! | [`directory_cache`] | answers lookups from pages that an entity has read |
//! | [`outbox`] | updates that wait for delivery to a replica |
//! | [`single_copies`] | the updates that only this node has |
//! | [`carried`] | sessions that travel in tokens |
//! | [`transaction`] | isolation-only transactions (Lu, ch. 4) |
//! | [`client`] | one node's state as a user of a volume, with shared entities (§9.2.2) |
//! | [`replica`] | every command that changes a replica |
//! | [`message`] | every request and reply between nodes |
//! | [`reconciliation`] | pulls updates and checkpoints from a peer (§6.3) |
//!
//! # Adding a file operation or a kind of update
//!
//! Add a variant at the end of [`plan::Operation`], and say in its `queries` what must be read first. Write a
//! function in `plan/` that turns the answers into `Edits`, and call it from `Operation::plan`. Then check
//! `bodies`, `replaced`, `adds` and `is_removal`, whose defaults may not fit. The outbox, views, reconciliation
//! and transactions see only the resulting changes to cells, so they need nothing. Operations are sent to the
//! home, so the protocol's version must rise. Test the operation's merges in `tests/merging`. For an update that
//! a replica makes by itself, add a [`replica::Command`] and handle it in `Replica::execute`. The encoding of
//! an update is fixed, so new per-object state goes into a reserved extended attribute (`pawl_storage::model`).

pub mod acknowledgement;
pub mod backlog;
pub mod backoff;
pub mod carried;
pub mod catalog;
pub mod client;
pub mod consistency;
pub mod directory_cache;
mod fetch;
pub mod freshness;
pub mod gc_hold;
pub mod home;
pub mod lag;
mod limits;
pub mod locks;
pub mod loss;
pub mod membership;
pub mod message;
pub mod outbox;
pub mod plan;
pub mod planted;
pub mod reading;
pub mod reconciliation;
mod refusal;
pub mod replica;
pub mod same_version;
pub mod seal;
pub mod sections;
pub mod seed;
pub mod session;
pub mod single_copies;
pub mod switching;
pub mod transaction;
pub mod view;
