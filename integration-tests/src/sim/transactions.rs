//! Users who run transactions on a few files, and their nodes' certifiers.

use std::{collections::BTreeSet, rc::Rc, sync::Arc};

use pawl_actors::protocol::{
    message::Refusal,
    plan::{Operation, Removable},
    reading::Wanted,
    replica::Command,
    seed::Seed,
    transaction::{
        Certified, Certify, Journal, Kept, Record, Stage, Submission, TransactionId, Workspace,
    },
};
use pawl_storage::{
    codec,
    model::{Attributes, Author, Body, Content, Kind, Name, NodeId, Path},
    replica::{Query, Route, State},
    table::Tables,
};
use rand::Rng;

use super::{Bug, check::serializability::Ran, node::Node, world::World};

pub const REGISTERS: usize = 4;

fn route(world: &World, number: usize) -> Route {
    Route {
        base: world.layout.plain.top(),
        path: Path::from(Name::new(format!("account{number}")).unwrap()),
    }
}

pub fn value_in(world: &World, state: &State, number: usize) -> Option<Content> {
    state.answer(&Query::at(route(world, number))).unwrap().target()?.1.content
}

/// Reads two files, writes or removes one or two, and leaves that pending.
pub fn act(node: &Rc<Node>, author: &Author) -> Option<()> {
    let (world, section) = (&node.world, node.world.layout.plain);
    let mut state = node.state().ok().filter(|state| state.ledger.ready.has(section))?;
    let shown = node.client.borrow().journal().shown(section, None);
    shown.iter().for_each(|kept| kept.sketch(&mut state).unwrap());
    let (mut workspace, mut ran) =
        (Workspace::new(author.clone(), Seed::new(world.rng().random())), Ran::default());
    workspace.enter(section, state.clone());
    for number in [world.below(REGISTERS), world.below(REGISTERS)] {
        if !world.has_bug(Bug::ForgetReads) {
            workspace.read(&Wanted::Paths(vec![Query::at(route(world, number))])).unwrap().unwrap();
        }
        ran.read.insert(number, value_in(world, &state, number));
    }
    for number in BTreeSet::from([world.below(REGISTERS), world.below(REGISTERS)]) {
        let (at, new) = (
            route(world, number),
            Content::Inline(world.rng().random::<[u8; 8]>().to_vec().into()),
        );
        let (operation, value) = match value_in(world, &state, number) {
            Some(_) if world.chance(0.2) => (Operation::Remove(at, Removable::File), None),
            _ => (
                Operation::Put(
                    world.layout.sections.whole_path(section, &at.path),
                    Kind::File,
                    new.clone(),
                    Attributes::default(),
                ),
                Some(new),
            ),
        };
        let mut wanted = Wanted::Paths(operation.queries());
        world.layout.sections.direct(&mut wanted).unwrap();
        let reading = workspace.read(&wanted).unwrap().unwrap();
        workspace.write(&operation, &reading, node.wall_clock()).unwrap().unwrap();
        ran.written.insert(number, value);
    }

    let (id, work) = (TransactionId(world.rng().random()), Arc::new(workspace.finish().unwrap()));
    let after = node
        .client
        .borrow()
        .journal()
        .predecessors(&work, |id| shown.iter().any(|kept| kept.record.id == id));
    after.first().inspect(|_| world.reach("transaction read from a pending one"));
    let ((encoded, lease), (terms, serial)) =
        (node.chunks.write(&codec::encode(&*work)).unwrap(), Default::default());
    let record = Record {
        id,
        author: author.clone(),
        time: node.wall_clock(),
        work: encoded,
        terms,
        is_expendable: false,
        stage: Stage::Pending,
        after,
        serial,
    };
    world.log(format_args!("{author:?} runs {id}: {ran:?}"));
    world.history.borrow_mut().transactions.insert(id, ran);
    node.change_client(|client| {
        client.change_journal(|journal, tables| journal.put(Kept { record, work }, tables))
    })
    .ok()?;
    lease.commit();
    Some(())
}

impl Node {
    /// Takes one transaction to the home. Those that are invalid are aborted.
    pub async fn certify(self: &Rc<Self>) {
        let all =
            Vec::from_iter(self.client.borrow().journal().iter().map(|kept| kept.record.clone()));
        for Record { id, stage, .. } in all {
            let done = match &stage {
                Stage::Committed(commit)
                    if self.state().is_ok_and(|state| state.ledger.holds(commit)) =>
                {
                    self.change_client(|client| client.retire_commit(id, commit))
                }
                Stage::Invalid(..) => self.change_client(|client| {
                    client.change_journal(|journal, tables| journal.remove(id, tables))
                }),
                _ => Ok(()),
            };
            if done.is_err() {
                return;
            }
        }
        let Some(id) =
            self.client.borrow().journal().next(&BTreeSet::new()).map(|kept| kept.record.id)
        else {
            return;
        };
        let home = self.machine().home.borrow().clone();
        let send = |journal: &mut Journal, tables: &mut Tables| {
            journal.update(id, tables, |record| {
                _ = record.serial.take_if(|_| self.world.has_bug(Bug::ForgetStamps))
            });
            journal.send(id, home.epoch, tables)
        };
        if let Ok(Some(request)) = self.change_client(|client| client.change_journal(send))
            && let is_repeat = request.is_repeat
            && let Ok((certified, _)) = self.call(home.node, request).await
        {
            self.world.log(format_args!("{id} is {certified:?}"));
            let told = match certified {
                Certified::Committed(_) if is_repeat => Some((true, "commit repeated")),
                Certified::Committed(_) => Some((true, "transaction certified")),
                Certified::Invalid(..) => Some((false, "transaction invalid")),
                Certified::Outdated(_) => None,
            };
            if self
                .change_client(|client| {
                    client.change_journal(|journal, tables| journal.hear(id, certified, tables))
                })
                .is_ok()
                && let Some((told, path)) = told
            {
                self.world.history.borrow_mut().transactions.get_mut(&id).unwrap().told =
                    Some(told);
                self.world.reach(path);
            }
        }
    }

    pub async fn serve_certify(
        self: &Rc<Self>,
        from: NodeId,
        certify: Certify,
    ) -> Result<Certified, Refusal> {
        let _lease = self.gather(from, Vec::from_iter(certify.work.root().map(Body::from))).await?;
        let work = codec::decode(&self.chunks.read(&certify.work)?).unwrap();
        self.machine().home.borrow().admit(
            self.id(),
            &self.state()?.ledger,
            certify.stamp.epoch,
        )?;
        self.submit(Command::Certify(Submission(from, certify, Arc::new(work)).into(), true))?
            .certified
            .ok_or(Refusal::NotReady)
    }
}
