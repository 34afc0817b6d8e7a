//! Promise 5. On a node with a replica, an access is served in no virtual time, which only the
//! network takes.

use std::time::Duration;

use pawl_storage::Error;

use super::Checker;
use crate::sim::node::Node;

/// A replica that was added later, restored or closed for a while may be older than its own node's users. One with a damaged
/// chunk may need a peer.
pub fn applies(node: &Node) -> bool {
    let is_damaged = |&hash| matches!(node.chunks.get(hash), Err(Error::DamagedChunk(_)));
    !node.machine().rotted.borrow().iter().any(is_damaged)
        && node.index < node.world.founders
        && !node.machine().restored.get()
        && !node.machine().was_closed.get()
}

pub fn check(node: &Node, served: bool, began: Duration) {
    let crashed = node.world.node(node.index).is_none();
    if !crashed && applies(node) && (!served || node.world.now() != began) {
        let detail = format!("an access on {} waited or was refused", node.machine().name);
        node.world.violate(Checker::AlwaysWritable, detail);
    }
}
