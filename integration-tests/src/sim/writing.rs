//! The mediator's writes, and their delivery.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use pawl_actors::protocol::{
    carried,
    consistency::Consistency,
    horizon::Horizon,
    message::Holding,
    outbox::Destination,
    plan::{Context, Operation},
    reading::{Reading, Wanted},
    replica::Command,
    session::{Guarantees, Purpose},
};
use pawl_storage::{
    body::Lease,
    model::{
        Attributes, Author, Change, Content, EntityName, Entry, Item, NodeId, ObjectId, SectionId,
        Update, Vector,
    },
    replica::{Answer, Ledger},
};
use rand::Rng;

use super::{
    Bug,
    access::Access,
    check,
    history::{Knowledge, Write},
    node::Node,
    workload::{FIXING, SETTLED},
};

/// What a write is planned from.
struct Basis {
    author: Author,
    horizon: Horizon,
    before: Knowledge,
    replica: NodeId,
    reading: Reading,
    ledger: Ledger,
}

impl Node {
    /// Carries out `operation`. Says whether the tree allowed it, unless no replica would serve.
    pub async fn write(
        self: &Rc<Self>,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Option<bool> {
        let (world, entity) = (&self.world, &access.author.entity);
        let basis = self.read_for(access, operation).await?;
        let answers = &basis.reading.answers;
        let context =
            Context { author: &basis.author, now: self.wall_clock(), seed: world.rng().random() };
        let planned = match access.consistency {
            Consistency::SameVersion => {
                self.change_client(|client| client.plan_fixed(operation, answers, &context)).ok()?
            }
            _ => operation.plan(answers, &context),
        };
        let Ok(mut changes) = planned else { return Some(false) };
        if world.has_bug(Bug::DropLosers) {
            drop_own_losers(&mut changes, answers, &basis.author);
        }
        world.history.borrow_mut().allowed_modes.note(operation, answers, &changes);
        if world.has_bug(Bug::ForgetModes) {
            changes
                .values_mut()
                .for_each(|it| it.extended.retain(|name, _| !name.starts_with(b"\0")));
        }
        if changes.is_empty() {
            world.history.borrow_mut().fixed.retain(|key, _| {
                entity.as_str() != FIXING || *key != (self.index, answers[0].path.clone())
            });
            return Some(true);
        }
        self.mint(access, basis, (operation, changes), lease).await.map(|_| true)
    }

    /// Has an empty update stand for all of a carried session in `section`.
    pub async fn condense(self: &Rc<Self>, access: &Access, section: SectionId) -> Option<()> {
        let nothing =
            Operation::MkdirAll(self.world.layout.sections.path(section), Attributes::default());
        let basis = self.read_for(access, &nothing).await?;
        let mark = self.mint(access, basis, (&nothing, BTreeMap::new()), &mut None).await??;
        access.session.as_ref()?.borrow_mut().condense(&mark);
        Some(())
    }

    async fn read_for(self: &Rc<Self>, access: &Access, operation: &Operation) -> Option<Basis> {
        let horizon = self.client.borrow_mut().horizon(self.world.now());
        let before = self.world.history.borrow().knowledge(&access.author);
        let (replica, reading, ledger) =
            self.read(access, Wanted::Paths(operation.queries()), Some(&horizon)).await?;
        let mut author = access.author.clone();
        if access.session.is_some() && replica != self.id() {
            author.entity = carried::entity_at(replica, self.client.borrow().outbox());
        }
        Some(Basis { author, horizon, before, replica, reading, ledger })
    }

    /// `None` if its node has failed, and `Some(None)` if the update is only in the outbox.
    async fn mint(
        self: &Rc<Self>,
        access: &Access,
        Basis { author, horizon, before, replica, reading, ledger }: Basis,
        (operation, changes): (&Operation, BTreeMap<ObjectId, Change>),
        lease: &mut Option<Lease>,
    ) -> Option<Option<Update>> {
        let (world, entity, now) = (&self.world, &author.entity, self.wall_clock());
        let mut draft = reading.draft(changes);
        match &access.session {
            Some(session) => {
                session.borrow().order_carried(access.consistency, &mut draft, &reading)
            }
            None => self.client.borrow().follow_session((entity, access.consistency), &mut draft),
        }
        if world.has_bug(Bug::FollowNothing) {
            (draft.depends, draft.follows) =
                (draft.depends.within(draft.section), Vector::default());
        }
        if world.has_bug(Bug::DropDependencies) {
            draft.depends = Vector::default();
        }
        let checked = (access.consistency != Consistency::Eventual).then_some(&before);
        let mut write = Write::planned(operation, &author, &reading.answers, checked, &ledger);
        let follows_reads = access.consistency.guarantees().is_none_or(|it| it.writes_follow_reads);
        if checked.is_none() || !follows_reads {
            let unknown = reading.answers[0].gone().filter(|it| it.object.places.is_empty());
            write.relinks = unknown.map(|it| it.id);
        }
        let is_local = replica == self.id();
        write.causes.extend(before.written.iter().filter(|_| !is_local));
        if let Some(Guarantees { writes_follow_reads, monotonic_writes, .. }) =
            access.consistency.guarantees()
        {
            write.causes.extend(before.read.iter().filter(|_| writes_follow_reads));
            write.causes.extend(before.written.iter().filter(|_| monotonic_writes));
        }
        write.changes = draft.changes.clone();
        let number = world.history.borrow_mut().begin(write);

        let enclosed = Vec::from_iter(lease.iter().flat_map(Lease::enclosed));
        let enclosed = if world.has_bug(Bug::ForgetEnclosures) { Vec::new() } else { enclosed };
        let (update, attendance) = if is_local {
            self.client.borrow().order_locally(entity, &mut draft, &self.state().ok()?.ledger);
            let posts =
                self.client.borrow().outbox().posts_of(entity).filter(|_| access.session.is_none());
            if posts.is_some_and(|posts| {
                posts > 0 || world.chance(if access.recalls { 0.9 } else { 0.4 })
            }) {
                world.reach("write posted");
                let own = Destination::Own(replica);
                (self.client.borrow_mut().mint(entity, (draft, enclosed), own, now).0, None)
            } else {
                self.chunks.sync().unwrap();
                self.revoked.set(world.now());
                (self.submit(Command::Write(entity.clone(), draft)).ok()?.minted?, None)
            }
        } else {
            let any = Destination::Any(horizon);
            let (update, attendance) =
                self.client.borrow_mut().mint(entity, (draft, enclosed), any, now);
            (update, Some(attendance))
        };
        if !is_local && entity.as_str() == SETTLED {
            self.machine().seen.borrow_mut().join(&update.vector());
        }
        world.history.borrow_mut().minted.insert(update.dot(), update.clone());
        world.history.borrow_mut().writes[number].dot = Some(update.dot());
        world.log(format_args!("{} mints {:?} at {replica:?}", self.machine().name, update.dot()));
        world.trace(|| format!("at {:?}, {}", access.consistency, gist(&update)));
        self.change_client(|client| {
            if access.session.is_none() {
                client.record_write(replica, (&reading, access.consistency), &update);
            }
        })
        .ok()?;
        lease.take().into_iter().for_each(Lease::commit);
        // Durable here, in the replica or the outbox, it must not be lost whatever happens next.
        world.history.borrow_mut().writes[number].acknowledged = true;
        if entity.as_str() == FIXING {
            check::same_version::note_write(self, access.consistency, (&reading, &update));
        }
        self.coordinate(access).await?;
        if access.session.is_none() {
            world.history.borrow_mut().note_write(number, &update);
        }

        let mut is_held = is_local;
        if attendance.is_some() {
            let mut replicas = self.candidates(access, update.section, Purpose::Write);
            replicas.sort_by_key(|&other| other != replica);
            for replica in replicas {
                is_held = is_held || self.hand_over(entity, replica, &update.vector()).await;
            }
        }
        match &access.session {
            Some(session) if is_held => {
                session.borrow_mut().record_write(&update);
                world.history.borrow_mut().note_write(number, &update);
            }
            Some(session) => session.borrow_mut().outrank(&update),
            None => {}
        }
        Some(is_held.then_some(update))
    }

    pub async fn hand_over(
        self: &Rc<Self>,
        entity: &EntityName,
        replica: NodeId,
        last: &Vector,
    ) -> bool {
        let parcel = self.client.borrow().outbox().parcel(entity, replica);
        if let Some(parcel) = parcel {
            let asked = parcel.of.clone();
            let Ok((holding, _)) = self.call(replica, parcel).await else { return false };
            self.note_holders(replica, &asked, &holding);
        }
        let held = self.client.borrow().outbox().is_held_by(replica, last);
        if !held {
            self.world.reach("write held up in the outbox");
        }
        held
    }

    pub fn note_holders(&self, replica: NodeId, asked: &Vector, holding: &Holding) {
        if self.change_client(|client| client.acknowledge(replica, (asked, holding))) == Ok(true) {
            self.chunks.note_garbage();
        }
    }
}

/// Has a write also replace what its author has lost a conflict with.
fn drop_own_losers(changes: &mut BTreeMap<ObjectId, Change>, answers: &[Answer], author: &Author) {
    let items = answers.iter().filter_map(Answer::last).flat_map(Entry::items);
    let is_own = |item: &Item| item.origin.as_ref().is_some_and(|it| it.author == *author);
    for (id, dot) in items.filter(|it| it.loser && is_own(it)).flat_map(|it| it.siblings) {
        changes.entry(id).and_modify(|change| change.content.supersedes.push(dot));
    }
}

/// An update without its bytes and attributes.
pub fn gist(Update { origin, depends, follows, changes, .. }: &Update) -> String {
    let changes = changes.iter().map(|(id, change)| {
        let places = Vec::from_iter(change.new_places().map(|it| (&it.slot, it.is_linked())));
        let (content, superseded) =
            (change.content.value.as_ref().map(Content::root), change.superseded());
        format!(
            "{id:?} {places:?} content: {content:?}, over {:?}",
            BTreeSet::from_iter(superseded)
        )
    });
    let changes = Vec::from_iter(changes).join("; ");
    format!("{:?} after {depends:?} and {follows:?}: {changes}", origin.rank())
}
