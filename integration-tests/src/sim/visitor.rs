//! What moves between nodes as a token: a carried session, and an exported view.

use std::{cell::RefCell, rc::Rc};

use pawl_actors::protocol::{
    carried,
    consistency::Consistency,
    seal::Seal,
    session::{Guarantees, Session},
};
use pawl_storage::model::Author;
use tokio::sync::oneshot;

use super::{
    Bug,
    access::Access,
    node::{Node, VOLUME},
    workload,
    world::{Calamity, TROUBLE, World},
};

const SEAL: Seal = Seal([9; 32]);

/// One user, whose every request goes to any node.
pub async fn travel(world: &Rc<World>) {
    let mut token = SEAL.close(VOLUME, &Session::default());
    while world.has_visitor && world.now() < TROUBLE {
        world.pause(5..300).await;
        let Some(node) = world.node(world.below(world.machines.len())) else { continue };
        let visitor = Access::of(&node, carried::entity().as_str()).author;
        let (before, (reply, replied)) =
            (world.history.borrow().knowledge(&visitor), oneshot::channel());
        let request = node.clone().serve_visitor(token.clone());
        node.spawn(async move { drop(reply.send(request.await)) });
        match replied.await {
            Ok(next) => token = next,
            // It has been shown nothing.
            Err(_) => world.history.borrow_mut().forget_since(&visitor, before),
        }
    }
}

impl Node {
    async fn serve_visitor(self: Rc<Self>, token: String) -> String {
        let session = if self.world.has_bug(Bug::IgnoreTokens) {
            Session::default()
        } else {
            SEAL.open(VOLUME, &token).unwrap()
        };
        let access = Access {
            consistency: Consistency::Session(Guarantees::ALL),
            session: Some(RefCell::new(session)),
            ..Access::of(&self, carried::entity().as_str())
        };
        let served = workload::act_plainly(&self, &access).await;
        self.world.reach(served.map_or("visitor refused", |()| "visitor served"));
        // As if its token had grown too long.
        if self.world.chance(0.1) && self.condense(&access, self.world.layout.plain).await.is_some()
        {
            self.world.reach("token condensed");
        }
        SEAL.close(VOLUME, &access.session.unwrap().into_inner())
    }

    /// Hands the view of `author` to the entity of that name on some node.
    pub fn hand_view_on(&self, author: &Author) {
        let world = &self.world;
        // Entries could never be collected that are of a lost update, or of a section with no holder in reach.
        let can_collect =
            world.calamity != Calamity::Destruction && world.layout.strangers.is_empty();
        let Some(other) = world.node(world.below(world.machines.len())).filter(|_| can_collect)
        else {
            return;
        };
        let token = SEAL.close(VOLUME, &self.client.borrow().export(&author.entity));
        let exported = SEAL.open(VOLUME, &token).unwrap();
        if world.has_bug(Bug::IgnoreImports)
            || other.change_client(|client| client.import(&author.entity, exported)).is_ok()
        {
            world.log(format_args!("{author:?} hands its view to {}", other.machine().name));
            world.reach("view imported");
            world
                .history
                .borrow_mut()
                .hand_on(author, &Access::of(&other, author.entity.as_str()).author);
        }
    }
}
