//! The protocols at work: actors, timers, threads and the network.
//!
//! A [`Host`] runs one node. For each [`Volume`] it keeps these under supervision:
//!
//! | Actor, in `actors/` | Runs | Job |
//! |---|---|---|
//! | `replica` | with a replica | the one writer of the replica; commits in groups |
//! | `reconciler` | with a replica, one per peer | pulls updates and acknowledgements |
//! | `prober` | always | measures each replica |
//! | `view_gc` | always | deletes the view entries that are stable |
//!
//! | Periodic job | Runs | Job |
//! |---|---|---|
//! | `upkeep` | always | releases idle horizons, and keeps the ways to sections |
//! | `courier` | always | drains the outbox |
//! | `postman` | always | delivers the writes that were acknowledged from the outbox |
//! | `read_lease_renewer` | always | keeps the bodies that are being read from being swept |
//! | `writeback` | always | publishes what has been written to files that stay open |
//! | `revoker` | always | takes back what the kernel has cached, when updates arrive |
//! | `pin_prefetcher` | always | with bodies on demand, fetches those that are pinned |
//! | `certifier` | always | takes transactions to the home |
//! | `sweeper` | always | removes unreferenced chunks |
//! | `scrubber` | always | reads the replica back, and repairs it |
//! | `loss_recovery` | always | writes off what was lost with a removed replica |
//! | `bucket watcher` | with chunks in S3 | checks the bucket and its claims |
//!
//! For the node as a whole, the `catalog_watcher` keeps the catalog up to date, the `catalog_controller` acts on it, the `renewer` sees to the
//! certificate, the `reclaimer` gives back the space of deleted metadata, and the `monitor` logs what goes wrong.
//!
//! Reads pass through no mailbox: the `mediator` asks a `server`, which answers from a snapshot.

mod access;
mod actors;
mod admin;
mod bodies;
mod client;
mod conflicts;
mod entitlement;
mod env;
mod files;
mod freshness;
pub mod fs;
mod gate;
mod history;
mod host;
mod mediator;
mod outbox;
mod replica;
mod room;
mod router;
mod server;
mod status;
mod tasks;
mod transactions;
mod upkeep;
mod views;
mod volume;

use std::time::Duration;

use self::env::{uptime, wall_clock};
pub use self::{
    access::{Access, AccessError, Obstacle, Obstacles},
    admin::{
        backup::Inventory,
        check::{Checked, CheckedReplica},
        error::AdminError,
        grafts::Last,
        removal::Risks,
    },
    bodies::{download::Download, scrubber::ScrubPace},
    conflicts::Conflict,
    entitlement::Entitlement,
    env::{Env, set_env},
    history::Restored,
    host::{Backends, Host, Settings, Setup, Topology},
    status::{
        ChangedStatus, FailureStatus, MountStatus, NodeStatus, PeerStatus, ReplicaState,
        ReplicaStatus, StoreStatus, SwitchStatus, TransactionState, TransactionStatus, ViewStatus,
        VolumeStatus,
        failures::{Failures, Interface, Reason},
        metrics::Metrics,
        readiness::Unready,
    },
    tasks::threads::{Patience, begin_here, blocking},
    transactions::{Claim, Ending, Transaction},
    views::{
        carried::Carried,
        transient::{has_ended, is_transient},
    },
    volume::Volume,
};
use crate::protocol::backoff::Backoff;

/// However short the wait, replicas get this long to give their first answer.
const LEAST_WAIT: Duration = Duration::from_secs(1);
/// The pauses between two attempts at one request.
const RETRY: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(250));

/// The moment `wait` from now. A wait too long to represent is as good as a year.
fn deadline(wait: Duration) -> tokio::time::Instant {
    tokio::time::Instant::now() + wait.min(Duration::from_secs(365 * 24 * 3600))
}
