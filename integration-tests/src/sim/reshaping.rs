//! A replica that changes what it holds.

use std::rc::Rc;

use pawl_actors::protocol::{acknowledgement::Standing, replica::Command, roster::Portion};
use pawl_storage::model::Interest;

use super::node::Node;

/// The first machine stands in for the home, and its ledger for its word.
pub async fn reshape(node: Rc<Node>, new: Portion) {
    let (world, machine) = (&node.world, node.machine());
    let is_same_kind = machine.portion.borrow().1.cache.is_some() == new.cache.is_some();
    let stays = if is_same_kind { new.interest.clone() } else { Interest::NONE };
    node.open.replace(stays.clone());
    node.follow_membership();
    let Ok(state) = node.state() else { return };
    let given_up = state.ledger.frontier().beyond(&state.ledger.frontier().among(&stays));
    for _ in 0..20 {
        world.pause(50..150).await;
        // A real node gets that word only if it reaches the home, and can then deliver its posts there.
        let posts = node.client.borrow().outbox().posts();
        let is_stranded = posts.among(&stays) != posts && !world.layout.meet(0, node.index);
        if world.troubled.get()
            && !is_stranded
            && world.machines[0].ledger.borrow().holds(&given_up)
        {
            world.log(format_args!("{} now holds {new:?}", machine.name));
            world.reach("replica reshaped");
            if node.submit(Command::Drained(new.clone())).is_err() {
                return;
            }
            machine.portion.replace((Standing::Reshaped, new));
            machine.set_back(world.now());
            machine.roster.replace(world.roster());
            break;
        }
    }
    node.open.replace(Interest::All);
    node.is_reshaping.set(false);
    node.follow_membership();
}
