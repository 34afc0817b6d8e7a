//! Under `bounded`, a replica holds every update of the section that any replica had before the bound.

use std::time::Duration;

use pawl_storage::{model::SectionId, replica::Ledger};

use super::Checker;
use crate::sim::node::Node;

/// `before` is the bound's length before the access began.
pub fn check(node: &Node, section: SectionId, before: Duration, ledger: &Ledger) {
    let (world, history) = (&node.world, node.world.history.borrow());
    // Nobody can be asked about a replica that the node has not heard of, or about what one has lost.
    if *node.machine().roster.borrow() != world.roster()
        || world.machines.iter().any(|it| it.restored.get())
    {
        return;
    }
    for (dot, applied) in history
        .applied
        .iter()
        .filter(|(dot, _)| history.updates[dot].section == section && !ledger.has(section, **dot))
    {
        if *applied < before {
            world.violate(
                Checker::Staleness,
                format!("{dot:?} was applied at {applied:?}, and is missing"),
            );
        }
        world.reach("bounded read allowed a late update");
    }
}
