//! The requests that a node has failed to serve: counted, kept for its status, and logged once for each outage.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    io::ErrorKind,
    time::Duration,
};

use parking_lot::Mutex;
use pawl_protocol::message::Refusal;
use pawl_storage::{Error, model::VolumeName};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tracing::warn;

use super::shapes::FailureStatus;
use crate::error::{access::AccessError, admin::AdminError};

/// A failure is logged only if there has been none like it for this long.
const QUIET: Duration = Duration::from_secs(60);

/// How a request has reached the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Interface {
    /// A command, or the Rust client.
    Cli,
    /// A mount.
    Mount,
    /// HTTP.
    Http,
}

impl Interface {
    pub(crate) const ALL: [Self; 3] = [Self::Cli, Self::Mount, Self::Http];

    /// Its label in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Cli => "cli",
            Self::Mount => "mount",
            Self::Http => "http",
        }
    }
}

/// Why a request has failed. A caller's own mistake, such as a path that does not exist, has no reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// A replica that it needs does not answer, or cannot serve.
    Unavailable,
    /// The replicas that answer are too old.
    Stale,
    /// No replica has taken the write yet, or the outbox is full.
    Undelivered,
    /// The write has fewer copies than it has asked for.
    TooFewCopies,
    /// This node's disk is full.
    DiskFull,
    /// This node's disk has failed, is stalled, or holds damaged data.
    Disk,
    /// This node's bucket refuses, or is away.
    Bucket,
    /// This node has been removed from its cluster.
    Removed,
    /// This node has lost its grant of the volume.
    Revoked,
    /// This node is at one of its limits.
    Overloaded,
}

impl Reason {
    pub(crate) const ALL: [Self; 10] = [
        Self::Unavailable,
        Self::Stale,
        Self::Undelivered,
        Self::TooFewCopies,
        Self::DiskFull,
        Self::Disk,
        Self::Bucket,
        Self::Removed,
        Self::Revoked,
        Self::Overloaded,
    ];

    /// Its label in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Unavailable => "unavailable",
            Self::Stale => "stale",
            Self::Undelivered => "undelivered",
            Self::TooFewCopies => "too_few_copies",
            Self::DiskFull => "disk_full",
            Self::Disk => "disk",
            Self::Bucket => "bucket",
            Self::Removed => "removed",
            Self::Revoked => "revoked",
            Self::Overloaded => "overloaded",
        }
    }

    /// The reason for a failure of this node's storage.
    pub fn of_storage(error: &Error) -> Self {
        match error {
            Error::Full => Self::DiskFull,
            Error::Io { cause, .. } | Error::Scratch(cause)
                if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                Self::DiskFull
            }
            Error::Bucket(..) | Error::BucketOutage(..) => Self::Bucket,
            _ => Self::Disk,
        }
    }
}

impl AccessError {
    /// The reason to record this failure under, or `None` if it is the caller's own mistake.
    pub fn reason(&self) -> Option<Reason> {
        Some(match self {
            Self::Graft(error) => return error.reason(),
            Self::Storage(error) => Reason::of_storage(error),
            Self::Local(refusal) if *refusal == Error::Full.into() => Reason::DiskFull,
            Self::Local(Refusal::Failed(_) | Refusal::Missing(_)) => Reason::Disk,
            Self::Local(_)
            | Self::Unavailable(..)
            | Self::HomeUnavailable(..)
            | Self::NamedUnavailable(..)
            | Self::Undecided(_)
            | Self::Unbounded(_)
            | Self::Uncoordinated(..)
            | Self::NotPrefetched(_)
            | Self::NotRetained(_)
            | Self::InDoubt(_)
            | Self::OwnerAway { .. }
            | Self::RestoredOwner(_)
            | Self::Tentative => Reason::Unavailable,
            Self::Stale(..) => Reason::Stale,
            Self::Undelivered(_)
            | Self::BehindOutbox(..)
            | Self::OutboxFull
            | Self::Unpublished(_) => Reason::Undelivered,
            Self::TooFewCopies(..) => Reason::TooFewCopies,
            Self::Expelled => Reason::Removed,
            Self::Revoked(..) => Reason::Revoked,
            Self::TooManyEntities
            | Self::TooManyLocks(_)
            | Self::TooManyVersions
            | Self::JournalFull
            | Self::Busy(_) => Reason::Overloaded,
            Self::File(_)
            | Self::Path(_)
            | Self::NotAReplica(..)
            | Self::NotHeld(..)
            | Self::Bodiless(_)
            | Self::NotTheHome
            | Self::CacheTooSmall(..)
            | Self::TooManyPins(_)
            | Self::NotPinned(_)
            | Self::TooManyCopies(..)
            | Self::Unfixable
            | Self::Shared(_)
            | Self::GraftCycle(_)
            | Self::Token(_)
            | Self::NotInStep(_)
            | Self::Over
            | Self::Locked(_)
            | Self::UnknownTransaction(_)
            | Self::Claimed(_)
            | Self::NotInvalid(_)
            | Self::OtherVolume(_)
            | Self::Forgotten(_)
            | Self::NotThen(_) => return None,
        })
    }
}

impl AdminError {
    /// The reason to record this failure under, or `None` if it is no failure to serve a file.
    pub fn reason(&self) -> Option<Reason> {
        match self {
            Self::Access(error) => error.reason(),
            Self::Storage(error) => Some(Reason::of_storage(error)),
            Self::Broken(..) => Some(Reason::Disk),
            Self::NotReady => Some(Reason::Unavailable),
            _ => None,
        }
    }
}

/// One node's failed requests since it started.
#[derive(Default)]
pub struct Failures(Mutex<State>);

#[derive(Default)]
struct State {
    /// The volumes that the node has known. No other name becomes a label.
    volumes: BTreeSet<VolumeName>,
    records: BTreeMap<(Option<VolumeName>, Interface, Reason), Record>,
}

struct Record {
    count: u64,
    last: Instant,
    cause: String,
}

impl Failures {
    pub(crate) fn add_volume(&self, volume: &VolumeName) {
        self.0.lock().volumes.insert(volume.clone());
    }

    /// Records a failed request. `volume` is `None` if the request was turned away before it had named one.
    pub fn record(
        &self,
        volume: Option<&VolumeName>,
        interface: Interface,
        reason: Reason,
        cause: &dyn Display,
    ) {
        let cause = cause.to_string();
        let mut state = self.0.lock();
        let volume = volume.filter(|name| state.volumes.contains(name));
        let key = (volume.cloned(), interface, reason);
        let earlier = state.records.get(&key);
        let is_new = earlier.is_none_or(|earlier| earlier.last.elapsed() > QUIET);
        let count = earlier.map_or(0, |earlier| earlier.count) + 1;
        state.records.insert(key, Record { count, last: Instant::now(), cause: cause.clone() });
        drop(state);
        if is_new {
            warn!(
                volume = %volume.map_or("", VolumeName::as_str),
                interface = %interface.label(),
                reason = %reason.label(),
                "a request has failed: {cause}"
            );
        }
    }

    /// The volumes that the node has known since it started.
    pub fn volumes(&self) -> Vec<VolumeName> {
        self.0.lock().volumes.iter().cloned().collect()
    }

    pub(crate) fn statuses(&self) -> Vec<FailureStatus> {
        let state = self.0.lock();
        let statuses =
            state.records.iter().map(|((volume, interface, reason), it)| FailureStatus {
                volume: volume.clone(),
                interface: *interface,
                reason: *reason,
                count: it.count,
                seconds_ago: it.last.elapsed().as_secs_f64(),
                cause: Some(it.cause.clone()),
            });
        statuses.collect()
    }
}
