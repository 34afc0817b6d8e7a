//! Promise 5. On a node with a replica, an access is served in no virtual time, which only the
//! network takes.

use std::time::Duration;

use super::Checker;
use crate::sim::{node::Node, world::Calamity};

/// A replica that was added later or restored may be older than its own node's users, and one whose disk rots may need a peer.
pub fn applies(node: &Node) -> bool {
    let rots = node.world.calamity == Calamity::Rot && node.index == 1;
    !rots
        && node.index < node.world.founders
        && !node.machine().restored.get()
        && !node.is_reshaping.get()
}

pub fn check(node: &Node, served: bool, began: Duration) {
    let crashed = node.world.node(node.index).is_none();
    if !crashed && applies(node) && (!served || node.world.now() != began) {
        let detail = format!("an access on {} waited or was refused", node.machine().name);
        node.world.violate(Checker::AlwaysWritable, detail);
    }
}
