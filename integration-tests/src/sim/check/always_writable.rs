//! Promise 5. On a node with a replica, an access is served in no virtual time, which only the
//! network takes.

use std::time::Duration;

use pawl_storage::{Error, model::Interest};

use super::Checker;
use crate::sim::node::Node;

/// A replica cannot serve while it is catching up, is closed, or lacks what its node's user has seen elsewhere or before a restore:
/// promise 1 comes first. One with a damaged chunk may need a peer.
pub fn applies(node: &Node) -> bool {
    let (machine, interest) = (node.machine(), node.portion().interest);
    let is_damaged = |&hash| matches!(node.chunks.get(hash), Err(Error::DamagedChunk(_)));
    let ledger = machine.ledger.borrow();
    !machine.rotted.borrow().iter().any(is_damaged)
        && interest != Interest::NONE
        && *node.open.borrow() == Interest::All
        && ledger.ready.covers(&interest)
        && ledger.holds(&machine.seen.borrow().among(&interest))
}

pub fn check(node: &Node, served: bool, began: Duration) {
    let crashed = node.world.node(node.index).is_none();
    if !crashed && applies(node) && (!served || node.world.now() != began) {
        let detail = format!("an access on {} waited or was refused", node.machine().name);
        node.world.violate(Checker::AlwaysWritable, detail);
    }
}
