//! What a transaction has read and written.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result, codec,
    model::{
        Author, Change, Draft, Extent, ObjectId, SectionId, Tag, Timestamp, Update, Vector, Writer,
        WriterId,
    },
    replica::{Answer, Query, State},
};
use serde::{Deserialize, Serialize};

use super::{Changed, Input, effect::Effect};

/// The most bytes that one work can take. Files of up to 4 KiB are in it whole, and larger ones take about 200 each.
pub const MAX_WORK_BYTES: usize = 64 << 20;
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
    /// Whether it is an ordinary write on top of pending work. That is never invalid: what it has not seen is kept beside it.
    pub is_ordinary: bool,
}

impl Work {
    /// Makes an ordinary write to `state`, over which pending work lies. `beneath` is from [`Journal::beneath`](super::Journal::beneath).
    pub fn ordinary(
        state: &mut State,
        (answers, update): (&[Answer], &Update),
        mut beneath: BTreeMap<ObjectId, Vec<Replacement>>,
    ) -> Result<Self> {
        let pending = BTreeSet::from_iter(beneath.keys().copied());
        let is_pending = |id| pending.contains(&id);
        let passed = answers
            .iter()
            .flat_map(|answer| &answer.steps)
            .flat_map(|step| &step.occupants)
            .map(|found| found.id);
        let ids = BTreeSet::from_iter(
            passed.filter(|&id| is_pending(id)).chain(update.changes.keys().copied()),
        );
        let before = ids.iter().map(|&id| state.object(id)).collect::<Result<Vec<_>>>()?;
        state.sketch(update)?;

        let mut effects = Vec::new();
        for (id, (object, shown)) in ids.into_iter().zip(before) {
            let fallback = (is_pending(id) && !object.is_empty())
                .then(|| Effect::whole(id, &object, &shown).into());
            let mut effect =
                Effect::between(id, (&object, shown), &state.object(id)?.0, update.dot().writer);
            // What a pending removal hides is not this write's to replace: that may never commit.
            effect.found.retain(|(tag, _)| !is_pending(id) || !effect.hidden.contains(tag));
            beneath
                .remove(&id)
                .into_iter()
                .flatten()
                .rev()
                .for_each(|earlier| effect.reach_under(earlier));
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
            basis: state.ledger.frontier().within(update.section),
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

    /// The content that it gives `id`, if any. What was hidden from it is not among those replaced: the removal may never commit.
    pub(super) fn replacement(&self, id: ObjectId) -> Option<Replacement> {
        let effect = &self.effects[self.effects.binary_search_by_key(&id, |it| it.id).ok()?];
        let replaced = effect
            .found
            .iter()
            .filter(|(tag, was_replaced)| *was_replaced && !effect.hidden.contains(tag));
        Some((effect.content.as_ref()?.tag(), replaced.map(|&(tag, _)| tag).collect()))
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

    /// `None` if its inputs in the sections that `count` are in `state` as it has read them. Otherwise, some that are not.
    pub fn validate(
        &self,
        state: &State,
        count: impl Fn(SectionId) -> bool,
    ) -> Result<Option<Vec<Changed>>> {
        let mut found = None::<Vec<Changed>>;
        for (input, digest) in self
            .inputs
            .iter()
            .filter(|(input, _)| !self.is_ordinary && count(input.owner().section))
        {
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

    /// The changes that have the effects from `next` on in `state`, as many as go into one update.
    pub(super) fn part(
        &self,
        state: &State,
        next: &mut usize,
        objects: usize,
    ) -> Result<BTreeMap<ObjectId, Change>> {
        let (mut changes, mut bytes) = (BTreeMap::new(), 0);
        while let Some(effect) =
            self.effects.get(*next).filter(|_| changes.len() < objects && bytes < PART_BYTES)
        {
            let (id, change) = self.change(effect, state)?;
            (bytes, *next) = (bytes + codec::size(&change), *next + 1);
            changes.extend((change != Change::default()).then_some((id, change)));
        }
        Ok(changes)
    }

    /// The change that has one of its effects in `state`, and the object for that.
    fn change(&self, effect: &Effect, state: &State) -> Result<(ObjectId, Change)> {
        let object = state.object(effect.id)?.0;
        if !self.is_ordinary {
            return Ok((effect.id, effect.change(&object)));
        } else if object.is_empty() && only_removes(effect, &self.effects) {
            // The result has not committed. It must stay empty, for the fallback of a later write to apply.
            return Ok((effect.id, Change::default()));
        }
        // A `chmod` must not bring back a result that has not committed. It goes to what has taken that one's name.
        let lost = effect.fallback.as_ref().filter(|_| object.is_empty());
        let Some(lost) = lost.filter(|_| self.effects.iter().all(Effect::is_superficial)) else {
            return Ok((effect.id, effect.sparing(&object).change(&object)));
        };
        for slot in lost.slots() {
            let answer = state.answer(&Query::at(slot.clone()))?;
            if let Some(found) = answer
                .last()
                .and_then(|entry| entry.occupants.first())
                .filter(|it| it.id.kind == effect.id.kind)
            {
                let heir = Effect { found: Vec::new(), fallback: None, ..effect.clone() };
                return Ok((found.id, heir.change(&found.object)));
            }
        }
        Ok((effect.id, Change::default()))
    }

    /// Lays it over `state`, which is never committed.
    pub fn sketch(
        &self,
        state: &mut State,
        (writer, author): (WriterId, Author),
        time: Timestamp,
    ) -> Result<()> {
        let (mut writer, mut next) = (Writer::new(writer, author), 0);
        while next < self.effects.len() {
            let (changes, lamport) =
                (self.part(state, &mut next, PART_OBJECTS)?, state.ledger.lamport());
            state.sketch(&writer.mint(
                Draft { changes, section: self.section, lamport, ..Draft::default() },
                time,
            ))?;
        }
        Ok(())
    }
}

/// Whether `effect` only takes a name away, or is on the way to names that `all` only take away. Neither needs its object to exist.
fn only_removes(effect: &Effect, all: &[Effect]) -> bool {
    effect.unlinks()
        || (effect.only_touches()
            && all.iter().all(|it| it.unlinks() || it.only_touches())
            && all.iter().any(Effect::unlinks))
}
