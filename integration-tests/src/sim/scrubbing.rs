//! Chunks that rot, and the scrub that repairs them.

use std::rc::Rc;

use pawl_actors::protocol::{message::Fetch, roster::Portion};
use pawl_storage::{body::Chunk, replica::Position};
use rand::seq::IteratorRandom;

use super::{
    Bug, check,
    node::Node,
    world::{Calamity, World},
};

const ROTTING: usize = 1;

/// Damages a chunk of one replica, while the first has all that that one has.
pub fn rot(world: &World) {
    let Some((node, state)) =
        world.node(ROTTING).and_then(|node| node.state().ok().map(|state| (node, state)))
    else {
        return;
    };
    let is_safe = world.machines[0].ledger.borrow().holds(&state.ledger.frontier())
        && world.machines[0].portion.borrow().1 == Portion::FULL;
    let used = check::causal_cuts::check_bodies(&node, &state)
        .into_iter()
        .filter(|&hash| is_safe && node.chunks.get(hash).is_ok());
    let chosen = used.choose(&mut *world.rng());
    if let Some(hash) = chosen {
        world.log(format_args!("{hash:?} rots"));
        node.machine().rotted.borrow_mut().push(hash);
        node.machine().chunk_disk.rot(hash, &mut *world.rng());
    }
}

impl Node {
    /// Whether its chunks rot.
    pub fn rots(&self) -> bool {
        self.world.calamity == Calamity::Rot && self.index == ROTTING
    }

    /// In small steps, so that they end inside bodies.
    pub async fn scrub(self: &Rc<Self>) {
        let mut next = self.rots().then_some(Position::START);
        while let (Some(from), Ok(state)) = (next, self.state()) {
            let step = state.scrub(&self.chunks, from, 100_000).unwrap();
            for (_, hash) in
                step.flaws.into_iter().filter(|_| !self.world.has_bug(Bug::NeverRepair))
            {
                if let Ok((fetched, _)) =
                    self.call(self.world.machines[0].id, Fetch::new(vec![hash], Vec::new())).await
                {
                    self.chunks.mend(&Chunk::verify_all(&[hash], fetched).unwrap()[0]).unwrap();
                    self.world.reach("chunk repaired");
                }
            }
            next = step.next;
        }
    }
}
