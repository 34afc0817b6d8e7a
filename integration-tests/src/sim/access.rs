//! The mediator's steps, one replica at a time.

use std::{rc::Rc, time::Duration};

use pawl_actors::protocol::{
    client::Client,
    consistency::Consistency,
    message::Holding,
    outbox::Destination,
    plan::{Context, Operation},
    reading::{Read, Reading, Wanted},
    recollection::{Occasion, Since},
    replica::Command,
    session::{Guarantees, Purpose},
    view::Verdict,
};
use pawl_storage::{
    body::Lease,
    model::{Author, EntityName, Name, NodeId, Vector},
    replica::{Ledger, Query},
};
use rand::Rng;

use super::{
    Bug, check,
    history::{Knowledge, Write},
    node::Node,
    workload::{FIXING, SHARED},
};

/// One entity's terms for one access.
pub struct Access {
    pub author: Author,
    pub consistency: Consistency,
    /// The only replica to use.
    pub replica: Option<NodeId>,
    /// Whether it is content with what its entity recalls, as a mount is.
    pub recalls: bool,
}

impl Node {
    fn candidates(&self, access: &Access) -> Vec<NodeId> {
        let mut order =
            access.replica.map_or_else(|| self.selector.borrow().order(), |only| vec![only]);
        if self.world.has_bug(Bug::PreferRemote) {
            order.reverse();
        }
        order
    }

    /// Reads from the first replica that is consistent, and has the checkers look at the result.
    pub async fn read(
        self: &Rc<Self>,
        access: &Access,
        wanted: Wanted,
        horizon: Option<&Name>,
    ) -> Option<(NodeId, Reading, Ledger)> {
        let (world, entity) = (&self.world, &access.author.entity);
        let before = world.history.borrow().knowledge(&access.author);
        let purpose = horizon.map_or(Purpose::Read, |_| Purpose::Write);
        let is_recorded = access.consistency != Consistency::Eventual || purpose == Purpose::Write;
        if is_recorded && !world.has_bug(Bug::SkipCoordinator) {
            self.coordinate(access).await?;
        }
        if let Some((replica, reading, ledger)) = self.recall(access, &wanted, horizon) {
            if access.consistency != Consistency::Eventual {
                self.observe((access, purpose), &before, (&wanted, &reading), &ledger);
            }
            return Some((replica, reading, ledger));
        }
        for replica in self.candidates(access) {
            for retry in [false, true] {
                let question = self.client.borrow().question((entity, access.consistency), purpose);
                let (asked, horizon) =
                    (question.asked.clone(), horizon.filter(|_| replica != self.id()).cloned());
                let occasion = access.recalls.then(|| Occasion {
                    replica,
                    time: world.now(),
                    horizon: horizon.clone(),
                    speculative: false,
                });
                let Ok((mut reading, ledger)) =
                    self.call(replica, Read { wanted: wanted.clone(), asked, horizon }).await
                else {
                    self.selector.borrow_mut().note(replica, false);
                    break;
                };
                assert!(wanted.is_answered_by(&reading));
                let admit = |client: &mut Client| {
                    client.admit(
                        (entity, access.consistency),
                        (replica, occasion),
                        (&question, &wanted),
                        &mut reading,
                    )
                };
                let verdict = self.change_client(admit).ok()?;
                if access.consistency == Consistency::Eventual {
                    return Some((replica, reading, ledger));
                }
                if verdict == Verdict::Consistent || world.has_bug(Bug::SkipViewCheck) {
                    self.coordinate(access).await?;
                    self.observe((access, purpose), &before, (&wanted, &reading), &ledger);
                    if !reading.witness.held.contains(&question.asked) {
                        world.reach("stale replica served another file");
                    }
                    return Some((replica, reading, ledger));
                }
                world.log(format_args!("{} refuses {replica:?}: {verdict:?}", self.machine().name));
                world.reach(if verdict == Verdict::Undecided {
                    "view collected during a read"
                } else {
                    "stale replica refused"
                });
                let pending = self.client.borrow().outbox().last_of(entity).filter(|_| !retry);
                match pending {
                    Some(last) if self.hand_over(entity, replica, &last).await => {}
                    _ => break,
                }
            }
        }
        None
    }

    fn observe(
        &self,
        (access, purpose): (&Access, Purpose),
        before: &Knowledge,
        shown: (&Wanted, &Reading),
        ledger: &Ledger,
    ) {
        if access.author.entity.as_str() == FIXING {
            return check::same_version::check(self, (access.consistency, purpose), shown.1);
        }
        match access.consistency {
            Consistency::Session(guarantees) => {
                check::sessions::check(&self.world, (guarantees, purpose), before, ledger);
                self.world.history.borrow_mut().note_session_read(&access.author, shown.1);
            }
            _ => check::never_backwards::check(&self.world, &access.author, before, shown, ledger),
        }
        self.world.history.borrow_mut().note_read(&access.author, shown.1, ledger);
    }

    /// Reads a page that nobody has asked for, as a client of a far replica does.
    pub async fn speculate(self: &Rc<Self>, access: &Access, page: Query) -> Option<()> {
        let (entity, replica) = (&access.author.entity, *self.candidates(access).first()?);
        let (question, wanted) = (
            self.client.borrow().question((entity, access.consistency), Purpose::Read),
            Wanted::Paths(vec![page]),
        );
        let occasion =
            Occasion { replica, time: self.world.now(), horizon: None, speculative: true };
        let read = Read { wanted: wanted.clone(), asked: question.asked.clone(), horizon: None };
        let (mut reading, _) = self.call(replica, read).await.ok()?;
        let terms = (entity, access.consistency);
        self.change_client(|client| {
            client.admit(terms, (replica, Some(occasion)), (&question, &wanted), &mut reading)
        })
        .ok()
        .map(drop)
    }

    /// An answer from the recollection, with the ledger of a replica that would have given it.
    fn recall(
        &self,
        access: &Access,
        wanted: &Wanted,
        horizon: Option<&Name>,
    ) -> Option<(NodeId, Reading, Ledger)> {
        let replica = *self.candidates(access).first().filter(|_| access.recalls)?;
        let since = match replica == self.id() {
            true => Since { replica, time: self.revoked.get(), horizon: None },
            false => Since { replica, time: Duration::ZERO, horizon: horizon.cloned() },
        };
        let recalled = self.client.borrow_mut().recall(
            (&access.author.entity, access.consistency),
            &since,
            wanted,
        )?;
        self.world.reach("access answered from a recollection");
        let ledger = check::recollection::check(&self.world, wanted, &recalled)?;
        Some((replica, recalled.reading, ledger))
    }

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
        let Ok(changes) = operation.plan(&reading.answers, &context) else { return Some(false) };
        if changes.is_empty() {
            return Some(true);
        }
        let mut draft = reading.draft(changes);
        if world.has_bug(Bug::DropDependencies) {
            draft.depends = Vector::default();
        }
        let checked = (access.consistency != Consistency::Eventual).then_some(&before);
        let mut write =
            Write::planned(operation, &access.author, &reading.answers, checked, &ledger);
        let is_local = replica == self.id();
        write.causes.extend(before.written.iter().filter(|_| !is_local));
        if let Consistency::Session(Guarantees { writes_follow_reads, monotonic_writes, .. }) =
            access.consistency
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
            let mut replicas = self.candidates(access);
            replicas.sort_by_key(|&other| other != replica);
            for replica in replicas {
                if self.hand_over(entity, replica, &update.vector()).await {
                    break;
                }
            }
        }
        Some(true)
    }

    /// Exchanges news with the coordinator, for the entity that all nodes share.
    async fn coordinate(self: &Rc<Self>, access: &Access) -> Option<()> {
        let (entity, coordinator) = (&access.author.entity, self.world.machines.last()?.id);
        if entity.as_str() != SHARED || coordinator == self.id() {
            return Some(());
        }
        let (share, told) = self.client.borrow().tell(entity);
        let (shared, _) = self.call(coordinator, share).await.ok()?;
        self.world.reach("view shared with a coordinator");
        self.change_client(|client| client.hear(entity, told, shared)).ok()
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
        let members = self.machine().known_replicas.get();
        if self.change_client(|client| client.acknowledge(replica, (asked, holding), members))
            == Ok(true)
        {
            self.chunks.note_garbage();
        }
    }
}
