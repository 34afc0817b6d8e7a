//! Updates that were minted here for a replica elsewhere.
//!
//! An update stays until two replicas hold it (or the only one does), and can be handed to any
//! replica any number of times. So a retry applies once, and a client outlives the one replica
//! that had its last writes.
//!
//! A write for the node's own replica can be *posted* here too, to be applied later along with
//! others. It stays until that replica has it, whoever else does.
//!
//! The chunks of a small body are *enclosed* in its update's row. They are then as durable as the
//! update, without a sync of their own.

mod rescue;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Weak},
};

use bytes::Bytes;
use pawl_storage::{
    Result,
    body::Chunks,
    codec,
    model::{
        Author, Dot, Draft, EntityName, Extent, NodeId, SectionId, Timestamp, Update, Vector,
        Writer,
    },
    table::{ClientTable, Table, Tables},
};

use super::{
    horizon::Horizon,
    message::{Budget, Deliver, Holding},
    roster::Roster,
    seed::Seed,
};

/// A post is stored with its node.
const UPDATES: Table<Dot, (Update, Option<NodeId>, Enclosed)> =
    Table::of_client(ClientTable::Outbox);

/// The most bytes of updates, which are kept in memory. Their bodies have a limit of their own.
const MAX_UPDATE_BYTES: usize = 32 << 20;

/// The chunks of an update that may not be synced yet.
pub type Enclosed = Vec<Bytes>;

/// Held by whoever is waiting for an update, and will see to its delivery.
pub type Attendance = Arc<()>;

/// One node's outbox for one volume.
pub struct Outbox {
    me: NodeId,
    roster: Roster,
    queues: BTreeMap<EntityName, VecDeque<Pending>>,
    /// Posts have writers of their own, so they never wait for what went to other replicas.
    writers: BTreeMap<(EntityName, SectionId, bool), Writer>,
    /// How much of the outbox each replica is known to hold.
    held: BTreeMap<NodeId, Vector>,
    size: Size,
    body_limit: u64,
}

/// Where an update is going.
#[derive(Clone)]
pub enum Destination {
    /// To this node's own replica.
    Own(NodeId),
    /// To any replica. This horizon keeps what it refers to.
    Any(Horizon),
}

struct Pending {
    update: Update,
    /// `None` if the update is from an earlier start, whose horizons are not known.
    destination: Option<Destination>,
    attendance: Weak<()>,
}

#[derive(Default)]
struct Size {
    updates: usize,
    bodies: u64,
}

impl Size {
    fn of(update: &Update) -> Self {
        Self { updates: codec::size(update), bodies: update.weight() }
    }
}

impl Outbox {
    /// Reads what earlier starts have left. It is full once its bodies reach `body_limit` bytes.
    pub fn load(me: NodeId, tables: &Tables, chunks: &Chunks, body_limit: u64) -> Result<Self> {
        let (roster, queues, writers, held, size) = Default::default();
        let mut outbox = Self { me, roster, queues, writers, held, size, body_limit };
        let (mut updates, mut restored) = (Vec::new(), chunks.lease());
        for row in tables.all(&UPDATES) {
            let (update, own, enclosed) = row?.1;
            restored.restore(enclosed)?;
            updates.push((update, own));
        }
        restored.sync()?;
        updates.sort_by_key(|(update, _)| update.origin.rank());
        for (update, own) in updates {
            let destination = own.map(Destination::Own);
            outbox.push(Pending { update, destination, attendance: Weak::new() });
        }
        Ok(outbox)
    }

    /// Says which replica holds what.
    pub fn set_roster(&mut self, roster: Roster) {
        // What is known of one that has given something up is out of date.
        self.held.retain(|&replica, _| roster.of(replica) == self.roster.of(replica));
        let local = |roster: &Roster| roster.of(self.me).clone();
        // A replica that has dropped a section may take it up again, without the last posts in it.
        if local(&roster) != local(&self.roster) && self.posts().is_empty() {
            self.writers.retain(|(.., is_post), _| !is_post);
        }
        self.roster = roster;
    }

    /// Which replica holds what.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Whether this node has a replica.
    pub fn has_local_replica(&self) -> bool {
        self.roster.0.contains_key(&self.me)
    }

    /// Ends the writers of `entity` and says so, unless it has updates here.
    pub fn retire(&mut self, entity: &EntityName) -> bool {
        let is_done = !self.queues.contains_key(entity);
        self.writers.retain(|(other, ..), _| other != entity || !is_done);
        is_done
    }

    /// The number of updates.
    pub fn len(&self) -> usize {
        self.queues.values().map(VecDeque::len).sum()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// Whether new writes must wait.
    pub fn is_full(&self) -> bool {
        self.size.updates >= MAX_UPDATE_BYTES || self.size.bodies >= self.body_limit
    }

    fn is_half_full(&self) -> bool {
        self.size.updates >= MAX_UPDATE_BYTES / 2 || self.size.bodies >= self.body_limit / 2
    }

    /// Whether it holds updates that rely on an earlier start's horizons.
    pub fn has_inherited(&self) -> bool {
        self.queues.values().flatten().any(|pending| pending.destination.is_none())
    }

    /// How many updates `entity` has here for the sections of the local replica, if they are all posts of this start. One of an
    /// earlier start may wait for ever, if the replica was restored since.
    pub fn posts_of(&self, entity: &EntityName) -> Option<usize> {
        let mut local = self.for_replica(entity, self.me);
        // Nothing is posted behind an update for another replica, so the last one tells.
        let Some(last) = local.next_back() else { return Some(0) };
        let is_new = self.writers.contains_key(&(entity.clone(), last.update.section, true));
        (is_new && matches!(last.destination, Some(Destination::Own(_)))).then(|| 1 + local.count())
    }

    /// Those of the updates of `entity` that `replica` would take, in order.
    fn for_replica(
        &self,
        entity: &EntityName,
        replica: NodeId,
    ) -> impl DoubleEndedIterator<Item = &Pending> {
        self.queues
            .get(entity)
            .into_iter()
            .flatten()
            .filter(move |it| self.roster.takes(replica, self.me, it.update.section))
    }

    /// Every post here.
    pub fn posts(&self) -> Vector {
        let is_post = |pending: &&Pending| matches!(pending.destination, Some(Destination::Own(_)));
        self.queues.values().flatten().filter(is_post).map(|pending| pending.update.vector()).sum()
    }

    /// The entities that have updates here.
    pub fn entities(&self) -> Vec<EntityName> {
        self.queues.keys().cloned().collect()
    }

    /// A vector of every update here.
    pub fn vector(&self) -> Vector {
        vector_of(self.queues.values().flatten())
    }

    /// The bodies that its updates refer to.
    pub fn bodies(&self) -> Vec<Extent> {
        self.updates().flat_map(Update::roots).collect()
    }

    /// Mints `draft` after everything its entity has here, and queues it.
    pub fn mint(
        &mut self,
        author: Author,
        (mut draft, enclosed, destination): (Draft, Enclosed, Destination),
        time: Timestamp,
        seed: &mut Seed,
        tables: &mut Tables,
    ) -> (Update, Attendance) {
        // They may be other writers': an earlier start's, a damaged replica's, or another section's.
        if let Some(queue) = self.queues.get(&author.entity)
            && let Some(last) = queue.back()
        {
            let is_mixed = last.update.section != draft.section || last.destination.is_none();
            draft.depends.join(&if is_mixed {
                vector_of(queue.iter())
            } else {
                last.update.vector()
            });
            draft.lamport = draft.lamport.max(last.update.origin.lamport);
        }
        let own = if let Destination::Own(own) = destination { Some(own) } else { None };
        let writer = self.writers.entry((author.entity.clone(), draft.section, own.is_some()));
        let update = writer.or_insert_with(|| Writer::new(seed.writer(), author)).mint(draft, time);
        let (row, attendance) = ((update, own, enclosed), Arc::new(()));
        tables.put(&UPDATES, &row.0.dot(), &row);
        let (update, ..) = row;
        let (destination, weak) = (Some(destination), Arc::downgrade(&attendance));
        self.push(Pending { update: update.clone(), destination, attendance: weak });
        (update, attendance)
    }

    fn push(&mut self, pending: Pending) {
        let Size { updates, bodies } = Size::of(&pending.update);
        self.size.updates += updates;
        self.size.bodies = self.size.bodies.saturating_add(bodies);
        let entity = pending.update.origin.author.entity.clone();
        self.queues.entry(entity).or_default().push_back(pending);
    }

    /// Every update here.
    pub fn updates(&self) -> impl Iterator<Item = &Update> {
        self.queues.values().flatten().map(|pending| &pending.update)
    }

    /// How much of the outbox `replica` is known to hold.
    pub fn held_by(&self, replica: NodeId) -> Option<&Vector> {
        self.held.get(&replica)
    }

    /// Whether `replica` is known to hold all of `vector`.
    pub fn is_held_by(&self, replica: NodeId, vector: &Vector) -> bool {
        vector.is_empty() || self.held.get(&replica).is_some_and(|held| held.contains(vector))
    }

    /// Whether `replica` lacks an update of `entity` whose writer has given up waiting for it.
    pub fn is_held_up(&self, entity: &EntityName, replica: NodeId) -> bool {
        let mut lacked = self
            .for_replica(entity, replica)
            .rev()
            .take_while(|it| !self.is_held_by(replica, &it.update.vector()));
        lacked.any(|pending| pending.attendance.strong_count() == 0)
    }

    /// The updates that `entity` has here, in order.
    pub fn updates_of(&self, entity: &EntityName) -> impl DoubleEndedIterator<Item = &Update> {
        self.queues.get(entity).into_iter().flatten().map(|pending| &pending.update)
    }

    /// The updates of `entity` that `replica` would take, if there are any.
    pub fn due(&self, entity: &EntityName, replica: NodeId) -> Option<Vector> {
        Some(vector_of(self.for_replica(entity, replica))).filter(|due| !due.is_empty())
    }

    /// What stands for all that `entity` has here in `section`. That is its last update, unless some may be of a damaged replica.
    pub fn last_of(&self, entity: &EntityName, section: SectionId) -> Option<Vector> {
        let queue = self.queues.get(entity)?;
        let last = queue.iter().rfind(|it| it.update.section == section)?;
        Some(match queue.front()?.destination {
            Some(_) => last.update.vector(),
            None => vector_of(queue.iter()).within(section),
        })
    }

    /// Each entity that has updates here, with each section that they are in.
    pub fn lanes(&self) -> BTreeSet<(EntityName, SectionId)> {
        self.queues
            .keys()
            .flat_map(|entity| {
                self.sections_of(entity).into_iter().map(|section| (entity.clone(), section))
            })
            .collect()
    }

    /// The sections in which `entity` has updates here.
    pub fn sections_of(&self, entity: &EntityName) -> BTreeSet<SectionId> {
        self.updates_of(entity).map(|update| update.section).collect()
    }

    /// Whether some update of `entity` in `vector` is still here, and `replica` is not known to hold it.
    pub fn is_lacked(&self, entity: &EntityName, replica: NodeId, vector: &Vector) -> bool {
        let lacked = vector.beyond(self.held.get(&replica).unwrap_or(&Vector::default()));
        let is_last = |update: &Update| {
            lacked.get(update.section, update.dot().writer) == update.dot().counter
        };
        !lacked.is_empty() && self.updates_of(entity).rev().any(is_last)
    }

    /// The next updates of `entity` that `replica` would take, and is not known to hold.
    pub fn parcel(&self, entity: &EntityName, replica: NodeId) -> Option<Deliver> {
        let (held, mut budget) = (self.held.get(&replica), Budget::default());
        let updates = self.for_replica(entity, replica).map(|pending| &pending.update);
        let rest = updates
            .filter(|update| !held.is_some_and(|held| held.has(update.section, update.dot())));
        let updates = Vec::from_iter(rest.take_while(|update| budget.admit(update)).cloned());
        (!updates.is_empty()).then(|| Deliver { updates, of: self.vector() })
    }

    /// The updates of `entity` in `section`, up to the last that nobody is seeing to, if they should be delivered to `replica` now: because
    /// none of the `reachable` replicas that would take them holds them, posts are waiting, or room is running out.
    pub fn errand(
        &self,
        (entity, section): (&EntityName, SectionId),
        replica: NodeId,
        reachable: &[NodeId],
    ) -> Option<Vector> {
        let mut queue = self
            .for_replica(entity, replica)
            .filter(|next| next.update.section == section)
            .peekable();
        let is_post = matches!(queue.peek()?.destination, Some(Destination::Own(_)));
        // Those of a damaged replica do not depend on the ones before them here, so the last does not stand for all.
        let due = vector_of(queue.rev().skip_while(|next| next.attendance.strong_count() > 0));
        let has_it =
            |&other: &NodeId| self.roster.of(other).keeps(section) && self.is_held_by(other, &due);
        (!due.is_empty() && (!reachable.iter().any(has_it) || is_post || self.is_half_full()))
            .then_some(due)
    }

    /// Takes `replica`'s reply about `asked`, and drops what enough replicas now hold.
    /// Returns whether any body was let go.
    pub fn acknowledge(
        &mut self,
        replica: NodeId,
        (asked, holding): (&Vector, &Holding),
        tables: &mut Tables,
    ) -> bool {
        // A replica knows itself best: it may have been emptied since it last answered. A reply
        // that was overtaken looks the same, and costs no more than a repeated delivery.
        self.held.entry(replica).and_modify(|held| *held = held.beyond(asked));
        for (&member, part) in &holding.parts {
            self.held.entry(member).or_default().join(part);
        }
        let is_safe = |Pending { update, destination, .. }: &Pending| {
            let holds = |replica: &NodeId| {
                self.held.get(replica).is_some_and(|held| held.has(update.section, update.dot()))
            };
            let keepers = || self.roster.keepers(update.section);
            match destination {
                Some(Destination::Own(own))
                    if self.roster.of(*own).interest.has(update.section) =>
                {
                    holds(own)
                }
                _ => keepers().filter(holds).count() >= keepers().count().clamp(1, 2),
            }
        };
        let bodies_before = self.size.bodies;
        for queue in self.queues.values_mut() {
            // In each section they go in order, and one that is held up does not keep those of the others.
            let mut waiting = BTreeSet::new();
            queue.retain(|pending| {
                let Pending { update, .. } = pending;
                if waiting.contains(&update.section) || !is_safe(pending) {
                    waiting.insert(update.section);
                    return true;
                }
                let Size { updates, bodies } = Size::of(update);
                self.size.updates -= updates;
                self.size.bodies = self.size.bodies.saturating_sub(bodies);
                tables.delete(&UPDATES, &update.dot());
                false
            });
        }
        self.queues.retain(|_, queue| !queue.is_empty());
        self.size.bodies < bodies_before
    }
}

fn vector_of<'a>(updates: impl Iterator<Item = &'a Pending>) -> Vector {
    updates.map(|Pending { update, .. }| (update.section, update.dot())).collect()
}
