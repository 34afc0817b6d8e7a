//! The protocols at work: actors, timers, threads and the network.
//!
//! A [`Host`] runs one node. For each [`Volume`] it keeps these under supervision:
//!
//! | Actor | Runs | Job |
//! |---|---|---|
//! | `replica` | with a replica | the one writer of the replica; commits in groups |
//! | `reconciler` | with a replica, one per peer | pulls updates and acknowledgements |
//! | `prober` | always | measures each replica, releases idle horizons, and keeps the ways to sections |
//! | `view_gc` | always | deletes the view entries that are stable |
//! | `courier` | always | drains the outbox |
//! | `postman` | always | delivers the writes that were acknowledged from the outbox |
//! | `keeper` | always | keeps the bodies that are being read from being swept |
//! | `writeback` | always | publishes what has been written to files that stay open |
//! | `revoker` | always | takes back what the kernel has cached, when updates arrive |
//! | `stocker` | always | with bodies on demand, fetches those that are pinned |
//! | `certifier` | always | takes transactions to the home |
//! | `sweeper` | always | removes unreferenced chunks |
//! | `scrubber` | always | reads the replica back, and repairs it |
//! | `reckoner` | always | writes off what was lost with a removed replica |
//!
//! For the node as a whole, the `clerk` keeps the catalog up to date, the `registrar` acts on it, and the `renewer` sees to the
//! certificate.
//!
//! Reads pass through no mailbox: the `mediator` asks a `server`, which answers from a snapshot.

mod access;
mod admin_error;
mod attempts;
mod backup;
mod barrier;
mod bearers;
mod bell;
mod carried;
mod catalog;
mod check;
mod clerk;
mod courier;
mod delivery;
mod download;
mod enrolment;
mod fact;
mod files;
pub mod fs;
mod gate;
mod gathering;
mod grafts;
mod history;
mod host;
mod keeper;
mod locks;
mod mailbox;
mod mediator;
mod membership;
mod metrics;
mod pauses;
mod postman;
mod prober;
mod recall;
mod reckoner;
mod reconciler;
mod registrar;
mod removal;
mod renewer;
mod replica;
mod reshaping;
mod scrubber;
mod sections;
mod server;
mod sharing;
mod source;
mod status;
mod stocker;
mod strong;
mod supervisor;
mod surveys;
mod sweeper;
mod threads;
mod transactions;
mod transient;
mod view_gc;
mod views;
mod volume;
mod writing;

use std::{
    sync::LazyLock,
    time::{Duration, Instant, SystemTime},
};

use pawl_storage::model::Timestamp;

pub use self::{
    access::{Access, AccessError},
    admin_error::AdminError,
    backup::Inventory,
    bearers::{Bearer, BearerId},
    carried::Carried,
    check::{Checked, CheckedReplica},
    download::Download,
    grafts::Last,
    host::{Backends, Host, Settings, Setup, Topology},
    metrics::Metrics,
    removal::Risks,
    scrubber::ScrubPace,
    status::{
        ChangedStatus, MountStatus, NodeStatus, PeerStatus, ReplicaStatus, StoreStatus,
        SwitchStatus, TransactionState, TransactionStatus, ViewStatus, VolumeStatus,
    },
    threads::{Patience, begin_here, blocking},
    transactions::{Claim, Ending, Transaction},
    transient::{has_ended, is_transient},
    volume::Volume,
};

/// The monotonic time that the protocols are given.
fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// The time that updates are labelled with.
fn wall_clock() -> Timestamp {
    SystemTime::now().into()
}

/// The moment `wait` from now. A wait too long to represent is as good as a year.
fn deadline(wait: Duration) -> tokio::time::Instant {
    tokio::time::Instant::now() + wait.min(Duration::from_secs(365 * 24 * 3600))
}
