//! Under `bounded`, a replica holds every update of the section that any replica had before the bound.

use std::time::Duration;

use pawl_storage::{
    model::{Dot, SectionId, Vector},
    replica::Ledger,
};

use super::Checker;
use crate::sim::node::Node;

/// `before` is the bound's length before the access began.
pub fn check(node: &Node, section: SectionId, before: Duration, ledger: &Ledger) {
    let (world, history) = (&node.world, node.world.history.borrow());
    // The limits are those of "Bounded staleness" in docs/semantics.md. Nobody can be asked about a replica that the node
    // has not heard of, or about what one has lost meanwhile.
    let known = node.machine().roster.borrow();
    if world.roster().holders(section).any(|holder| !known.of(holder).interest.has(section)) {
        return;
    }
    let lost = world.machines.iter().map(|it| it.lost_since(before)).sum::<Vector>();
    let is_missing = |dot: Dot| {
        history.updates[&dot].section == section
            && history.lacks(ledger, dot)
            && !lost.has(section, dot)
    };
    for (dot, applied) in history.applied.iter().filter(|(dot, _)| is_missing(**dot)) {
        if *applied < before {
            world.violate(
                Checker::Staleness,
                format!("{dot:?} was applied at {applied:?}, and is missing"),
            );
        }
        world.reach("bounded read allowed a late update");
    }
}
