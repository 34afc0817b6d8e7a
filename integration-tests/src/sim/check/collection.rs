//! What all four collectors stand on: nothing is stable before every member holds it durably, or has lost its row
//! to a log that was too long.

use pawl_storage::replica::Ledger;

use super::Checker;
use crate::sim::node::Node;

pub fn check(node: &Node, ledger: &Ledger) {
    // A replica that was added or restored has every right to be behind.
    let founders = node.world.machines[..node.world.founders].iter();
    for member in founders.filter(|member| !member.restored.get()) {
        if !member
            .ledger
            .borrow()
            .holds(&ledger.stable().among(&member.portion.borrow().1.interest))
        {
            let has_row = ledger.stable().beyond(member.ledger.borrow().stable()).iter().any(
                |(section, dot)| {
                    !member.ledger.borrow().has(section, dot)
                        && ledger.row(section, member.id).is_some()
                },
            );
            if node.world.log_limit < u64::MAX && !has_row {
                node.world.reach("log cut short");
                continue;
            }
            let detail =
                format!("{} takes for stable what {} lacks", node.machine().name, member.name);
            node.world.violate(Checker::Collection, detail);
        }
    }
}
