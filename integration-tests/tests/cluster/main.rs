//! Pawl as its users meet it: real processes, QUIC, disks and commands.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

/// Ends a test early unless this machine has what the test needs.
macro_rules! skip_unless {
    ($can_run:expr) => {
        if !$can_run {
            return;
        }
    };
}

mod access;
mod alerts;
mod backups;
mod bad_input;
mod balancer;
mod buckets;
mod chaos;
mod commands;
mod conflicts;
mod damage;
mod deletes;
mod disks;
mod edges;
mod emptied;
mod entities;
mod failover;
mod formats;
mod full_disks;
mod gc_holds;
mod grafts;
mod history;
mod http;
mod https;
mod limits;
mod manual;
mod membership;
mod monitoring;
mod mount;
mod on_demand;
mod outages;
mod outbox;
mod package;
mod partial;
mod prometheus;
mod removal;
mod replicas;
mod reshaping;
mod resolvers;
mod rot;
mod s3;
mod same_version;
mod scale;
mod sections;
mod sessions;
mod set_aside;
mod staleness;
mod status;
mod strong;
mod switching;
mod topology;
mod transactions;
mod trees;
mod trust;
mod views;
mod wire;

use parking_lot::Mutex;
use pawl_integration_tests::cluster::Cluster;

const OPS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../ops");

/// So that tests need not wait long for chunks to go.
const QUICK_SWEEPS: &str = "[storage]\nsweep_interval = \"200ms\"\nhistory_size = \"0\"";
/// The same, with time for a reader to come back.
const SLOWER_SWEEPS: &str = "[storage]\nsweep_interval = \"2s\"\nhistory_size = \"0\"";

/// Held while `pawl dev` runs.
static DEV_PORTS: Mutex<()> = Mutex::new(());

fn configured(settings: &str) -> Cluster {
    Cluster::empty(env!("CARGO_BIN_EXE_pawl-under-test"), settings)
}

/// Running `nodes` with default settings, and the volume `data` on `replicas`.
fn cluster(nodes: &str, replicas: &str) -> Cluster {
    configured("").with(nodes, replicas)
}
