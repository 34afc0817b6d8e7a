//! Updates that were minted here for a replica elsewhere.
//!
//! An update stays until two replicas hold it (or the only one does), and can be handed to any
//! replica any number of times. So a retry applies once, and a client outlives the one replica
//! that had its last writes.
//!
//! The outbox also holds *write-behind entries*: writes for the node's own replica, which are applied later
//! in a batch. Such an entry stays until that replica has it, whoever else does.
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
use serde::{Deserialize, Serialize};

use super::{gc_hold::GcHold, limits::Budget, membership::Membership, seed::Seed};

/// A write-behind entry is stored with the id of its node.
const UPDATES: Table<Dot, (Update, Option<NodeId>, Enclosed)> =
    Table::of_client(ClientTable::Outbox);

/// The most bytes of updates, which are kept in memory. Their bodies have a limit of their own.
const MAX_UPDATE_BYTES: usize = 32 << 20;

/// The chunks of an update that may not be synced yet.
pub type Enclosed = Vec<Bytes>;

/// Held by a caller that waits for an update and will deliver it. Without a guard, redelivery takes over.
pub type DeliveryGuard = Arc<()>;

/// Hands updates from an outbox to a replica, which fetches their bodies before it replies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deliver {
    /// The updates, in a causal order.
    pub updates: Vec<Update>,
    /// What the reply should report on.
    pub of: Vector,
}

/// How much of a vector each member holds durably, with its bodies if it keeps any.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Holding {
    /// Exact for the replica that replies, and by its matrix for the others.
    pub parts: BTreeMap<NodeId, Vector>,
    /// A number that grows while the replica is sending bodies to keepers that lack the vector.
    pub progress: u64,
    /// A number that grows while the replica is fetching bodies itself.
    pub intake: u64,
}

/// One node's outbox for one volume.
pub struct Outbox {
    me: NodeId,
    membership: Membership,
    queues: BTreeMap<EntityName, VecDeque<Pending>>,
    /// Write-behind entries have writers of their own (the flag), so they never wait for other replicas.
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
    /// To any replica. The GC hold keeps what the update refers to from being collected.
    Any(GcHold),
}

struct Pending {
    update: Update,
    /// `None` if the update is from an earlier start, whose GC holds are not known.
    destination: Option<Destination>,
    delivery_guard: Weak<()>,
}

impl Pending {
    fn is_write_behind(&self) -> bool {
        matches!(self.destination, Some(Destination::Own(_)))
    }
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
    /// Loads the outbox from `tables`. It counts as full once its bodies reach `body_limit` bytes.
    pub fn load(me: NodeId, tables: &Tables, chunks: &Chunks, body_limit: u64) -> Result<Self> {
        let mut outbox = Self {
            me,
            membership: Membership::default(),
            queues: BTreeMap::new(),
            writers: BTreeMap::new(),
            held: BTreeMap::new(),
            size: Size::default(),
            body_limit,
        };
        let mut updates = Vec::new();
        let mut restored = chunks.lease();
        for row in tables.all(&UPDATES) {
            let (update, own, enclosed) = row?.1;
            restored.restore(enclosed)?;
            updates.push((update, own));
        }
        restored.sync()?;
        updates.sort_by_key(|(update, _)| update.origin.rank());
        for (update, own) in updates {
            let destination = own.map(Destination::Own);
            outbox.push(Pending { update, destination, delivery_guard: Weak::new() });
        }
        Ok(outbox)
    }

    /// Sets which replica holds what.
    pub fn set_membership(&mut self, membership: Membership) {
        // What is known of a replica whose scope has changed is out of date.
        self.held.retain(|&replica, _| membership.of(replica) == self.membership.of(replica));
        let local = |membership: &Membership| membership.of(self.me).clone();
        // A replica that has dropped a section may take it up again, without its last write-behind entries.
        if local(&membership) != local(&self.membership) && self.write_behind().is_empty() {
            self.writers.retain(|(.., is_write_behind), _| !is_write_behind);
        }
        self.membership = membership;
    }

    /// Which replica holds what.
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// Whether this node has a replica.
    pub fn has_local_replica(&self) -> bool {
        self.membership.0.contains_key(&self.me)
    }

    /// Ends the writers of `entity` and returns `true`, unless the entity has updates here.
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

    /// Whether it holds updates that rely on an earlier start's GC holds.
    pub fn has_updates_of_earlier_start(&self) -> bool {
        self.queues.values().flatten().any(|pending| pending.destination.is_none())
    }

    /// Counts the updates of `entity` for the local replica. Returns `None` unless all are write-behind entries
    /// made since the node started: an older entry may wait for ever, if the replica was restored since.
    pub fn write_behind_count(&self, entity: &EntityName) -> Option<usize> {
        let mut local = self.for_replica(entity, self.me);
        // No write-behind entry is queued behind an update for another replica, so the last update tells.
        let Some(last) = local.next_back() else { return Some(0) };
        let is_new = self.writers.contains_key(&(entity.clone(), last.update.section, true));
        (is_new && last.is_write_behind()).then(|| 1 + local.count())
    }

    /// The updates of `entity` that `replica` would accept, in order.
    fn for_replica(
        &self,
        entity: &EntityName,
        replica: NodeId,
    ) -> impl DoubleEndedIterator<Item = &Pending> {
        let queue = self.queues.get(entity).into_iter().flatten();
        queue.filter(move |it| self.membership.takes(replica, self.me, it.update.section))
    }

    /// A vector of every write-behind entry.
    pub fn write_behind(&self) -> Vector {
        vector_of(self.queues.values().flatten().filter(|pending| pending.is_write_behind()))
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
    ) -> (Update, DeliveryGuard) {
        // Queued updates may have other writers: an earlier start's, a damaged replica's, or another section's.
        if let Some(queue) = self.queues.get(&author.entity)
            && let Some(last) = queue.back()
        {
            let is_mixed = last.update.section != draft.section || last.destination.is_none();
            let earlier = if is_mixed { vector_of(queue.iter()) } else { last.update.vector() };
            draft.depends.join(&earlier);
            draft.lamport = draft.lamport.max(last.update.origin.lamport);
        }
        let own = if let Destination::Own(own) = destination { Some(own) } else { None };
        let writer = self.writers.entry((author.entity.clone(), draft.section, own.is_some()));
        let update = writer.or_insert_with(|| Writer::new(seed.writer(), author)).mint(draft, time);
        let row = (update, own, enclosed);
        tables.put(&UPDATES, &row.0.dot(), &row);
        let (update, ..) = row;
        let guard = Arc::new(());
        let delivery_guard = Arc::downgrade(&guard);
        self.push(Pending {
            update: update.clone(),
            destination: Some(destination),
            delivery_guard,
        });
        (update, guard)
    }

    fn push(&mut self, pending: Pending) {
        let Size { updates, bodies } = Size::of(&pending.update);
        self.size.updates += updates;
        // A damaged row can claim any weight, so this total saturates in both directions.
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
        let newest_first = self.for_replica(entity, replica).rev();
        let mut lacked =
            newest_first.take_while(|it| !self.is_held_by(replica, &it.update.vector()));
        lacked.any(|pending| pending.delivery_guard.strong_count() == 0)
    }

    /// The updates that `entity` has here, in order.
    pub fn updates_of(&self, entity: &EntityName) -> impl DoubleEndedIterator<Item = &Update> {
        self.queues.get(entity).into_iter().flatten().map(|pending| &pending.update)
    }

    /// The updates of `entity` that `replica` would take, if there are any.
    pub fn due(&self, entity: &EntityName, replica: NodeId) -> Option<Vector> {
        Some(vector_of(self.for_replica(entity, replica))).filter(|due| !due.is_empty())
    }

    /// A vector that covers the updates of `entity` in `section`. That is just the last update, unless some
    /// may come from a damaged replica.
    pub fn last_of(&self, entity: &EntityName, section: SectionId) -> Option<Vector> {
        let queue = self.queues.get(entity)?;
        let last = queue.iter().rfind(|it| it.update.section == section)?;
        Some(match queue.front()?.destination {
            Some(_) => last.update.vector(),
            None => vector_of(queue.iter()).within(section),
        })
    }

    /// Each entity that has updates here, with each section that they are in.
    pub fn queues(&self) -> BTreeSet<(EntityName, SectionId)> {
        self.updates().map(|update| (update.origin.author.entity.clone(), update.section)).collect()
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
    pub fn batch(&self, entity: &EntityName, replica: NodeId) -> Option<Deliver> {
        let held = self.held.get(&replica);
        let mut budget = Budget::default();
        let updates = self.for_replica(entity, replica).map(|pending| &pending.update);
        let rest = updates
            .filter(|update| !held.is_some_and(|held| held.has(update.section, update.dot())));
        let updates = Vec::from_iter(rest.take_while(|update| budget.admit(update)).cloned());
        (!updates.is_empty()).then(|| Deliver { updates, of: self.vector() })
    }

    /// Returns the updates of `entity` in `section` to redeliver to `replica` now, up to the last that has no
    /// delivery guard. They are due if no `reachable` keeper holds them, if they are write-behind entries, or
    /// if the outbox is half full.
    pub fn next_redelivery(
        &self,
        (entity, section): (&EntityName, SectionId),
        replica: NodeId,
        reachable: &[NodeId],
    ) -> Option<Vector> {
        let queue = self.for_replica(entity, replica);
        let mut queue = queue.filter(|next| next.update.section == section).peekable();
        let is_write_behind = queue.peek()?.is_write_behind();
        // Updates from a damaged replica do not depend on those before them, so the last does not cover all.
        let due = vector_of(queue.rev().skip_while(|next| next.delivery_guard.strong_count() > 0));
        let has_it = |&other: &NodeId| {
            self.membership.of(other).keeps(section) && self.is_held_by(other, &due)
        };
        let is_urgent = !reachable.iter().any(has_it) || is_write_behind || self.is_half_full();
        (is_urgent && !due.is_empty()).then_some(due)
    }

    /// Records `replica`'s reply about `asked`, and drops the updates that enough replicas now hold.
    /// Returns whether that released any body.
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
            let keepers = || self.membership.keepers(update.section);
            match destination {
                Some(Destination::Own(own))
                    if self.membership.of(*own).interest.has(update.section) =>
                {
                    holds(own)
                }
                _ => keepers().filter(holds).count() >= keepers().count().clamp(1, 2),
            }
        };
        let bodies_before = self.size.bodies;
        for queue in self.queues.values_mut() {
            // Updates leave in order within each section. A section that is held up does not hold up the others.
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
