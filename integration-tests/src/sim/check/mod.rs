//! One checker for each promise.

pub mod access;
pub mod always_writable;
pub mod bounded;
pub mod causal_cuts;
mod collection;
mod convergence;
pub mod names;
pub mod never_backwards;
mod nothing_lost;
pub mod recollection;
pub mod same_version;
pub mod serializability;
pub mod sessions;
pub mod staleness;
pub mod tree;

use pawl_storage::{model::Interest, replica::State};

use super::{node::Node, world::World};

/// What was violated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checker {
    /// An entity was shown something older than it had seen.
    NeverBackwards,
    /// Something acknowledged has vanished, or something deleted has returned.
    NothingLost,
    /// The same updates gave different trees.
    Convergence,
    /// A replica showed an effect without its cause, or a file without its bytes.
    CausalCuts,
    /// A node with a replica waited for the network.
    AlwaysWritable,
    /// Something was never collected.
    Bounded,
    /// A merge gave someone access that no user had given.
    Access,
    /// Something was taken for stable before every member held it.
    Collection,
    /// An entity recalled something that no replica would have said.
    Recollection,
    /// A session was served by a replica that lacked what it was guaranteed.
    Sessions,
    /// An entity was shown another version than the one that it had fixed.
    SameVersion,
    /// A bounded access missed something older than its bound.
    Staleness,
    /// No order of the strong requests explains their results.
    Linearizability,
    /// The commits do not explain what the transactions have read and were told.
    Serializability,
    /// A replica could not show a file as it was.
    History,
    /// Nodes disagreed about their cluster, or one went back on a removal, a revocation, a home or a replica.
    Catalog,
    /// The code panicked, or found its own data damaged.
    Sound,
}

/// Keeps the updates that a replica is about to commit.
pub fn before_commit(node: &Node, state: &State) {
    let mut history = node.world.history.borrow_mut();
    for update in state.log_between(&history.vector(), state.ledger.recent()).map(Result::unwrap) {
        history.minted.insert(update.dot(), update);
    }
}

/// Looks at a replica that has just been opened.
pub fn after_opening(node: &Node, state: &State) {
    nothing_lost::check_opened(node, &state.ledger);
    after_commit(node, state);
}

/// Looks at a replica whenever it shows a new state.
pub fn after_commit(node: &Node, state: &State) {
    let world = &node.world;
    let before = node.machine().ledger.replace(state.ledger.clone());
    if state.ledger.ready != Interest::NONE {
        node.machine().has_served.set(true);
    }
    if before.stable() != state.ledger.stable() {
        collection::check(node, &state.ledger);
    }
    if before.frontier() == state.ledger.frontier() {
        return;
    }
    world.trace(|| {
        let news = state.ledger.frontier().beyond(&before.frontier());
        format!("{} gets {news:?}", node.machine().name)
    });
    nothing_lost::check_kept(node, &before, &state.ledger);
    world.history.borrow_mut().note_applied(&state.ledger, world.now());
    causal_cuts::check_causes(node, &state.ledger);
    serializability::check_atomic(node, &state.ledger);
    if world.chance(0.05) {
        causal_cuts::check_bodies(node, state);
        convergence::check(node, state);
    }
}

/// Looks at a cluster that has had time to come to rest.
pub fn at_rest(world: &World) {
    bounded::describe(world);
    for node in (0..world.replicas.get()).filter_map(|index| world.node(index)) {
        let state = node.state().unwrap();
        causal_cuts::check_bodies(&node, &state);
        convergence::check(&node, &state);
        convergence::check_complete(&node, &state);
        access::check(world, &state);
        if node.portion().interest == Interest::All {
            nothing_lost::check_tree(world, &tree::read(&state), &state.ledger);
        }
    }
    convergence::check_digests(world);
    if !world.history.borrow().strong.are_linearizable() {
        world.violate(Checker::Linearizability, "the strong requests have no order".to_owned());
    }
    serializability::check(world);
    bounded::check(world);
}
