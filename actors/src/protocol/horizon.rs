//! Horizons: how a client without a replica holds back collection while it writes.
//!
//! An update in an outbox refers to the tree as its client read it. So the replica that serves
//! that read first registers a horizon, an empty file in a directory outside the tree, and from
//! then on collects nothing that was not already stable. It is replicated like any file, and gets
//! to each member before that replica's later acknowledgements do.
//!
//! A horizon's name is never used again once the client has let go of it, so a release cannot
//! overtake a use.
//!
//! When a replica has been lost, the others register a *stand-in* for each client, in place of the horizons that only
//! the lost one had. The client releases it once the writes that were under way then are safe.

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
    replica::{STAND_IN_SUFFIX, State},
};

use super::seed::Seed;

/// A client that has not written for this long lets go of its horizon.
const IDLE: Duration = Duration::from_secs(2);
/// A client that never stops writing takes a new horizon this often.
const LIFETIME: Duration = Duration::from_secs(30);

/// A use of a horizon, by a write that is being planned or is in the outbox.
pub type Horizon = Arc<Name>;

/// One client's horizons in one volume.
pub struct Horizons {
    node: NodeId,
    current: Option<Current>,
    issued: Vec<Weak<Name>>,
    /// For each stand-in, the horizons that were in use when the client first heard of it.
    stand_ins: BTreeMap<Name, Vec<Weak<Name>>>,
    has_taken: bool,
}

struct Current {
    horizon: Horizon,
    taken: Duration,
    used: Duration,
}

impl Current {
    fn has_expired(&self, now: Duration) -> bool {
        now >= (self.used + IDLE).min(self.taken + LIFETIME)
    }
}

impl Horizons {
    /// Starts with none.
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            current: None,
            issued: Vec::new(),
            stand_ins: BTreeMap::new(),
            has_taken: false,
        }
    }

    /// The horizon for a write that begins now.
    pub fn take(&mut self, seed: &mut Seed, now: Duration) -> Horizon {
        self.expire(now);
        let current = self.current.get_or_insert_with(|| {
            let horizon = Arc::new(fresh_name(self.node, seed, ""));
            self.issued.push(Arc::downgrade(&horizon));
            Current { horizon, taken: now, used: now }
        });
        (current.used, self.has_taken) = (now, true);
        current.horizon.clone()
    }

    /// The one that a write would get, unless it would get a new one.
    pub fn current(&self, now: Duration) -> Option<Name> {
        self.current.as_ref().filter(|it| !it.has_expired(now)).map(|it| Name::clone(&it.horizon))
    }

    /// Whether any write of this start has used `name` or may yet.
    pub fn is_in_use(&mut self, name: &Name, now: Duration) -> bool {
        self.expire(now);
        if !name.as_bytes().ends_with(STAND_IN_SUFFIX.as_bytes()) {
            return self.issued.iter().filter_map(Weak::upgrade).any(|horizon| *horizon == *name);
        }
        let stood_for = self.stand_ins.entry(name.clone()).or_insert_with(|| self.issued.clone());
        let is_in_use = stood_for.iter().any(|horizon| horizon.strong_count() > 0);
        if !is_in_use {
            self.stand_ins.remove(name);
        }
        is_in_use
    }

    /// Whether any write of this start has taken one.
    pub fn has_taken(&self) -> bool {
        self.has_taken
    }

    /// Lets go of the current horizon without waiting for it to be idle.
    pub fn end_current(&mut self) {
        self.current = None;
    }

    fn expire(&mut self, now: Duration) {
        self.current.take_if(|current| current.has_expired(now));
        self.issued.retain(|horizon| horizon.strong_count() > 0);
    }
}

fn fresh_name(node: NodeId, seed: &mut Seed, suffix: &str) -> Name {
    #[expect(clippy::expect_used, reason = "hex digits, a dot and our suffix make a valid name")]
    Name::new(format!("{node}.{:016x}{suffix}", seed.number() as u64)).expect("a valid name")
}

/// Whether `horizon` is one of `node`'s.
pub fn belongs_to(horizon: &Name, node: NodeId) -> bool {
    horizon.as_bytes().starts_with(node.to_string().as_bytes())
}

/// Whether `name` is registered for `section` in `state`.
pub fn is_registered(state: &State, section: SectionId, name: &Name) -> Result<bool> {
    Ok(!state.entry(&[section.horizons()], name)?.occupants.is_empty())
}

/// The horizons that `node` has registered in `state`.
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

/// The changes that register a stand-in for each of `users`.
pub(super) fn stand_ins(
    section: SectionId,
    users: &BTreeSet<NodeId>,
    seed: &mut Seed,
) -> BTreeMap<ObjectId, Change> {
    let each =
        |&user| registration(section, fresh_name(user, seed, STAND_IN_SUFFIX), seed.number());
    users.iter().map(each).collect()
}

fn registration(section: SectionId, name: Name, seed: u128) -> (ObjectId, Change) {
    let (new, place) =
        (Object::default(), Place::linked(Slot { directory: section.horizons(), name }));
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

/// Releases the horizons that `nodes` have in `sections`, since they will never do that themselves.
pub(super) fn release_all(
    state: &State,
    nodes: &BTreeSet<NodeId>,
    sections: &BTreeSet<SectionId>,
) -> Result<BTreeMap<ObjectId, Change>> {
    let mut changes = BTreeMap::new();
    for section in sections.iter().filter(|_| !nodes.is_empty()) {
        for entry in state.entries(&[section.horizons()]) {
            let entry = entry?;
            if nodes.iter().any(|&node| belongs_to(&entry.name, node)) {
                changes.extend(
                    entry.occupants.iter().map(|occupant| (occupant.id, occupant.object.purge())),
                );
            }
        }
    }
    Ok(changes)
}

fn directories(state: &State) -> Vec<ObjectId> {
    state.ledger.sections().into_iter().map(SectionId::horizons).collect()
}
