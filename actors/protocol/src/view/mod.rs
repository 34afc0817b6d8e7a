//! What one entity has seen of one volume (thesis ch. 4), and forgetting it safely (§6.2).
//!
//! A view has three parts, from the most precise to the least:
//!
//! - an *entry* for each name and object whose version was not stable when it was seen;
//! - the *overflow*, for the entries there was no room for;
//! - the *floor*, for everything that was stable. A replica must hold it to serve at all.
//!
//! An entry is deleted only by folding it into the floor. So a wrong matrix, or a replica that
//! was emptied or restored, can make an access fail but cannot make it go backwards.

mod ceiling;
mod check;
mod export;
mod overflow;
mod record;
mod release;
mod stored;

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    model::{Draft, Name, NodeId, ObjectId, SectionId, Slot, Update, Vector, Winners},
    replica::{Knowledge, Route},
};
use serde::{Deserialize, Serialize};

use self::overflow::Overflow;
pub use self::{
    check::{Question, Verdict},
    export::Exported,
};
use super::{reading::Witness, session::Session};

pub(super) use self::stored::load;

/// What an entry is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Subject {
    /// Who is at a name, if anyone.
    Name(Slot),
    /// An object's content and attributes.
    Object(ObjectId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct ViewEntry {
    /// What a replica must hold to answer about the subject.
    version: Vector,
    /// For a name: the objects that were there.
    occupants: Vec<ObjectId>,
    /// For a name: the versions seen in and below those objects. A replica that says they are
    /// gone must hold these, or it may be hiding an edit behind a concurrent deletion.
    beneath: Vector,
    /// For a directory: the attributes that were seen.
    attributes: Winners,
    /// A replica that is known to be new enough.
    replica: NodeId,
    /// Orders entries by when they last changed.
    age: u64,
}

/// One entity's view of one volume.
#[derive(Default)]
pub struct View {
    floor: Vector,
    /// All its writes, and those of its reads that asked for session guarantees.
    session: Session,
    entries: BTreeMap<Subject, ViewEntry>,
    overflow: Option<Overflow>,
    /// A synced upper bound on the unsynced entries. After a crash it replaces them.
    ceiling: Vector,
    /// The join of all entries and the overflow.
    seen: Vector,
    next_age: u64,
    /// When the overflow last changed.
    overflow_age: u64,
    /// The sections in which the floor or the session has dots that the stable heads may later replace.
    loose: BTreeSet<SectionId>,
    /// Counts the times that something left the entries or the overflow for the floor.
    collections: u64,
    unsaved: Unsaved,
}

#[derive(Default)]
struct Unsaved {
    session: bool,
    floor: bool,
    overflow: bool,
    ceiling: bool,
    entries: BTreeSet<Subject>,
}

impl View {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether nothing is left but the floor.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.overflow.is_none()
    }

    /// What every replica must hold to serve this entity.
    pub fn floor(&self) -> &Vector {
        &self.floor
    }

    /// All that the entity has written.
    pub fn written(&self) -> &Vector {
        &self.session.written
    }

    /// Whether some entries have been folded together for lack of room.
    pub fn has_overflowed(&self) -> bool {
        self.overflow.is_some()
    }

    /// The replicas that its entries were seen at.
    pub fn replicas(&self) -> BTreeSet<NodeId> {
        self.entries.values().map(|entry| entry.replica).collect()
    }

    /// Makes `draft` depend on the entity's earlier writes. The writer's chain alone does not order it after
    /// writes from another start, or writes on the local replica.
    pub fn order(&self, draft: &mut Draft) {
        draft.depends.join(&self.session.written);
        draft.lamport = draft.lamport.max(self.session.lamport);
    }

    /// Makes `draft` depend on the entity's earlier writes that `knowledge` holds, and follow its writes in
    /// sections that the replica lacks.
    pub fn order_locally(&self, draft: &mut Draft, knowledge: &Knowledge) {
        draft.depends.join(&knowledge.part_in(knowledge.recent(), &self.session.written));
        let written = self.session.written.iter();
        let elsewhere = written.filter(|&(section, _)| !knowledge.ready.has(section)).collect();
        draft.follows.join(
            &knowledge.heads().outside(draft.section).joined(knowledge.causes()).joined(&elsewhere),
        );
        draft.lamport = draft.lamport.max(knowledge.lamport()).max(self.session.lamport);
    }

    /// What a replica should be asked about, for [`collect`](Self::collect).
    pub fn uncollected(&self) -> Vector {
        match (self.loose.is_empty(), self.is_empty()) {
            (false, _) => self.all(),
            (true, false) => self.seen(),
            (true, true) => Vector::default(),
        }
    }

    /// Deletes the entries that `witness` shows to be stable, and returns how many.
    pub fn collect(&mut self, witness: &Witness) -> usize {
        let settled = &witness.settled;
        if !self.loose.is_empty() {
            let asked = self.uncollected();
            self.loose.retain(|&section| !settled.contains(&asked.within(section)));
            self.raise_floor(witness);
            self.unsaved.session |= self.session.settle(witness);
        }
        if self.seen.meet(settled).is_empty() {
            return 0;
        }
        self.raise_floor(witness);
        self.collections += 1;
        self.seen = self.seen.beyond(settled);
        if self.overflow.take_if(|overflow| settled.contains(&overflow.version)).is_some() {
            self.unsaved.overflow = true;
        }
        // An entry that is only partly stable keeps its stored form, which asks for no less.
        let stable = self.entries.extract_if(.., |_, entry| {
            entry.version = entry.version.beyond(settled);
            entry.beneath = entry.beneath.beyond(settled);
            entry.version.is_empty() && entry.beneath.is_empty()
        });
        let collected = stable.map(|(subject, _)| self.unsaved.entries.insert(subject)).count();
        if let Some(overflow) = &mut self.overflow {
            overflow.version = overflow.version.beyond(settled);
        }
        collected
    }

    /// Adds to the floor the causes of those of the entity's `queued` updates that it has. A replica can show such an update
    /// from the outbox without its causes, so its dot cannot stand for them.
    pub(crate) fn require_causes(&mut self, queued: Vec<&Update>) {
        for update in queued.into_iter().rev() {
            if self.floor.has(update.section, update.dot()) {
                self.unsaved.floor |= self.floor.join(&update.depends);
            }
            if self.session.read.has(update.section, update.dot()) {
                self.unsaved.session |= self.session.read.join(&update.depends);
            }
        }
    }

    /// The stable heads stand for all that is settled, so the floor does not grow with time.
    fn raise_floor(&mut self, witness: &Witness) {
        let floor = self.floor.beyond(&witness.settled).joined(&witness.heads);
        self.unsaved.floor |= floor != self.floor;
        self.floor = floor;
    }

    /// Folds the oldest entries into the overflow, if there are more than `limit`.
    fn enforce_limit(&mut self, limit: usize) {
        if self.entries.len() <= limit {
            return;
        }
        // Making room for many at once keeps the cost for each entry constant.
        let excess = self.entries.len() - limit + limit / 8;
        let mut ages = Vec::from_iter(self.entries.values().map(|entry| entry.age));
        let newest = *ages.select_nth_unstable(excess - 1).1;
        let overflow = self.overflow.get_or_insert_default();
        for (subject, entry) in self.entries.extract_if(.., |_, entry| entry.age <= newest) {
            overflow.add(&subject, &entry);
            self.unsaved.entries.insert(subject);
        }
        self.unsaved.overflow = true;
    }

    /// No less than the Lamport number of any of its writes.
    pub fn lamport(&self) -> u64 {
        self.session.lamport
    }

    /// Forgets everything, and returns how many entries were deleted.
    pub fn forget_all(&mut self) -> usize {
        let old = std::mem::take(self);
        let entries = old.unsaved.entries.into_iter().chain(old.entries.keys().cloned()).collect();
        self.unsaved =
            Unsaved { session: true, floor: true, overflow: true, ceiling: true, entries };
        old.entries.len()
    }

    /// Forgets what was seen at and below `path`, and returns how many entries were deleted. No replica
    /// is needed: the entries of the names along the path say where it leads.
    pub fn forget(&mut self, Route { base, path }: &Route) -> usize {
        let mut subjects = vec![Subject::Object(*base)];
        for name in path.names() {
            let directories = subjects.iter().flat_map(|subject| self.leads_to(subject));
            subjects = directories.map(|directory| Subject::name(directory, name)).collect();
        }
        let mut forgotten = 0;
        while let Some(subject) = subjects.pop() {
            subjects.extend(match &subject {
                Subject::Name(_) => {
                    Vec::from_iter(self.leads_to(&subject).into_iter().map(Subject::Object))
                }
                Subject::Object(id) => self.names_in(*id).map(|(name, _)| name.clone()).collect(),
            });
            forgotten += usize::from(self.entries.remove(&subject).is_some());
            self.unsaved.entries.insert(subject);
        }
        self.recount();
        self.drop_ceiling();
        forgotten
    }

    fn leads_to(&self, subject: &Subject) -> Vec<ObjectId> {
        match subject {
            Subject::Object(id) => vec![*id],
            name => self.entries.get(name).map(|entry| entry.occupants.clone()).unwrap_or_default(),
        }
    }

    /// The entries of the names in `directory`, in order.
    fn names_in(&self, directory: ObjectId) -> impl Iterator<Item = (&Subject, &ViewEntry)> {
        self.names_from(directory, &Name::least())
    }

    fn names_from(
        &self,
        directory: ObjectId,
        first: &Name,
    ) -> impl Iterator<Item = (&Subject, &ViewEntry)> + use<'_> {
        let entries = self.entries.range(Subject::name(directory, first)..);
        entries.take_while(move |(s, _)| matches!(s, Subject::Name(s) if s.directory == directory))
    }

    fn recount(&mut self) {
        self.seen = self.recorded();
    }

    fn recorded(&self) -> Vector {
        let entries = self.entries.values().flat_map(|entry| [&entry.version, &entry.beneath]);
        let overflow = self.overflow.iter().map(|overflow| &overflow.version);
        entries.chain(overflow).sum()
    }
}

impl Subject {
    fn name(directory: ObjectId, name: &Name) -> Self {
        Self::Name(Slot { directory, name: name.clone() })
    }

    /// The object that the overflow knows the subject by.
    fn owner(&self) -> ObjectId {
        match self {
            Self::Name(slot) => slot.directory,
            Self::Object(id) => *id,
        }
    }
}
