//! The protocols at work on one node: actors, timers and threads, over an [`Env`] and a [`Transport`].
//!
//! A [`Host`] runs a node. It has a [`Volume`] for each volume in its catalog, and keeps these actors running for each:
//!
//! | Actor | Runs | Job |
//! |---|---|---|
//! | `replica` | with a replica | the one writer of the replica; commits in groups |
//! | `reconciler` | with a replica, one for each peer | pulls updates and acknowledgements |
//! | `prober` | always | measures each replica |
//! | `view_gc` | always | deletes the view entries that are stable |
//!
//! Reads pass no mailbox: the `mediator` asks a `server`, which answers from a snapshot. Work that takes no messages is a plain
//! [`Job`]; `starter` and `host` list those.
//!
//! The modules form layers, and each imports only from its own row and those below:
//!
//! | Modules | Job |
//! |---|---|
//! | `host`, `catalog_controller`, `starter`, `certificate_renewer` | starting a node and its volumes, and dispatching requests |
//! | `admin`, `status`, `volumes`, `catalog` | the operator's commands, the node's health, and what it knows of its cluster |
//! | `volume`, `mount_backend` | one volume, for commands and for mounts |
//! | `locking`, `transactions`, `sessions`, `bodies`, `loss_recovery`, `upkeep`, `role` | what builds on accesses |
//! | `mediator` | every read and write, checked against its entity's view |
//! | `prober`, `view_gc`, `outbox`, `freshness`, `sharing`, `ancestors`, `caches`, `router`, `client` | the client's side of a volume |
//! | `replication`, `reconciler`, `server`, `replica` | the replica's side |
//! | `setup`, `access`, `carried`, `error`, `report`, `entitlement`, `room`, `transient` | types and small parts that all use |
//! | `network`, `tasks`, `timing`, `env` | what a node takes from its surroundings |

mod access;
mod admin;
mod ancestors;
mod bodies;
mod caches;
mod carried;
mod catalog;
mod catalog_controller;
mod certificate_renewer;
mod client;
mod entitlement;
mod env;
mod error;
mod freshness;
mod host;
mod locking;
mod loss_recovery;
mod mediator;
mod mount_backend;
mod network;
mod outbox;
mod prober;
mod reconciler;
mod replica;
mod replication;
mod report;
mod role;
mod room;
mod router;
mod saved_rows;
mod server;
mod sessions;
mod setup;
mod sharing;
mod starter;
mod status;
mod tasks;
mod timing;
mod transactions;
mod transient;
mod upkeep;
mod view_gc;
mod volume;
mod volumes;

pub use self::{
    access::{Access, PrivateView, Written},
    admin::{Admin, removal::Risks},
    bodies::{
        download::Download,
        pins::Pins,
        source::{SMALL, Source},
    },
    caches::FileCache,
    carried::Carried,
    entitlement::Entitlement,
    env::{Env, random, random_range, set_env, uptime, wall_clock},
    error::{
        access::{AccessError, Obstacle, Obstacles},
        admin::AdminError,
    },
    host::{Host, backup::Inventory},
    locking::{
        Hold, LockError, LockListing, LockManager, LockRequest, LockTarget, startup::mark_restored,
    },
    mediator::{
        cached::{MAX_AGE, Seen},
        writing::WriteMode,
    },
    mount_backend::MountBackend,
    network::{
        Application, Handler, Incompatible, LinkStatus, Peer, Transport,
        identity::{
            Certificate, Contact, FULL_MEMBER, Identity, IdentityError, PublicKey, server_name,
        },
        invite::{Invitation, InviteError, Invites},
    },
    report::{
        failures::{Failures, Interface, Reason},
        metrics::Metrics,
        shapes::{
            FailureStatus, MountStatus, NodeStatus, PeerStatus, ReplicaState, ReplicaStatus,
            StoreStatus, SwitchStatus, ViewStatus, VolumeStatus,
        },
        transactions::{ChangedStatus, TransactionState, TransactionStatus},
    },
    room::DiskRoom,
    saved_rows::SavedRows,
    sessions::Sessions,
    setup::{Backends, ScrubSettings, Settings, Setup, Topology},
    starter::StartFileCache,
    status::{Health, readiness::Unready},
    tasks::{
        locks::Locks,
        notifier::Notifier,
        supervisor::{Job, JobError, Supervised},
        threads::{BlockingClass, begin_here, blocking, briefly, waiting},
    },
    transactions::{
        Transactions,
        claim::{Claim, Ending},
        running::Transaction,
    },
    transient::{has_ended, is_transient},
    volume::{
        Volume,
        check::{Checked, CheckedReplica},
        conflicts::Conflict,
        history::Restored,
    },
    volumes::{Last, Volumes},
};
