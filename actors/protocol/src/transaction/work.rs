//! What a transaction has read and written.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result, codec,
    model::{
        Author, Change, Draft, Extent, ObjectId, SectionId, Slot, Tag, Timestamp, Update, Vector,
        Writer, WriterId,
    },
    replica::{Answer, Changes, Query, State},
};
use serde::{Deserialize, Serialize};

use super::{Changed, Input, effect::Effect};

/// How many changed inputs are named.
const MAX_CHANGED: usize = 32;
/// How many objects, and about how many bytes, go into one update.
pub const PART_OBJECTS: usize = 256;
const PART_BYTES: usize = 512 << 10;

/// A content, and those that it has replaced.
pub type Replacement = (Tag, Vec<Tag>);

/// All that the home needs to know of a transaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    /// The section that it writes.
    pub section: SectionId,
    /// The snapshots that it has read, without the pending work that lay over them.
    pub basis: Vector,
    /// What it has read, in any section.
    pub(super) inputs: BTreeMap<Input, Tag>,
    /// The files whose bytes it has used, and not only looked at or replaced.
    pub(super) used: BTreeSet<ObjectId>,
    /// In the order of their objects.
    pub(super) effects: Vec<Effect>,
    /// Whether it is an ordinary write on top of pending work. Such a write is never invalid: versions that
    /// it has not seen are kept as conflicts.
    pub is_ordinary: bool,
}

impl Work {
    /// Applies an ordinary write to `state`, which shows pending work, and returns the write as a work.
    /// `beneath` is from [`Journal::beneath`](super::Journal::beneath).
    pub fn ordinary(
        state: &mut State,
        (answers, update): (&[Answer], &Update),
        mut beneath: BTreeMap<ObjectId, Vec<Replacement>>,
    ) -> Result<Self> {
        let pending = BTreeSet::from_iter(beneath.keys().copied());
        let is_pending = |id| pending.contains(&id);
        let passed = answers.iter().flat_map(|answer| &answer.steps).flat_map(|it| &it.occupants);
        let passed = passed.map(|found| found.id).filter(|&id| is_pending(id));
        let ids = BTreeSet::from_iter(passed.chain(update.changes.keys().copied()));
        let before = ids.iter().map(|&id| state.object(id)).collect::<Result<Vec<_>>>()?;
        state.apply_tentatively(update)?;

        let mut effects = Vec::new();
        for (id, (object, shown)) in ids.into_iter().zip(before) {
            let fallback = (is_pending(id) && !object.is_empty())
                .then(|| Effect::whole(id, &object, &shown).into());
            let mut effect =
                Effect::between(id, &object, shown, &state.object(id)?.0, update.dot().writer);
            // This write must not replace what a pending removal hides, since the removal may never commit.
            effect.found.retain(|(tag, _)| !is_pending(id) || !effect.hidden.contains(tag));
            for earlier in beneath.remove(&id).into_iter().flatten().rev() {
                effect.reach_under(earlier);
            }
            effects.push(Effect { fallback, ..effect });
        }
        for index in 0..effects.len() {
            if only_removes(&effects[index], &effects) {
                effects[index].fallback = None;
            }
        }
        let inputs = answers.iter().flat_map(Input::of).map(|input| (input, Tag(0))).collect();
        Ok(Self {
            section: update.section,
            basis: state.knowledge.frontier().within(update.section),
            inputs,
            used: BTreeSet::new(),
            effects,
            is_ordinary: true,
        })
    }

    /// How many objects it changes, besides the times of directories.
    pub fn writes(&self) -> usize {
        self.effects.iter().filter(|effect| !effect.only_touches()).count()
    }

    /// The content that the work gives `id`, if any, with the contents that it replaces. Contents that a removal
    /// was hiding are left out, since the removal may never commit.
    pub(super) fn replacement(&self, id: ObjectId) -> Option<Replacement> {
        let effect = &self.effects[self.effects.binary_search_by_key(&id, |it| it.id).ok()?];
        let found = effect.found.iter();
        let replaced = found.filter(|(tag, replaced)| *replaced && !effect.hidden.contains(tag));
        Some((effect.content.as_ref()?.tag(), replaced.map(|&(tag, _)| tag).collect()))
    }

    /// The objects that it changes.
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> + '_ {
        self.effects.iter().map(|effect| effect.id)
    }

    /// The sections that it has read.
    pub fn sections(&self) -> BTreeSet<SectionId> {
        self.inputs.keys().map(|input| input.owner().section).collect()
    }

    /// The bodies that it refers to.
    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        self.effects.iter().flat_map(Effect::bodies)
    }

    pub(super) fn outputs(&self) -> impl Iterator<Item = Input> + '_ {
        self.effects.iter().flat_map(Effect::outputs)
    }

    /// Whether it has read something that `other` writes.
    pub(super) fn reads_from(&self, other: &Self) -> bool {
        other.outputs().any(|output| self.inputs.contains_key(&output))
    }

    /// Checks the inputs in the sections that `count` against `state`. Returns `None` if all are unchanged,
    /// and otherwise some of those that have changed.
    pub fn validate(
        &self,
        state: &State,
        count: impl Fn(SectionId) -> bool,
    ) -> Result<Option<Vec<Changed>>> {
        if self.is_ordinary {
            return Ok(None);
        }
        let mut found = None::<Vec<Changed>>;
        for (input, digest) in self.inputs.iter().filter(|(it, _)| count(it.owner().section)) {
            if input.digest(state)? != *digest {
                let changed = found.get_or_insert_default();
                changed.extend(input.describe(state)?);
                if changed.len() == MAX_CHANGED {
                    break;
                }
            }
        }
        Ok(found)
    }

    /// Returns this work for a home that has `later` too, an ordinary write that its node has made after it. `state` is
    /// without that write. Returns `None` if the write changes no input, or only inputs that had changed already.
    pub fn followed_by(&self, later: &Update, mut state: State) -> Result<Option<Self>> {
        let before = state.clone();
        state.changes = Changes::default();
        state.apply_tentatively(later)?;
        let Changes { objects, names, .. } = std::mem::take(&mut state.changes);
        let of_name = |slot: Slot| [Input::Listing(slot.directory), Input::Name(slot)];
        let changed =
            objects.into_iter().map(Input::Object).chain(names.into_iter().flat_map(of_name));
        let mut expected = BTreeMap::new();
        for input in BTreeSet::from_iter(changed) {
            let Some(&read) = self.inputs.get(&input) else { continue };
            let now = input.digest(&state)?;
            if now != read && input.digest(&before)? == read {
                expected.insert(input, now);
            }
        }
        if expected.is_empty() {
            return Ok(None);
        }
        let mut work = self.clone();
        work.inputs.append(&mut expected);
        work.basis.join(&later.vector());
        Ok(Some(work))
    }

    /// Turns the effects from index `next` on into changes to `state`, as many as fit one update. Advances `next`.
    pub(super) fn part(
        &self,
        state: &State,
        next: &mut usize,
        objects: usize,
    ) -> Result<BTreeMap<ObjectId, Change>> {
        let mut changes = BTreeMap::new();
        let mut bytes = 0;
        while *next < self.effects.len() && changes.len() < objects && bytes < PART_BYTES {
            let (id, change) = self.change(&self.effects[*next], state)?;
            *next += 1;
            bytes += codec::size(&change);
            if change != Change::default() {
                changes.insert(id, change);
            }
        }
        Ok(changes)
    }

    /// Returns the change that has `effect` in `state`, with the object that it applies to.
    fn change(&self, effect: &Effect, state: &State) -> Result<(ObjectId, Change)> {
        let object = state.object(effect.id)?.0;
        if !self.is_ordinary {
            return Ok((effect.id, effect.change(&object)));
        } else if object.is_empty() && only_removes(effect, &self.effects) {
            // The result has not committed. It must stay empty, for the fallback of a later write to apply.
            return Ok((effect.id, Change::default()));
        }
        // A `chmod` must not bring back a result that has not committed. It goes to the object now at that name.
        let is_redirected = object.is_empty() && self.effects.iter().all(Effect::is_superficial);
        let (true, Some(lost)) = (is_redirected, &effect.fallback) else {
            return Ok((effect.id, effect.sparing(&object).change(&object)));
        };
        for slot in lost.slots() {
            let answer = state.answer(&Query::at(slot.clone()))?;
            let occupant = answer.last().and_then(|entry| entry.occupants.first());
            if let Some(found) = occupant.filter(|it| it.id.kind == effect.id.kind) {
                let successor = Effect { found: Vec::new(), fallback: None, ..effect.clone() };
                return Ok((found.id, successor.change(&found.object)));
            }
        }
        Ok((effect.id, Change::default()))
    }

    /// Applies the work to `state`, which must never be committed.
    pub fn apply_tentatively(
        &self,
        state: &mut State,
        (writer, author): (WriterId, Author),
        time: Timestamp,
    ) -> Result<()> {
        let mut writer = Writer::new(writer, author);
        let mut next = 0;
        while next < self.effects.len() {
            let changes = self.part(state, &mut next, PART_OBJECTS)?;
            let lamport = state.knowledge.lamport();
            let draft = Draft { changes, section: self.section, lamport, ..Draft::default() };
            state.apply_tentatively(&writer.mint(draft, time))?;
        }
        Ok(())
    }
}

/// Whether `effect` only removes a name, or only touches a directory while `all` only remove names.
/// In neither case does its object need to exist.
fn only_removes(effect: &Effect, all: &[Effect]) -> bool {
    effect.unlinks()
        || (effect.only_touches()
            && all.iter().all(|it| it.unlinks() || it.only_touches())
            && all.iter().any(Effect::unlinks))
}
