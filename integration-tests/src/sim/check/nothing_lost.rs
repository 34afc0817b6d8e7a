//! Promise 2. What was acknowledged stays until someone who has seen it removes it, and then goes.

use std::collections::BTreeSet;

use pawl_storage::{model::Interest, replica::Ledger};

use super::{Checker, tree::Tree};
use crate::sim::{history::text, node::Node, world::World};

/// A replica never holds less than it once showed, across any crash.
pub fn check_kept(node: &Node, before: &Ledger, now: &Ledger) {
    if !now.holds(&before.frontier()) {
        let detail = format!("{} has lost updates that it had acknowledged", node.machine().name);
        node.world.violate(Checker::NothingLost, detail);
    }
}

/// A replica that has been emptied does not serve as soon as it starts. It has had no time to catch up.
pub fn check_opened(node: &Node, ledger: &Ledger) {
    let machine = node.machine();
    if machine.is_emptied.get() && machine.has_served.get() && ledger.ready != Interest::NONE {
        node.world
            .violate(Checker::NothingLost, format!("{} serves an empty volume", machine.name));
    }
}

/// `tree` and `ledger` are those of a full replica at rest.
pub fn check_tree(world: &World, tree: &Tree, ledger: &Ledger) {
    let history = world.history.borrow();
    let items =
        || tree.iter().flat_map(|((_, path), items)| items.iter().map(move |item| (path, item)));
    let present =
        BTreeSet::from_iter(items().filter_map(|(_, item)| Some(text(item.content.as_ref()?))));
    // A removal that never took effect excuses nothing.
    let made = Vec::from_iter(history.writes.iter().filter(|it| history.has_applied(ledger, it)));
    let mut ended = BTreeSet::from_iter(made.iter().flat_map(|write| &write.ends));
    // Two users can each remove a name, and count on the other.
    let mut unlinked = BTreeSet::new();
    let unlinks = made.iter().flat_map(|write| &write.unlinks);
    ended.extend(unlinks.filter(|&text| !unlinked.insert(text)));
    for write in history.writes.iter().filter(|write| write.acknowledged) {
        if write.brings.is_some_and(|text| !present.contains(&text) && !ended.contains(&text)) {
            world.violate(Checker::NothingLost, format!("what {:?} wrote is nowhere", write.dot));
        }
    }

    // Bytes can outlive their deletion only through a concurrent write that had seen them too, or if another node has
    // minted their write again.
    for (path, item) in items().filter(|(_, item)| !item.loser) {
        let Some(text) = item.content.as_ref().map(text) else { continue };
        let touched = Vec::from_iter(
            history.writes.iter().enumerate().filter(|(_, write)| write.displaces.contains(&text)),
        );
        let bringers =
            Vec::from_iter(history.writes.iter().filter(|write| write.brings == Some(text)));
        if let [(number, only)] = touched[..]
            && bringers.len() <= 1
            && bringers
                .iter()
                .all(|it| it.minted_again <= number || it.author.node == only.author.node)
            && history.writes.iter().all(|write| write.relinks != Some(item.id))
            && only.acknowledged
            && only.ends.contains(&text)
            && only.path.as_ref() == Some(path)
        {
            world.violate(Checker::NothingLost, format!("{path} is back, after {:?}", only.dot));
        }
    }
    let names = || tree.keys().flat_map(|(_, path)| path.names());
    if names().any(|name| name.as_bytes() == b".pawl-conflicts") {
        world.reach("version set aside");
    }
    if names().any(|name| name.to_string().contains(".conflict-section-")) {
        world.reach("section displaced");
    }
    if tree.keys().any(|(_, path)| path.names()[0].as_bytes() == b"lost+found") {
        world.reach("lost+found used");
    }
}
