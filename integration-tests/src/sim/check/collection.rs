//! What all four collectors stand on: nothing is stable before every member holds it durably.

use pawl_storage::replica::Ledger;

use super::Checker;
use crate::sim::node::Node;

pub fn check(node: &Node, ledger: &Ledger) {
    // A replica that was added or restored has every right to be behind.
    let founders = node.world.machines[..node.world.founders].iter();
    for member in founders.filter(|member| !member.restored.get()) {
        if !member.ledger.borrow().holds(ledger.stable()) {
            let detail =
                format!("{} takes for stable what {} lacks", node.machine().name, member.name);
            node.world.violate(Checker::Collection, detail);
        }
    }
}
