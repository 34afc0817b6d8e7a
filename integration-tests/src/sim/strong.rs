//! Users who read and write one file through the home, and the home's part.

use std::rc::Rc;

use pawl_actors::protocol::{
    home::{Decision, Strong, StrongWrite},
    message::{Read, Refusal},
    plan::Operation,
    reading::Wanted,
    replica::Command,
};
use pawl_storage::model::{Attributes, Author, Content, Kind, NodeId, Path, Vector};
use rand::Rng;

use super::{Bug, node::Node};
use crate::linearizability::{Op, Told};

pub async fn act(node: &Rc<Node>, author: &Author) -> Option<()> {
    let (world, home) = (&node.world, node.machine().home.borrow().clone());
    let value = world.rng().random::<u64>();
    let content = Content::Inline(value.to_be_bytes().to_vec().into());
    let operation = Operation::Put(
        Path::parse("register").unwrap(),
        Kind::File,
        content,
        Attributes::default(),
    );
    let read = Read {
        wanted: Wanted::Paths(operation.queries()),
        asked: Vector::default(),
        horizon: None,
    };
    let write = world
        .chance(0.4)
        .then(|| StrongWrite { author: author.clone(), operation, lamport: 0 }.into());
    let writes = write.is_some();
    let number =
        world.history.borrow_mut().strong.begin(if writes { Op::Write(value) } else { Op::Read });
    let (decision, _) =
        node.call(home.node, Strong { epoch: home.epoch, read, write }).await.ok()?;
    let found = decision.reading.answers[0].target().and_then(|(_, item)| item.content);
    let told = match found {
        _ if writes => Told::Done(decision.minted.is_ok()),
        Some(Content::Inline(bytes)) => {
            Told::Value(u64::from_be_bytes(bytes[..].try_into().unwrap()))
        }
        _ => Told::Value(0),
    };
    world.log(format_args!("{author:?} is told {told:?} in epoch {}", home.epoch));
    world.history.borrow_mut().strong.end(number, told);
    Some(())
}

impl Node {
    pub fn decide(&self, Strong { epoch, read, write }: Strong) -> Result<Decision, Refusal> {
        let state = self.state()?;
        self.machine().home.borrow().admit(self.id(), &state.ledger, epoch)?;
        read.admit(&state.ledger, &self.news()?.members)?;
        match write {
            None => Ok(Decision { reading: read.serve(&state)?, minted: Ok(None) }),
            Some(write) => self
                .submit(Command::Decide((read, *write).into()))?
                .decision
                .ok_or(Refusal::NotReady),
        }
    }

    /// Hands over to `successor`, if this is the home.
    pub fn resign(&self, successor: NodeId) -> Option<()> {
        let (home, ledger) = (self.machine().home.borrow().clone(), self.state().ok()?.ledger);
        home.admit(self.id(), &ledger, 0).ok()?;
        let inherited = if self.world.has_bug(Bug::InheritNothing) {
            Vector::default()
        } else {
            ledger.frontier()
        };
        self.machine().home.replace(home.next(successor, inherited));
        self.world.log(format_args!("{} hands over to {successor:?}", self.machine().name));
        self.world.reach("home handed over");
        Some(())
    }
}
