//! Every metric that a node exports. No path or entity is ever a label.
//!
//! Counters are incremented where things happen. Gauges are set from a [`NodeStatus`] at each
//! scrape, so `pawl status` and Prometheus cannot disagree.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use metrics::{
    Counter, Histogram, Recorder, counter, describe_counter, describe_gauge, describe_histogram,
    gauge, histogram, with_local_recorder,
};
use parking_lot::Mutex;
use pawl_storage::model::VolumeName;

use super::{
    failures::{Interface, Reason},
    shapes::{NodeStatus, StoreStatus, VolumeStatus},
};

const GAUGES: [(&str, &str); 31] = [
    ("pawl_build_info", "Always 1, with the release that this node runs."),
    ("pawl_replica_up", "Whether the replica answers this node."),
    ("pawl_replica_availability_seconds", "Smoothed time of a small read from the replica."),
    ("pawl_replica_selected", "Whether this node's accesses go to the replica."),
    ("pawl_replication_lag_seconds", "How long the replica has lacked something this node has."),
    ("pawl_replicas", "Replicas that keep the volume's files."),
    ("pawl_reachable_replicas", "Those of them that can serve this node."),
    ("pawl_single_copy_updates", "Updates on this node that no other replica is known to hold."),
    ("pawl_single_copy_age_seconds", "How long the oldest of those has been waiting."),
    ("pawl_backlog_updates", "Updates that this node's replica is known to lack."),
    ("pawl_backlog_bytes", "About how much is left of what this node's replica is receiving."),
    ("pawl_view_entries", "View entries of all entities on this node."),
    ("pawl_conflicts", "Paths with more than one version in this node's replica."),
    ("pawl_tombstones", "Deleted objects and names not yet collected from this node's replica."),
    ("pawl_log_updates", "Updates in this node's replica that are not stable yet."),
    (
        "pawl_imprecise_sections",
        "Sections in which this node's replica lacks causes of what it has.",
    ),
    (
        "pawl_cache_bytes",
        "Disk taken by the chunks that this node's replica has fetched on demand.",
    ),
    ("pawl_history_bytes", "What the history of this node's replica counts towards its limit."),
    (
        "pawl_transactions_pending",
        "Transactions of this node that wait for the home, or are being resolved.",
    ),
    ("pawl_transactions_invalid", "Transactions of this node that wait for a person."),
    (
        "pawl_lock_wait_seconds",
        "The longest that a program on this node has been waiting for a lock.",
    ),
    (
        "pawl_lock_owner_away",
        "Whether a program on this node needs a lock whose owner does not answer.",
    ),
    ("pawl_outbox_updates", "Updates in this node's outbox."),
    ("pawl_collection_waiting", "Whether this node's collectors are waiting for the peer."),
    ("pawl_peer_connected", "Whether this node has a connection to the peer."),
    ("pawl_peer_incompatible", "Whether the peer runs a release that this node cannot talk to."),
    ("pawl_damaged_files", "Files in this node's replica that a scrub could not repair."),
    ("pawl_disk_available_bytes", "Room on this node's disk, less what it keeps in reserve."),
    ("pawl_certificate_expiry_timestamp_seconds", "When this node's certificate expires."),
    (
        "pawl_https_certificate_expiry_timestamp_seconds",
        "When this node's HTTPS certificate expires.",
    ),
    ("pawl_problems", "Things that are wrong with this node; pawl status names them."),
];

const COUNTERS: [(&str, &str); 8] = [
    ("pawl_request_failures_total", "Requests that have failed through no fault of their caller."),
    ("pawl_replica_switches_total", "Moves to another replica: down, faster, removed or stale."),
    ("pawl_view_entries_collected_total", "View entries deleted because they were stable."),
    ("pawl_view_refusals_total", "Accesses refused because no reachable replica was new enough."),
    ("pawl_scrub_errors_total", "Chunks that a scrub or a read has found damaged or missing."),
    ("pawl_scrub_repairs_total", "Those that were repaired from another replica."),
    ("pawl_peer_requests_total", "Requests sent to the peer."),
    ("pawl_peer_received_bytes_total", "UDP payload received from the peer."),
];

/// One node's metrics. A process may run several nodes, so nothing goes to a global recorder.
#[derive(Clone)]
pub struct Metrics {
    recorder: Arc<dyn Recorder + Send + Sync>,
    /// By interface and operation. Looking one up in the recorder costs more than recording in it.
    requests: Arc<Mutex<BTreeMap<(&'static str, &'static str), Histogram>>>,
}

pub(crate) struct VolumeMetrics {
    pub collected: Counter,
    pub refusals: Counter,
}

impl Metrics {
    /// Records into `recorder`.
    pub fn new(recorder: Arc<dyn Recorder + Send + Sync>) -> Self {
        with_local_recorder(&*recorder, || {
            GAUGES.into_iter().for_each(|(name, help)| describe_gauge!(name, help));
            COUNTERS.into_iter().for_each(|(name, help)| describe_counter!(name, help));
            describe_histogram!("pawl_request_duration_seconds", "Time to serve a user's request.");
        });
        Self { recorder, requests: Arc::default() }
    }

    /// Notes that a user's request took `time`.
    pub fn observe_request(&self, interface: Interface, op: &'static str, time: Duration) {
        let interface = interface.label();
        let new =
            || histogram!("pawl_request_duration_seconds", "interface" => interface, "op" => op);
        let register = || with_local_recorder(&*self.recorder, new);
        self.requests.lock().entry((interface, op)).or_insert_with(register).record(time);
    }

    /// Sets the gauges, and the counts of failures in `volumes`. The list includes the volumes whose grant is revoked.
    pub fn sample(&self, status: &NodeStatus, volumes: &[VolumeName]) {
        with_local_recorder(&*self.recorder, || {
            gauge!("pawl_build_info", "version" => status.version.clone()).set(1);
            gauge!("pawl_problems").set(status.problems.len() as f64);
            gauge!("pawl_disk_available_bytes").set(status.available_bytes as f64);
            let expires = status.certificate_expires;
            gauge!("pawl_certificate_expiry_timestamp_seconds").set(expires as f64);
            if let Some(expires) = status.https_certificate_expires {
                gauge!("pawl_https_certificate_expiry_timestamp_seconds").set(expires as f64);
            }
            sample_failures(status, volumes);
            // A removed node reaches no other, which says nothing of the cluster's health.
            if status.removed {
                return;
            }
            for peer in status.nodes.iter().filter(|node| !node.local) {
                let labels = [("peer", peer.name.to_string())];
                gauge!("pawl_peer_connected", &labels).set(u8::from(peer.connected));
                gauge!("pawl_peer_incompatible", &labels)
                    .set(u8::from(peer.incompatible.is_some()));
                counter!("pawl_peer_received_bytes_total", &labels).absolute(peer.received_bytes);
                counter!("pawl_peer_requests_total", &labels).absolute(peer.requests);
            }
            status.volumes.iter().for_each(|volume| sample_volume(status, volume));
        });
    }

    pub(crate) fn switches(&self, volume: &VolumeName, reason: &'static str) -> Counter {
        let labels = [("volume", volume.to_string()), ("reason", reason.to_owned())];
        with_local_recorder(&*self.recorder, || counter!("pawl_replica_switches_total", &labels))
    }

    pub(crate) fn of_volume(&self, name: &VolumeName) -> VolumeMetrics {
        with_local_recorder(&*self.recorder, || VolumeMetrics {
            collected: counter!("pawl_view_entries_collected_total", "volume" => name.to_string()),
            refusals: counter!("pawl_view_refusals_total", "volume" => name.to_string()),
        })
    }
}

fn sample_failures(status: &NodeStatus, volumes: &[VolumeName]) {
    let set = |volume: Option<&VolumeName>, interface: Interface, reason: Reason, count| {
        let volume = volume.map(VolumeName::to_string).unwrap_or_default();
        counter!("pawl_request_failures_total", "volume" => volume, "interface" => interface.label(), "reason" => reason.label()).absolute(count);
    };
    // Prometheus sees no increase in a series that first appears with a failure, so each is there from the start.
    for volume in volumes.iter().map(Some).chain([None]) {
        for interface in Interface::ALL {
            Reason::ALL.into_iter().for_each(|reason| set(volume, interface, reason, 0));
        }
    }
    for failure in &status.failures {
        set(failure.volume.as_ref(), failure.interface, failure.reason, failure.count);
    }
}

fn sample_volume(status: &NodeStatus, volume: &VolumeStatus) {
    let labels = [("volume", volume.name.to_string())];
    let with = |key, value: &dyn ToString| [labels[0].clone(), (key, value.to_string())];
    let entries: usize = volume.views.iter().map(|view| view.entries).sum();
    gauge!("pawl_view_entries", &labels).set(entries as f64);
    gauge!("pawl_outbox_updates", &labels).set(volume.outbox as f64);
    gauge!("pawl_replicas", &labels).set(volume.keepers as f64);
    gauge!("pawl_reachable_replicas", &labels).set(volume.reachable_keepers as f64);
    gauge!("pawl_single_copy_updates", &labels).set(volume.single_copy_updates as f64);
    gauge!("pawl_single_copy_age_seconds", &labels).set(volume.single_copy_seconds);
    gauge!("pawl_transactions_pending", &labels).set(volume.pending_transactions as f64);
    gauge!("pawl_transactions_invalid", &labels).set(volume.invalid_transactions as f64);
    let waits = || volume.lock_waits.iter().filter_map(|lock| lock.wait.as_ref());
    gauge!("pawl_lock_wait_seconds", &labels).set(waits().map(|it| it.seconds).fold(0.0, f64::max));
    gauge!("pawl_lock_owner_away", &labels).set(u8::from(waits().any(|it| it.away.is_some())));
    // A node without a replica stores none of these.
    let local = volume.local.as_ref();
    let backlog = local.map(|store| store.backlog).unwrap_or_default();
    gauge!("pawl_backlog_updates", &labels).set(backlog.updates as f64);
    gauge!("pawl_backlog_bytes", &labels).set(backlog.bytes as f64);
    let stored = |figure: fn(&StoreStatus) -> u64| local.map_or(0, figure);
    gauge!("pawl_conflicts", &labels).set(stored(|it| it.conflicts as u64) as f64);
    gauge!("pawl_tombstones", &labels).set(stored(|it| it.tombstones) as f64);
    gauge!("pawl_log_updates", &labels).set(stored(|it| it.log) as f64);
    gauge!("pawl_imprecise_sections", &labels).set(stored(|it| it.imprecise.len() as u64) as f64);
    gauge!("pawl_history_bytes", &labels).set(stored(|it| it.history_bytes) as f64);
    gauge!("pawl_cache_bytes", &labels).set(stored(|it| it.cached_bytes) as f64);
    gauge!("pawl_damaged_files", &labels).set(stored(|it| it.damaged_files as u64) as f64);
    counter!("pawl_scrub_errors_total", &labels).absolute(stored(|it| it.scrub_errors));
    counter!("pawl_scrub_repairs_total", &labels).absolute(stored(|it| it.scrub_repairs));
    if let Some(store) = local {
        for peer in status.nodes.iter().filter(|node| !node.local) {
            let waiting = store.collection_waits_for.contains(&peer.name);
            gauge!("pawl_collection_waiting", &with("peer", &peer.name)).set(u8::from(waiting));
        }
    }

    for replica in &volume.replicas {
        let labels = with("replica", &replica.node);
        gauge!("pawl_replica_up", &labels).set(u8::from(replica.up));
        gauge!("pawl_replica_selected", &labels).set(u8::from(replica.selected));
        gauge!("pawl_replication_lag_seconds", &labels).set(replica.lag_seconds);
        if let Some(seconds) = replica.availability_seconds {
            gauge!("pawl_replica_availability_seconds", &labels).set(seconds);
        }
    }
}
