//! A node that is destroyed and removed, and how the others go on without what only it had.

use std::{collections::BTreeSet, rc::Rc};

use pawl_actors::protocol::{
    loss::{Census, Loss},
    message::{Fetch, Refusal},
    replica::Command,
};
use pawl_storage::{
    backend::ChunkBackend,
    body::{Chunk, Lease, Span, Traversal},
    model::{Body, ChunkHash, Dot, Extent, NodeId, Update},
};

use super::{
    Bug,
    history::holds,
    node::Node,
    world::{Machine, World, index_of},
};

/// One node in a run, and never the first. The checkers then excuse every update that no other replica has yet, except that
/// what the other nodes have acknowledged must not be lost.
pub fn destroy(world: &World, index: usize) {
    let machine = &world.machines[index];
    if index == 0
        || index == world.founders
        || !world.removed().is_empty()
        || world.now().as_secs() < 3
    {
        return;
    }
    world.log(format_args!("{} is destroyed", machine.name));
    world.reach(if index < world.founders { "replica destroyed" } else { "client destroyed" });
    Node::stop(world, index);
    machine.is_destroyed.set(true);
    machine.set_back(world.now());
    let history = &mut *world.history.borrow_mut();
    for keeper in world.machines[..world.replicas.get()].iter().filter(|it| !it.is_destroyed.get())
    {
        let is_kept = |update: &&Update| {
            keeper.portion.borrow().1.keeps(update.section)
                && keeper.ledger.borrow().holds(&update.vector())
        };
        for body in history.updates.values().filter(is_kept).flat_map(Update::roots) {
            history.survived.extend(chunks_on(&[keeper], body));
        }
    }
    let is_left = |dot: Dot| {
        world
            .machines
            .iter()
            .any(|other| !other.is_destroyed.get() && holds(&other.ledger.borrow(), dot))
    };
    history.excused.extend(history.minted.keys().filter(|&&dot| !is_left(dot)));
    for write in history.writes.iter_mut().filter(|write| write.author.node == machine.name) {
        write.acknowledged &= write.dot.is_some_and(is_left);
    }
}

/// The chunks of `body` that any of `machines` has.
fn chunks_on(machines: &[&Machine], body: Extent) -> Vec<ChunkHash> {
    let (mut traversal, mut found) = (Traversal::new(body), Vec::new());
    while let Some(span @ Span { extent, .. }) = traversal.pop() {
        let copy = machines.iter().find_map(|it| {
            Chunk::verify(extent.hash, it.chunk_disk.get(extent.hash).unwrap()?).ok()
        });
        found.extend(copy.as_ref().map(|_| extent.hash));
        if let Some(node) = copy.filter(|_| extent.height > 0) {
            traversal.descend(span, &node).unwrap();
        }
    }
    found
}

/// Excuses those chunks of `body` that the destroyed node had, and no other replica: "a file whose name had spread and whose
/// bytes had not" in docs/recovery.md.
fn give_up(world: &World, body: Body) {
    let history = &mut *world.history.borrow_mut();
    let has_gone = |hash: &ChunkHash| {
        let mut destroyed = world.machines.iter().filter(|it| it.is_destroyed.get());
        destroyed.any(|it| it.chunk_disk.get(*hash).unwrap().is_some())
            && !history.survived.contains(hash)
    };
    let chunks = chunks_on(&Vec::from_iter(&world.machines), body.root);
    let gone = Vec::from_iter(chunks.into_iter().filter(has_gone));
    history.lost.extend(gone);
}

impl Node {
    pub fn lost_replicas(&self) -> BTreeSet<NodeId> {
        self.machine()
            .removed
            .borrow()
            .iter()
            .copied()
            .filter(|&id| index_of(id) < self.world.founders)
            .collect()
    }

    /// Gathers those of `bodies` that have not gone with the destroyed node.
    pub async fn gather_remains(
        self: &Rc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Result<Lease, Refusal> {
        let mut all = self.chunks.lease();
        for body in bodies {
            match self.fetch_whole(from, vec![body]).await {
                Ok(lease) => all.absorb(lease),
                Err(Refusal::Missing(hash)) => {
                    for &other in self.news()?.members.others.0.keys() {
                        let fetched = self.call(other, Fetch::new(vec![hash], Vec::new())).await;
                        if !matches!(fetched, Err(Refusal::Missing(_))) {
                            return Err(Refusal::Late);
                        }
                    }
                    self.world.log(format_args!("{hash:?} is given up"));
                    self.world.reach("body lost with a node");
                    give_up(&self.world, body);
                }
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(all)
    }

    pub async fn reckon(self: &Rc<Self>) {
        let removed = self.lost_replicas();
        if (!removed.is_empty() || self.awaits_removed_client())
            && !self.world.has_bug(Bug::WaitForTheLost)
        {
            self.write_off(&removed).await;
        }
    }

    /// A real node cannot tell whose update it waits for, and takes a census anyway.
    fn awaits_removed_client(&self) -> bool {
        let (history, removed) = (self.world.history.borrow(), self.machine().removed.borrow());
        let Some(&client) = removed.first() else { return false };
        let ledger = self.state().map(|state| state.ledger).unwrap_or_default();
        let awaited = self.client.borrow().awaited(&BTreeSet::new(), &ledger);
        history.excused.iter().filter_map(|dot| history.minted.get(dot)).any(|update| {
            update.origin.author.node == self.world.machines[index_of(client)].name
                && awaited.has(update.section, update.dot())
        })
    }

    async fn write_off(self: &Rc<Self>, removed: &BTreeSet<NodeId>) -> Option<()> {
        let ledger = self.state().map(|state| state.ledger).unwrap_or_default();
        let census = Census {
            roster: self.machine().roster.borrow().clone(),
            of: self.client.borrow().awaited(removed, &ledger),
        };
        let (gone, mut counts) = (self.machine().removed.borrow().clone(), Vec::new());
        let everyone = self.world.machines.iter().map(|it| it.id).filter(|id| !gone.contains(id));
        for node in
            everyone.chain(census.roster.0.keys().copied()).filter(|_| !census.of.is_empty())
        {
            let must_answer =
                removed.is_empty() || node == self.id() || census.roster.0.contains_key(&node);
            match self.call(node, census.clone()).await {
                Ok((count, _)) => counts.push(count),
                Err(_) if must_answer => return None,
                Err(_) => {}
            }
        }
        let mut loss = Loss::of(census.of, &counts);
        if loss.touches(ledger.causes()) {
            self.world.reach("lost cause written off");
            self.submit(Command::WriteOff(loss.clone().into())).ok()?;
        }
        self.chunks.sync().unwrap();
        let before =
            Vec::from_iter(self.client.borrow().outbox().entities().iter().flat_map(|entity| {
                Vec::from_iter(
                    self.client
                        .borrow()
                        .outbox()
                        .updates_of(entity)
                        .map(|update| (update.section, update.dot())),
                )
            }));
        let mut done = None;
        let saved = self.change_client(|client| done = Some(client.write_off(removed, &mut loss)));
        let done = done?;
        for (section, old) in before {
            if let Some(new) =
                done.minted.iter().find(|new| loss.successor(section, old) == Some(new.dot()))
            {
                self.note_minted_again(old, new, saved.is_ok());
            }
        }
        (done.released > 0).then(|| self.world.reach("view released from a lost update"));
        Some(())
    }

    /// If that was not `saved`, either dot may be the one that the write goes on under.
    fn note_minted_again(&self, old: Dot, new: &Update, is_saved: bool) {
        self.world.log(format_args!("{old:?} is minted again as {:?}", new.dot()));
        self.world.reach("write minted again");
        let mut history = self.world.history.borrow_mut();
        history.minted.insert(new.dot(), new.clone());
        history.excused.insert(old);
        if let Some(number) = history.writes.iter().position(|write| write.dot == Some(old)) {
            history.writes[number].minted_again = history.writes.len();
            history.writes[number].other_dots.extend([old, new.dot()]);
            history.writes[number].dot = is_saved.then_some(new.dot());
            is_saved.then(|| history.note_write(number, new));
        }
    }
}
