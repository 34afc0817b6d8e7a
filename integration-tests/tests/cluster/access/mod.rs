//! Promise 7: no merge, cache, rescue, restore or copy lets someone at bytes that their writer had kept from them.

mod caches;
mod copies;
mod merges;
mod property;
mod restores;

use pawl_integration_tests::cluster::{Cluster, can_mount, has_tools, is_root};

use crate::cluster;

/// Lets a script run a command as one of two users, as in `bob cat f`.
const USERS: &str = "
    alice() { setpriv --reuid 1001 --regid 1001 --clear-groups \"$@\"; }
    bob() { setpriv --reuid 1002 --regid 1002 --clear-groups \"$@\"; }
    umask 022";

/// A cluster whose nodes have all mounted the volume, unless this process cannot act as other users there.
fn shared(nodes: &str, replicas: &str) -> Option<Cluster> {
    let cluster =
        (can_mount() && is_root() && has_tools("setpriv")).then(|| cluster(nodes, replicas))?;
    nodes.split(',').for_each(|name| drop(cluster[name].mount("")));
    cluster.sh("chmod 755 . mnt");
    Some(cluster)
}

/// Runs `script` in the mount of `node`, where `pawl` speaks to that node.
#[track_caller]
fn on(cluster: &Cluster, node: &str, script: &str) -> String {
    cluster.sh(&format!("{USERS}\nexport PAWL_DIR=$PWD/{node}; cd mnt/{node}\n{script}"))
}

#[track_caller]
fn sync(cluster: &Cluster) {
    cluster.sh("for node in a b a; do pawl --dir $node sync data; done");
}
