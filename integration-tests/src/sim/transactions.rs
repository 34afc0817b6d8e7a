//! Users who run transactions on a few files, and their nodes' certifiers.

use std::{collections::BTreeSet, rc::Rc, sync::Arc};

use pawl_actors::protocol::{
    message::Refusal,
    plan::{Context, Operation, Removable},
    reading::Wanted,
    replica::Command,
    seed::Seed,
    transaction::{
        Certified, Certify, Journal, Kept, Record, Stage, Submission, TransactionId, Work,
        Workspace,
    },
};
use pawl_storage::{
    codec,
    model::{
        Attributes, Author, Body, Content, Draft, Entry, Item, Kind, Name, NodeId, Path, Writer,
    },
    replica::{Query, Route, State},
    table::Tables,
};
use rand::Rng;

use super::{
    Bug,
    check::{serializability, serializability::Ran},
    node::Node,
    world::World,
};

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

/// Runs a transaction or, in some runs, makes an ordinary write, and leaves that in the journal.
pub fn act(node: &Rc<Node>, author: &Author) -> Option<()> {
    let (world, section) = (&node.world, node.world.layout.plain);
    let (state, shown) = node.overlay(None, None)?;
    let is_ordinary = world.mixes && !shown.is_empty() && world.chance(0.5);
    let (work, ran) =
        if is_ordinary { write(node, author, state) } else { run(node, author, state) };
    let (id, after) = (
        TransactionId(world.rng().random()),
        node.client.borrow().journal().predecessors(&work, |id| shown.contains(&id)),
    );
    after.first().inspect(|_| {
        world.reach(if is_ordinary {
            "write on a pending result"
        } else {
            "transaction read from a pending one"
        })
    });
    world.log(format_args!("{author:?} runs {id} in {section:?}: {ran:?}"));
    world.history.borrow_mut().transactions.insert(id, ran);
    let (encoded, basis, terms, serial) = Default::default();
    let record = Record {
        id,
        author: author.clone(),
        time: node.wall_clock(),
        work: encoded,
        original: None,
        basis,
        terms,
        is_expendable: false,
        stage: Stage::Pending,
        after,
        serial,
    };
    node.keep(work, record, Journal::put)?;
    world.history.borrow_mut().transactions.get_mut(&id)?.is_acknowledged = true;
    while !is_ordinary && node.cancel_obsolete(id).is_some() {}
    Some(())
}

fn put(world: &World, number: usize) -> (Operation, Content) {
    let (section, new) =
        (world.layout.plain, Content::Inline(world.rng().random::<[u8; 8]>().to_vec().into()));
    let path = world.layout.sections.whole_path(section, &route(world, number).path);
    (Operation::Put(path, Kind::File, new.clone(), Attributes::default()), new)
}

fn versions(world: &World, state: &State, number: usize) -> Vec<Item> {
    state
        .answer(&Query::at(route(world, number)))
        .unwrap()
        .last()
        .map(Entry::items)
        .unwrap_or_default()
}

/// Reads up to two files, and writes or removes one or two.
fn run(node: &Node, author: &Author, state: State) -> (Work, Ran) {
    let (world, mut ran) = (&node.world, Ran::default());
    let mut workspace = Workspace::new(author.clone(), Seed::new(world.rng().random()));
    workspace.enter(world.layout.plain, state.clone());
    for number in (0..world.below(3)).map(|_| world.below(REGISTERS)) {
        if !world.has_bug(Bug::ForgetReads) {
            workspace.read(&Wanted::Paths(vec![Query::at(route(world, number))])).unwrap().unwrap();
        }
        let used = versions(world, &state, number)
            .into_iter()
            .take(1)
            .filter(|_| !world.has_bug(Bug::ForgetUses));
        used.for_each(|item| workspace.note_use(item.id));
        ran.read.insert(number, value_in(world, &state, number));
    }
    for number in BTreeSet::from_iter((0..=world.below(2)).map(|_| world.below(REGISTERS))) {
        let (operation, value) = match value_in(world, &state, number) {
            Some(_) if world.chance(0.2) => {
                (Operation::Remove(route(world, number), Removable::File), None)
            }
            _ => {
                let (operation, new) = put(world, number);
                (operation, Some(new))
            }
        };
        let mut wanted = Wanted::Paths(operation.queries());
        world.layout.sections.direct(&mut wanted).unwrap();
        let reading = workspace.read(&wanted).unwrap().unwrap();
        workspace.write(&operation, &reading, node.wall_clock()).unwrap().unwrap();
        ran.replaced.extend(
            versions(world, &state, number)
                .into_iter()
                .filter_map(|item| Some((number, item.content?))),
        );
        ran.created.extend(value_in(world, &state, number).is_none().then_some(number));
        ran.written.insert(number, value);
    }
    (workspace.finish().unwrap(), ran)
}

/// Overwrites a file, as the mediator does where something is pending.
fn write(node: &Node, author: &Author, mut state: State) -> (Work, Ran) {
    let (world, number) = (&node.world, node.world.below(REGISTERS));
    let ((operation, new), answers) =
        (put(world, number), [state.answer(&Query::at(route(world, number))).unwrap()]);
    let replaced = versions(world, &state, number)
        .into_iter()
        .filter_map(|item| Some((number, item.content?)))
        .collect();
    let context = Context { author, now: node.wall_clock(), seed: world.rng().random() };
    let draft = Draft {
        changes: operation.plan(&answers, &context).unwrap(),
        section: world.layout.plain,
        lamport: state.ledger.lamport(),
        ..Draft::default()
    };
    let update =
        Writer::new(Seed::new(context.seed).writer(), author.clone()).mint(draft, context.now);
    let work = Work::ordinary(
        &mut state,
        (&answers, &update),
        node.client.borrow().journal().beneath(&answers),
    )
    .unwrap();
    (
        work,
        Ran {
            written: [(number, Some(new))].into(),
            replaced,
            is_ordinary: true,
            ..Ran::default()
        },
    )
}

impl Node {
    /// The local replica with what is pending, up to the place of `before` and but for `except`.
    fn overlay(
        &self,
        before: Option<TransactionId>,
        except: Option<TransactionId>,
    ) -> Option<(State, Vec<TransactionId>)> {
        let section = self.world.layout.plain;
        let mut state = self.state().ok().filter(|state| state.ledger.ready.has(section))?;
        let mut shown = self.client.borrow().journal().shown(section, before);
        shown.retain(|kept| Some(kept.record.id) != except);
        shown.iter().for_each(|kept| kept.sketch(&mut state).unwrap());
        Some((state, shown.iter().map(|kept| kept.record.id).collect()))
    }

    fn keep(
        &self,
        work: Work,
        record: Record,
        put: impl FnOnce(&mut Journal, Kept, &mut Tables),
    ) -> Option<()> {
        let (encoded, lease) = self.chunks.write(&codec::encode(&work)).unwrap();
        let kept = Kept {
            original: None,
            record: Record { work: encoded, basis: work.basis.clone(), ..record },
            work: work.into(),
        };
        self.change_client(|client| {
            client.change_journal(|journal, tables| put(journal, kept, tables))
        })
        .ok()
        .map(|()| lease.commit())
    }

    fn cancel_obsolete(&self, id: TransactionId) -> Option<()> {
        let later = self.client.borrow().journal().get(id)?.clone();
        // A commit that fails may yet have been made, and the checker could not tell which.
        let earlier = self
            .client
            .borrow()
            .journal()
            .obsolete(&later)
            .filter(|_| !self.machine().view_disk.will_fail())?;
        let (state, _) = self.overlay(Some(id), Some(earlier.record.id))?;
        let both = later.work.without(&earlier, &state).unwrap()?;
        self.world.log(format_args!("{id} cancels {}", earlier.record.id));
        serializability::note_cancelled(&self.world, earlier.record.id, id);
        self.keep(both, later.record, |journal, kept, tables| {
            journal.cancel(&earlier.record, kept, tables)
        })
    }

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
                    client.change_journal(|journal, tables| {
                        let dependants = journal.iter().filter(|it| {
                            it.work.is_ordinary
                                && it.record.after.contains(&id)
                                && self.world.has_bug(Bug::DropDependants)
                        });
                        Vec::from_iter(dependants.map(|it| it.record.id).chain([id]))
                            .into_iter()
                            .for_each(|id| journal.remove(id, tables))
                    })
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
