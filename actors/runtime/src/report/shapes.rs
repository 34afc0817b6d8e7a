//! What a status says. These are also the shapes of the JSON listings.

use pawl_protocol::{
    backlog::Backlog,
    locks::{LockPolicy, LockStatus},
    switching::Switch,
};
use pawl_storage::model::{EntityName, NodeName, VolumeName};
use serde::{Deserialize, Serialize};

use super::failures::{Interface, Reason};
use crate::network::Incompatible;

/// What one node reports about itself and its cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Its name.
    pub name: NodeName,
    /// The release of Pawl that it runs.
    pub version: String,
    /// Whether it has been removed from its cluster.
    pub removed: bool,
    /// Whether it has heard from its cluster, and is still a member.
    pub ready: bool,
    /// Why it should not be sent requests, as `/readyz` says it.
    pub unready: Option<String>,
    /// When its certificate expires, in seconds since 1970.
    pub certificate_expires: i64,
    /// When its certificate for HTTPS expires, if it has one.
    pub https_certificate_expires: Option<i64>,
    /// The room on its disk, less what it keeps in reserve.
    pub available_bytes: u64,
    /// What is wrong with it.
    pub problems: Vec<String>,
    /// What puts its data at risk, or will go wrong. These name no file.
    pub warnings: Vec<String>,
    /// The requests that it has failed to serve since it started.
    pub failures: Vec<FailureStatus>,
    /// Every node, itself included, by name.
    pub nodes: Vec<PeerStatus>,
    /// Every volume, by name.
    pub volumes: Vec<VolumeStatus>,
    /// The volumes that it cannot open, which are not in `volumes`.
    pub unopened: Vec<VolumeName>,
    /// Its mounts, by path.
    pub mounts: Vec<MountStatus>,
}

/// The requests that have failed in one way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailureStatus {
    /// Their volume, unless they were turned away before that was known.
    pub volume: Option<VolumeName>,
    /// The interface that received them.
    pub interface: Interface,
    /// Why they failed.
    pub reason: Reason,
    /// How many there were.
    pub count: u64,
    /// When the last one failed.
    pub seconds_ago: f64,
    /// Its message, which may name a file. `None` where that must not be shown.
    pub cause: Option<String>,
}

/// A place where a volume is mounted, or should be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MountStatus {
    /// The mount point.
    pub path: String,
    /// The volume.
    pub volume: VolumeName,
    /// The directory of the volume that is mounted.
    pub directory: String,
    /// Whether it refuses writes.
    pub read_only: bool,
    /// Whether it refuses to run programs.
    pub noexec: bool,
    /// The entity.
    pub entity: EntityName,
    /// Its level of consistency.
    pub consistency: String,
    /// The only replica that may serve it, if it names one.
    pub replica: Option<NodeName>,
    /// How many replicas its writes wait for. `None` means all.
    pub copies: Option<usize>,
    /// How long an access waits for a consistent replica.
    pub wait_seconds: f64,
    /// Whether it is in the kernel's tree.
    pub mounted: bool,
    /// Why it is not mounted, or serves nothing.
    pub error: Option<String>,
    /// The first few names in the directory beneath the mount, which hides them.
    pub hidden: Vec<String>,
}

impl MountStatus {
    /// What to tell the operator, if the mount hides anything.
    pub fn hiding(&self) -> Option<String> {
        let Self { path, hidden, .. } = self;
        (!hidden.is_empty()).then(|| {
            format!(
                "the mount on {path:?} hides files beneath it that are in no volume, such as {hidden:?}; \
                 `pawl unmount` it, move them away, and mount it again"
            )
        })
    }
}

/// A member of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    /// Its name.
    pub name: NodeName,
    /// Its id.
    pub id: String,
    /// Where it is dialled. It is empty if the node only dials out.
    pub address: String,
    /// The URL of its HTTP server, once it has told that.
    pub http: Option<String>,
    /// Whether it is the node that reports.
    pub local: bool,
    /// Whether it can be reached.
    pub connected: bool,
    /// Whether it runs an `older` or a `newer` release, with which this node cannot talk.
    pub incompatible: Option<Incompatible>,
    /// Whether this node has paused reconciliation with it.
    pub paused: bool,
    /// The volumes that it is granted, if it is restricted.
    pub only: Option<Vec<VolumeName>>,
    /// Why it cannot be reached.
    pub error: Option<String>,
    /// UDP payload received from it since this node started.
    pub received_bytes: u64,
    /// Requests sent to it since then.
    pub requests: u64,
}

/// A volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeStatus {
    /// Its name.
    pub name: VolumeName,
    /// Its replicas, the home first.
    pub replicas: Vec<ReplicaStatus>,
    /// How many replicas keep its files, in the section with the fewest reachable keepers.
    pub keepers: usize,
    /// How many of these keepers can serve this node.
    pub reachable_keepers: usize,
    /// The updates on this node that no other replica is known to hold.
    pub single_copy_updates: u64,
    /// How long the oldest single-copy update has been waiting.
    pub single_copy_seconds: f64,
    /// Why this node last moved from one replica to another.
    pub last_switch: Option<SwitchStatus>,
    /// This node's own replica, if it has one that is open.
    pub local: Option<StoreStatus>,
    /// The paths of its sections, besides the root.
    pub sections: Vec<String>,
    /// The volumes that are grafted into it.
    pub grafts: Vec<VolumeName>,
    /// The views on this node.
    pub views: Vec<ViewStatus>,
    /// The number of updates in this node's outbox.
    pub outbox: usize,
    /// This node's transactions that wait for the home, or are being resolved.
    pub pending_transactions: usize,
    /// This node's transactions that wait for a person.
    pub invalid_transactions: usize,
    /// The ordinary writes that wait behind transactions.
    pub pending_writes: usize,
    /// What becomes of a lock whose owner is away.
    pub locks: LockPolicy,
    /// The locks that programs on this node wait for, the longest wait first.
    pub lock_waits: Vec<LockStatus>,
}

/// A move from one replica to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SwitchStatus {
    /// The replica that was left.
    pub from: String,
    /// Why the node switched.
    pub reason: Switch,
    /// The reason in words, which may name a file. `None` where that must not be shown.
    pub cause: Option<String>,
    /// How long ago the node switched.
    pub seconds_ago: f64,
}

/// Whether a replica can serve a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaState {
    /// It can serve.
    Up,
    /// The node is making its first connection to it.
    Connecting,
    /// It does not answer.
    Down,
    /// It is new or emptied, and does not have the volume's contents yet.
    CatchingUp,
    /// It answers with another refusal.
    Failing,
}

/// A replica, as one node sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// The node that has it.
    pub node: NodeName,
    /// The paths of the sections that it holds, unless it holds all.
    pub only: Option<Vec<String>>,
    /// The size of its cache, if it fetches bodies on demand.
    pub cache_bytes: Option<u64>,
    /// Whether it has served the last request or probe.
    pub up: bool,
    /// Whether it can serve now.
    pub state: ReplicaState,
    /// Why it cannot, in words that follow its name and may name a file. `None` where that must not be shown.
    pub cause: Option<String>,
    /// What it still has to receive, if it is catching up.
    pub backlog: Option<Backlog>,
    /// Whether accesses go to it.
    pub selected: bool,
    /// The smoothed time of a small read.
    pub availability_seconds: Option<f64>,
    /// How long it has been missing something that this node has.
    pub lag_seconds: f64,
}

/// The contents of a node's own replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreStatus {
    /// Whether it has caught up.
    pub ready: bool,
    /// What it is known to lack of its peers' data.
    pub backlog: Backlog,
    /// The sections in which it lacks causes of updates that it has.
    pub imprecise: Vec<String>,
    /// The paths that are pinned.
    pub pinned: Vec<String>,
    /// What its cache takes on disk, without what is pinned.
    pub cached_bytes: u64,
    /// The number of paths in conflict.
    pub conflicts: usize,
    /// Deleted objects and names that are not collected yet.
    pub tombstones: u64,
    /// Updates that are not stable yet.
    pub log: u64,
    /// What its history counts towards its limit.
    pub history_bytes: u64,
    /// How often a chunk was found damaged or missing, since the node started.
    pub scrub_errors: u64,
    /// How often a chunk was repaired.
    pub scrub_repairs: u64,
    /// The number of files that could not be repaired.
    pub damaged_files: usize,
    /// The members that have not acknowledged everything, and the clients with a GC hold.
    pub collection_waits_for: Vec<NodeName>,
}

/// One entity's view of a volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ViewStatus {
    /// The volume.
    pub volume: VolumeName,
    /// The entity.
    pub entity: EntityName,
    /// The number of entries.
    pub entries: usize,
    /// Whether some entries have been merged for lack of room.
    pub overflowed: bool,
    /// The number of dots in the floor.
    pub floor: usize,
    /// The replicas that the entries were seen at.
    pub seen_at: Vec<NodeName>,
    /// The number of names at which it has fixed a version.
    pub fixed: usize,
    /// The nodes that share the entity, the coordinator first.
    pub shared_by: Vec<NodeName>,
}
