//! Volumes, as programs meet them through the kernel.

mod caches;
mod conformance;
mod costs;
mod cuts;
mod failover;
mod features;
mod handover;
mod islands;
mod kinds;
mod lifecycle;
mod locks;
mod merging;
mod programs;
mod restarts;
mod servers;
mod sharing;
mod stopping;

use pawl_integration_tests::cluster::{Cluster, can_mount};

/// [`cluster`](crate::cluster), with each node mounted on `mnt/NAME`, if this machine can mount.
fn mounted(nodes: &str, replicas: &str) -> Option<Cluster> {
    let cluster = can_mount().then(|| crate::cluster(nodes, replicas))?;
    nodes.split(',').for_each(|name| drop(cluster[name].mount("")));
    Some(cluster)
}

/// Compiles a C program to `name`, where commands run.
fn compile(cluster: &Cluster, name: &str, source: &str) {
    std::fs::write(cluster.path("program.c"), format!("#define _GNU_SOURCE\n{source}")).unwrap();
    cluster.sh(&format!("cc -w program.c -o {name}"));
}
