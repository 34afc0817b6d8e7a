//! What all four collectors stand on: nothing is stable before every member holds it durably, or has lost its row
//! to a log that was too long.

use std::time::Duration;

use pawl_actors::protocol::acknowledgement::Standing;
use pawl_storage::replica::Ledger;

use super::Checker;
use crate::sim::node::Node;

pub fn check(node: &Node, ledger: &Ledger) {
    let world = &node.world;
    for member in world.machines[..world.replicas.get()].iter().filter(|it| !it.is_destroyed.get())
    {
        let (standing, portion) = member.portion.borrow().clone();
        let held = member.ledger.borrow();
        // It may have acknowledged what it has lost since.
        let stable =
            ledger.stable().among(&portion.interest).beyond(&member.lost_since(Duration::ZERO));
        for (section, dot) in stable.iter().filter(|&(section, dot)| !held.has(section, dot)) {
            let has_row = ledger.row(section, member.id).is_some();
            // Without a row, a member is waited for. It has none yet if it has come to the section later.
            if has_row || (standing == Standing::Founder && world.log_limit == u64::MAX) {
                let (name, other) = (&node.machine().name, &member.name);
                let detail = format!("{name} takes {dot:?} for stable, which {other} lacks");
                world.violate(Checker::Collection, detail);
            } else if standing == Standing::Founder {
                world.reach("log cut short");
            }
        }
    }
}
