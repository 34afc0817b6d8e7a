//! The mediator's writes, and their delivery.

use std::rc::Rc;

use pawl_actors::protocol::{
    consistency::Consistency,
    message::Holding,
    outbox::Destination,
    plan::{Context, Operation},
    reading::Wanted,
    replica::Command,
    session::{Guarantees, Purpose},
};
use pawl_storage::{
    body::Lease,
    model::{EntityName, NodeId, Vector},
};
use rand::Rng;

use super::{Bug, access::Access, check, history::Write, node::Node, workload::FIXING};

impl Node {
    /// Carries out `operation`. Says whether the tree allowed it, unless no replica would serve.
    pub async fn write(
        self: &Rc<Self>,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Option<bool> {
        let (world, entity) = (&self.world, &access.author.entity);
        let horizon = self.client.borrow_mut().horizon(world.now());
        let before = world.history.borrow().knowledge(&access.author);
        let (replica, reading, ledger) =
            self.read(access, Wanted::Paths(operation.queries()), Some(&horizon)).await?;
        let context =
            Context { author: &access.author, now: self.wall_clock(), seed: world.rng().random() };
        let planned = match access.consistency {
            Consistency::SameVersion => self
                .change_client(|client| client.plan_fixed(operation, &reading.answers, &context))
                .ok()?,
            _ => operation.plan(&reading.answers, &context),
        };
        let Ok(changes) = planned else { return Some(false) };
        if changes.is_empty() {
            world.history.borrow_mut().fixed.retain(|key, _| {
                entity.as_str() != FIXING || *key != (self.index, reading.answers[0].path.clone())
            });
            return Some(true);
        }
        let mut draft = reading.draft(changes);
        self.client.borrow().follow_session((entity, access.consistency), &mut draft);
        if world.has_bug(Bug::FollowNothing) {
            (draft.depends, draft.follows) =
                (draft.depends.within(draft.section), Vector::default());
        }
        if world.has_bug(Bug::DropDependencies) {
            draft.depends = Vector::default();
        }
        let checked = (access.consistency != Consistency::Eventual).then_some(&before);
        let mut write =
            Write::planned(operation, &access.author, &reading.answers, checked, &ledger);
        let is_local = replica == self.id();
        write.causes.extend(before.written.iter().filter(|_| !is_local));
        if let Some(Guarantees { writes_follow_reads, monotonic_writes, .. }) =
            access.consistency.guarantees()
        {
            write.causes.extend(before.read.iter().filter(|_| writes_follow_reads));
            write.causes.extend(before.written.iter().filter(|_| monotonic_writes));
        }
        let number = world.history.borrow_mut().begin(write);

        let enclosed = Vec::from_iter(lease.iter().flat_map(Lease::enclosed));
        let enclosed = if world.has_bug(Bug::ForgetEnclosures) { Vec::new() } else { enclosed };
        let (update, attendance) = if is_local {
            self.client.borrow().order_locally(entity, &mut draft, &self.state().ok()?.ledger);
            let posts = self.client.borrow().outbox().posts_of(entity);
            if posts.is_some_and(|posts| {
                posts > 0 || world.chance(if access.recalls { 0.9 } else { 0.4 })
            }) {
                world.reach("write posted");
                let own = Destination::Own(replica);
                (self.client.borrow_mut().mint(entity, (draft, enclosed), own, context.now).0, None)
            } else {
                self.chunks.sync().unwrap();
                self.revoked.set(world.now());
                (self.submit(Command::Write(entity.clone(), draft)).ok()?.minted?, None)
            }
        } else {
            let any = Destination::Any(horizon);
            let (update, attendance) =
                self.client.borrow_mut().mint(entity, (draft, enclosed), any, context.now);
            (update, Some(attendance))
        };
        world.history.borrow_mut().minted.insert(update.dot(), update.clone());
        world.history.borrow_mut().writes[number].dot = Some(update.dot());
        world.log(format_args!("{} mints {:?} at {replica:?}", self.machine().name, update.dot()));
        self.change_client(|client| {
            client.record_write(replica, (&reading, access.consistency), &update)
        })
        .ok()?;
        lease.take().into_iter().for_each(Lease::commit);
        // Durable here, in the replica or the outbox, it must not be lost whatever happens next.
        world.history.borrow_mut().writes[number].acknowledged = true;
        if entity.as_str() == FIXING {
            check::same_version::note_write(self, access.consistency, (&reading, &update));
        }
        self.coordinate(access).await?;
        world.history.borrow_mut().note_write(number, &update);

        if attendance.is_some() {
            let mut replicas = self.candidates(access, update.section, Purpose::Write);
            replicas.sort_by_key(|&other| other != replica);
            for replica in replicas {
                if self.hand_over(entity, replica, &update.vector()).await {
                    break;
                }
            }
        }
        Some(true)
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
