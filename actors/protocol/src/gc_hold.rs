//! GC holds: how a client without a replica holds back collection while it writes.
//!
//! An update in an outbox refers to the tree as its client read it. So the replica that serves
//! that read first registers a GC hold, an empty file in a directory outside the tree, and from
//! then on collects nothing that was not already stable. It is replicated like any file, and gets
//! to each member before that replica's later acknowledgements do.
//!
//! A GC hold's name is never used again once the client has let go of it, so a release cannot
//! overtake a use.
//!
//! When a replica is lost, the others register a *placeholder hold* for each client, in place of the GC holds
//! that only the lost replica had. The client releases it once the writes that were then under way are safe.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use pawl_storage::{
    Result,
    model::{
        Change, Content, Kind, LinkId, Name, NodeId, Object, ObjectId, Place, SectionId, Slot,
    },
    replica::{PLACEHOLDER_SUFFIX, State},
};

use super::seed::Seed;

/// A client that has not written for this long lets go of its GC hold.
const IDLE: Duration = Duration::from_secs(2);
/// A client that never stops writing takes a new GC hold this often.
const LIFETIME: Duration = Duration::from_secs(30);

/// A use of a GC hold, by a write that is being planned or is in the outbox.
pub type GcHold = Arc<Name>;

/// One client's GC holds in one volume.
pub struct GcHolds {
    node: NodeId,
    current: Option<Current>,
    issued: Vec<Weak<Name>>,
    /// For each placeholder hold, the GC holds that were in use when the client first heard of it.
    placeholder_holds: BTreeMap<Name, Vec<Weak<Name>>>,
    has_taken: bool,
}

struct Current {
    gc_hold: GcHold,
    taken: Duration,
    used: Duration,
}

impl Current {
    fn has_expired(&self, now: Duration) -> bool {
        now >= (self.used + IDLE).min(self.taken + LIFETIME)
    }
}

impl GcHolds {
    /// Starts with none.
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            current: None,
            issued: Vec::new(),
            placeholder_holds: BTreeMap::new(),
            has_taken: false,
        }
    }

    /// The GC hold for a write that begins now.
    pub fn take(&mut self, seed: &mut Seed, now: Duration) -> GcHold {
        self.expire(now);
        let current = self.current.get_or_insert_with(|| {
            let gc_hold = Arc::new(fresh_name(self.node, seed, ""));
            self.issued.push(Arc::downgrade(&gc_hold));
            Current { gc_hold, taken: now, used: now }
        });
        current.used = now;
        self.has_taken = true;
        current.gc_hold.clone()
    }

    /// The GC hold that a write would get now, or `None` if it would get a new hold.
    pub fn current(&self, now: Duration) -> Option<Name> {
        self.current.as_ref().filter(|it| !it.has_expired(now)).map(|it| Name::clone(&it.gc_hold))
    }

    /// Whether a write since the node started still uses `name`, or may yet.
    pub fn is_in_use(&mut self, name: &Name, now: Duration) -> bool {
        self.expire(now);
        if !name.as_bytes().ends_with(PLACEHOLDER_SUFFIX.as_bytes()) {
            return self.issued.iter().filter_map(Weak::upgrade).any(|gc_hold| *gc_hold == *name);
        }
        let stood_for =
            self.placeholder_holds.entry(name.clone()).or_insert_with(|| self.issued.clone());
        let is_in_use = stood_for.iter().any(|gc_hold| gc_hold.strong_count() > 0);
        if !is_in_use {
            self.placeholder_holds.remove(name);
        }
        is_in_use
    }

    /// Whether any write has taken a GC hold since the node started.
    pub fn has_taken(&self) -> bool {
        self.has_taken
    }

    /// Lets go of the current GC hold without waiting for it to be idle.
    pub fn end_current(&mut self) {
        self.current = None;
    }

    fn expire(&mut self, now: Duration) {
        self.current.take_if(|current| current.has_expired(now));
        self.issued.retain(|gc_hold| gc_hold.strong_count() > 0);
    }
}

fn fresh_name(node: NodeId, seed: &mut Seed, suffix: &str) -> Name {
    #[expect(clippy::expect_used, reason = "hex digits, a dot and our suffix make a valid name")]
    Name::new(format!("{node}.{:016x}{suffix}", seed.number() as u64)).expect("a valid name")
}

/// Whether `gc_hold` is one of `node`'s.
pub fn belongs_to(gc_hold: &Name, node: NodeId) -> bool {
    gc_hold.as_bytes().starts_with(node.to_string().as_bytes())
}

/// Whether `name` is registered for `section` in `state`.
pub fn is_registered(state: &State, section: SectionId, name: &Name) -> Result<bool> {
    Ok(!state.entry(&[section.gc_holds()], name)?.occupants.is_empty())
}

/// The GC holds that `node` has registered in `state`.
pub fn registered_by(state: &State, node: NodeId) -> Result<BTreeSet<Name>> {
    let mut names = BTreeSet::new();
    for entry in state.entries(&directories(state)) {
        let entry = entry?;
        if !entry.occupants.is_empty() && belongs_to(&entry.name, node) {
            names.insert(entry.name);
        }
    }
    Ok(names)
}

pub(super) fn register(
    state: &State,
    section: SectionId,
    name: Name,
    seed: u128,
) -> Result<BTreeMap<ObjectId, Change>> {
    if is_registered(state, section, &name)? {
        return Ok(BTreeMap::new());
    }
    Ok([registration(section, name, seed)].into())
}

/// The changes that register a placeholder hold for each of `users`.
pub(super) fn placeholder_holds(
    section: SectionId,
    users: &BTreeSet<NodeId>,
    seed: &mut Seed,
) -> BTreeMap<ObjectId, Change> {
    let each =
        |&user| registration(section, fresh_name(user, seed, PLACEHOLDER_SUFFIX), seed.number());
    users.iter().map(each).collect()
}

fn registration(section: SectionId, name: Name, seed: u128) -> (ObjectId, Change) {
    let new = Object::default();
    let place = Place::linked(Slot { directory: section.gc_holds(), name });
    let change = Change {
        places: [(LinkId::FIRST, new.places.set(&LinkId::FIRST, place))].into(),
        content: new.content.set(Content::default()),
        ..Change::default()
    };
    (ObjectId::fresh(section, Kind::File, seed, 0), change)
}

pub(super) fn release(state: &State, name: &Name) -> Result<BTreeMap<ObjectId, Change>> {
    let occupants = state.entry(&directories(state), name)?.occupants;
    Ok(occupants.iter().map(|occupant| (occupant.id, occupant.object.purge())).collect())
}

/// Releases the GC holds that `nodes` have in `sections`, since they will never do that themselves.
pub(super) fn release_all(
    state: &State,
    nodes: &BTreeSet<NodeId>,
    sections: &BTreeSet<SectionId>,
) -> Result<BTreeMap<ObjectId, Change>> {
    let mut changes = BTreeMap::new();
    if nodes.is_empty() {
        return Ok(changes);
    }
    for section in sections {
        for entry in state.entries(&[section.gc_holds()]) {
            let entry = entry?;
            if nodes.iter().any(|&node| belongs_to(&entry.name, node)) {
                changes.extend(entry.occupants.iter().map(|hold| (hold.id, hold.object.purge())));
            }
        }
    }
    Ok(changes)
}

fn directories(state: &State) -> Vec<ObjectId> {
    state.knowledge.sections().into_iter().map(SectionId::gc_holds).collect()
}
