//! Promise 6. At rest nothing is left but the tree, however many writers have come and gone.

use pawl_actors::protocol::{horizon, view::View};
use pawl_storage::{
    backend::ChunkBackend,
    model::{Author, SectionId},
    replica::{Counts, Ledger},
};

use super::{Checker, causal_cuts};
use crate::sim::{node::Node, world::World, writing::gist};

/// Something that has not been collected yet.
pub fn leftover(world: &World) -> Option<String> {
    let nodes = || (0..world.machines.len()).filter_map(|index| world.node(index));
    let of = |node: &Node, what: String| format!("{} still has {what}", node.machine().name);
    let records = nodes().find_map(|node| Some(of(&node, leftover_records(&node)?)));
    records.or_else(|| nodes().find_map(|node| Some(of(&node, leftover_chunks(&node)?))))
}

fn leftover_records(node: &Node) -> Option<String> {
    let client = node.client.borrow();
    if !client.journal().is_empty() {
        return Some("transactions".to_owned());
    } else if node.next_merge().is_some() {
        return Some("a conflict to merge".to_owned());
    } else if !client.outbox().is_empty() {
        return Some(format!("{} updates in its outbox", client.outbox().len()));
    }
    // Only a holder of a section can say which of its dots stand for the others.
    let is_loose =
        |view: &View| node.world.layout.strangers.is_empty() && !view.uncollected().is_empty();
    let is_left = |view: &View| {
        (!view.is_empty() || is_loose(view))
            && view.uncollected().sections().into_iter().all(|it| meets_holder(node, it))
    };
    if let Some((entity, _)) = client.views().iter().find(|(_, view)| is_left(view)) {
        return Some(format!("view entries of {entity}"));
    }
    let state = node.state().ok()?;
    let (counts, horizons, transfer) =
        (state.ledger.counts(), state.horizons().unwrap(), state.transfer().unwrap());
    let is_collected = counts == Counts::default() && horizons.is_empty();
    let is_clean = (is_collected || (counts.log == 0 && has_stranded_horizon(node)))
        && transfer.is_none()
        && state.ledger.staged().is_empty();
    let (interest, precision) = (node.portion().interest, state.ledger.precision());
    let is_current = precision.ready == interest
        && precision.imprecise.is_empty()
        && is_owed_nothing(node, &state.ledger)
        && state.ledger.sections().iter().all(|&section| interest.has(section));
    (!is_clean || !is_current)
        .then(|| format!("{counts:?}, {horizons:?}, {transfer:?}; current: {is_current}"))
}

/// The last one that it meets can have given up the section.
fn meets_holder(node: &Node, section: SectionId) -> bool {
    let world = &node.world;
    let met = (0..world.machines.len()).filter(|&other| world.layout.meet(node.index, other));
    met.filter_map(|index| world.node(index)).any(|other| other.portion().interest.has(section))
}

/// A documented limit: a client holds back collection until it next reaches a replica of the section that it has written in.
/// Says whether the replica of `node` has the horizon of a client that meets no such replica any more.
fn has_stranded_horizon(node: &Node) -> bool {
    let Ok(state) = node.state() else { return false };
    let clients =
        Vec::from_iter((0..node.world.machines.len()).filter_map(|it| node.world.node(it)));
    state.horizons().unwrap().iter().any(|slot| {
        let owner = clients.iter().find(|it| horizon::belongs_to(&slot.name, it.id()));
        owner.is_some_and(|owner| !meets_holder(owner, slot.directory.section))
    })
}

/// Whether it holds every update of its sections that any replica does.
fn is_owed_nothing(node: &Node, ledger: &Ledger) -> bool {
    let (history, interest) = (node.world.history.borrow(), node.portion().interest);
    let mut others = node.world.machines.iter().filter(|it| !it.is_destroyed.get());
    !history
        .updates
        .values()
        .any(|update| interest.has(update.section) && history.lacks(ledger, update.dot()))
        && others.all(|other| ledger.holds(&other.ledger.borrow().frontier().among(&interest)))
}

fn leftover_chunks(node: &Node) -> Option<String> {
    if has_stranded_horizon(node) {
        node.world.reach("horizon stranded by a change of interest");
        return None;
    }
    let used = node
        .state()
        .ok()
        .filter(|state| !state.ledger.bodiless)
        .map(|state| causal_cuts::check_bodies(node, &state))
        .unwrap_or_default();
    let mut stored = (0..=u8::MAX).flat_map(|byte| node.machine().chunk_disk.list(byte).unwrap());
    let is_rotten = |hash| node.rots() && node.chunks.get(hash).is_err();
    stored
        .find(|&hash| !used.contains(&hash) || is_rotten(hash))
        .map(|hash| format!("the chunk {hash:?}"))
}

pub fn check(world: &World) {
    if let Some(leftover) = leftover(world) {
        world.violate(Checker::Bounded, leftover);
    }
}

/// After one update has followed all others, one dot stands for the whole history of its section.
pub fn check_view(node: &Node, author: &Author, section: SectionId, served: bool) {
    let floor = node
        .client
        .borrow()
        .views()
        .get(&author.entity)
        .map(|view| view.floor().within(section).len());
    if leftover_records(node).is_none() && !(served && floor == Some(1)) {
        let detail = format!("{author:?} has a floor of {floor:?} dots; served: {served}");
        node.world.violate(Checker::Bounded, detail);
    }
}

/// Logs what a cluster that has not come to rest is waiting for.
pub fn describe(world: &World) {
    if !world.options.trace || leftover(world).is_none() {
        return;
    }
    for node in (0..world.machines.len()).filter_map(|index| world.node(index)) {
        let (name, client) = (&node.machine().name, node.client.borrow());
        println!("{name} holds {:?}: {:?}", node.portion(), node.state().map(|it| it.ledger));
        for update in
            client.outbox().entities().iter().flat_map(|entity| client.outbox().updates_of(entity))
        {
            println!("{name} has {}", gist(update));
        }
        client.views().iter().filter(|(_, view)| !view.is_empty()).for_each(|(entity, view)| {
            println!("{name}'s {entity} waits for {:?}", view.uncollected())
        });
    }
}
