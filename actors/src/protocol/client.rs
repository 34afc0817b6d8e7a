//! Everything that one node remembers as a user of one volume: its entities' views, its outbox
//! and its horizons. Every node is a client, whether or not it also has a replica.
//!
//! Nothing may be shown or acknowledged until the writes from [`Client::take_writes`] that follow
//! it are durable.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use pawl_storage::{
    Result,
    backend::{Batch, Snapshot},
    model::{
        Author, Draft, EntityName, Name, NodeId, NodeName, Path, Timestamp, Update, Vector,
        VolumeId,
    },
    replica::{Answer, Ledger},
    table::{Space, Tables},
};
use serde::{Deserialize, Serialize};

use super::{
    horizon::{Horizon, Horizons},
    message::Holding,
    outbox::{Attendance, Destination, Outbox},
    reading::{Reading, Wanted, Witness},
    seed::Seed,
    view::{self, Question, Verdict, View},
};

/// The most entities that can have a view of one volume on one node.
pub const MAX_ENTITIES: usize = 4096;

/// What an access must not go back on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    /// Nothing. What it reads is neither checked nor recorded.
    Eventual,
    /// For each object, the version that the entity has seen.
    #[default]
    View,
}

/// How much a client may keep.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Entries in one view, beyond which the oldest are folded together.
    pub view_entries: usize,
    /// Bytes of bodies in the outbox, beyond which writes wait.
    pub outbox_bytes: u64,
}

/// One node's state as a user of one volume.
pub struct Client {
    node: NodeName,
    limits: Limits,
    views: BTreeMap<EntityName, View>,
    outbox: Outbox,
    horizons: Horizons,
    seed: Seed,
    writes: Tables,
}

impl Client {
    /// Reads what earlier starts have left in `snapshot`.
    pub fn load(
        volume: VolumeId,
        (id, node): (NodeId, NodeName),
        snapshot: Arc<dyn Snapshot>,
        limits: Limits,
        seed: Seed,
    ) -> Result<Self> {
        let tables = Tables::new(volume, Space::Client, snapshot);
        Ok(Self {
            node,
            limits,
            views: view::load(&tables)?,
            outbox: Outbox::load(&tables, limits.outbox_bytes)?,
            horizons: Horizons::new(id),
            seed,
            writes: Tables::empty(volume, Space::Client),
        })
    }

    /// What has changed since the last call.
    pub fn take_writes(&mut self) -> Batch {
        self.writes.take_writes()
    }

    /// The view of each entity that has one.
    pub fn views(&self) -> &BTreeMap<EntityName, View> {
        &self.views
    }

    /// The outbox.
    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    /// Whether `entity` has a view, or could get one.
    pub fn has_room_for(&self, entity: &EntityName) -> bool {
        self.views.len() < MAX_ENTITIES || self.views.contains_key(entity)
    }

    /// What to ask a replica along with an access, unless that is not to be checked.
    pub fn question(&self, entity: &EntityName, consistency: Consistency) -> Option<Question> {
        let question = || self.views.get(entity).map(View::question).unwrap_or_default();
        (consistency == Consistency::View).then(question)
    }

    /// Judges `replica`'s reply to `question`, and records it if it may be shown.
    pub fn admit(
        &mut self,
        entity: &EntityName,
        replica: NodeId,
        (question, wanted): (&Question, &Wanted),
        reading: &mut Reading,
    ) -> Verdict {
        let limit = self.limits.view_entries;
        self.change_view(entity, |view| {
            let verdict = view.judge(question, wanted, reading);
            if verdict == Verdict::Consistent {
                view.complete(question, wanted, reading);
                view.record_read(replica, reading, limit);
            }
            verdict
        })
    }

    /// Records a write that was planned from `answers` at `replica`.
    pub fn record_write(&mut self, replica: NodeId, answers: &[Answer], update: &Update) {
        let limit = self.limits.view_entries;
        let entity = &update.origin.author.entity;
        self.change_view(entity, |view| view.record_write(replica, answers, update, limit));
    }

    /// The horizon for a write that begins now.
    pub fn horizon(&mut self, now: Duration) -> Horizon {
        self.horizons.take(&mut self.seed, now)
    }

    /// Whether the registered horizon `name` protects nothing any more.
    pub fn may_release(&mut self, name: &Name, now: Duration) -> bool {
        !self.horizons.is_in_use(name, now) && !self.outbox.has_inherited()
    }

    /// Prepares a write for the local replica, whose ledger is `ledger`. It follows those of the
    /// entity's earlier writes that are there, and does not wait for the network to bring the rest.
    pub fn order_locally(&self, entity: &EntityName, draft: &mut Draft, ledger: &Ledger) {
        self.views.get(entity).into_iter().for_each(|view| view.order_locally(draft, ledger));
    }

    /// Mints a write into the outbox. It must have been planned under `horizon`.
    pub fn mint(
        &mut self,
        entity: &EntityName,
        mut draft: Draft,
        horizon: Horizon,
        time: Timestamp,
    ) -> (Update, Attendance) {
        self.views.get(entity).into_iter().for_each(|view| view.order(&mut draft));
        self.enqueue(entity, (draft, Destination::Any(horizon)), time)
    }

    /// Mints a write into the outbox for the replica of this node, `me`. It must have been
    /// [ordered](Self::order_locally), and its entity have nothing there but [posts](Outbox::posts_of).
    pub fn post(
        &mut self,
        entity: &EntityName,
        draft: Draft,
        me: NodeId,
        time: Timestamp,
    ) -> Update {
        self.enqueue(entity, (draft, Destination::Own(me)), time).0
    }

    fn enqueue(
        &mut self,
        entity: &EntityName,
        write: (Draft, Destination),
        time: Timestamp,
    ) -> (Update, Attendance) {
        let author = Author { node: self.node.clone(), entity: entity.clone() };
        self.outbox.mint(author, write, time, &mut self.seed, &mut self.writes)
    }

    /// See [`Outbox::acknowledge`].
    pub fn acknowledge(
        &mut self,
        replica: NodeId,
        reply: (&Vector, &Holding),
        members: usize,
    ) -> bool {
        self.outbox.acknowledge(replica, reply, members, &mut self.writes)
    }

    /// What to ask a replica, to learn which entries are stable.
    pub fn uncollected(&self) -> Vector {
        self.views.values().filter(|view| !view.is_empty()).map(|view| view.question().asked).sum()
    }

    /// Deletes the entries that `witness` shows to be stable, and returns how many.
    pub fn collect(&mut self, witness: &Witness) -> usize {
        let collect = |(entity, view): (&EntityName, &mut View)| {
            let collected = view.collect(witness);
            view.save(entity, &mut self.writes);
            collected
        };
        self.views.iter_mut().map(collect).sum()
    }

    /// Forgets what `entity` has seen at and below `path`, and returns how many entries went.
    /// For the root that is its whole view, floor included.
    pub fn forget(&mut self, entity: &EntityName, path: &Path) -> usize {
        if !path.names().is_empty() {
            return self.change_view(entity, |view| view.forget(path));
        }
        let forgotten = self.change_view(entity, View::forget_all);
        self.views.remove(entity);
        forgotten
    }

    fn change_view<T>(&mut self, entity: &EntityName, change: impl FnOnce(&mut View) -> T) -> T {
        let view = self.views.entry(entity.clone()).or_default();
        let result = change(view);
        view.save(entity, &mut self.writes);
        result
    }
}
