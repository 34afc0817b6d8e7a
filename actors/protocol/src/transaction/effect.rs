//! What a transaction has done to one object, expressed in values instead of dots.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use pawl_storage::model::{
    Attributes, Cell, Cells, Change, Content, Dot, Edit, Extent, Kind, Link, LinkId, Object,
    ObjectId, Place, Sibling, Slot, Tag, WriterId,
};
use serde::{Deserialize, Serialize};

use super::{Input, work::Replacement};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Effect {
    pub id: ObjectId,
    /// Whether the transaction created the object.
    pub is_new: bool,
    pub places: Vec<(LinkId, Option<Place>)>,
    /// The names that the object had, if those have changed.
    pub left: Vec<Slot>,
    /// Where each of the links that it changes was, rival claims included.
    pub claims: Vec<(LinkId, Slot)>,
    /// The contents that the object had, each with whether it was replaced. Any other stays, as a conflict.
    pub found: Vec<(Tag, bool)>,
    /// The contents in `found` that a removal was hiding.
    pub hidden: Vec<Tag>,
    pub content: Option<Content>,
    pub attributes: Attributes,
    pub extended: Vec<(Bytes, Option<Bytes>)>,
    /// The effect that creates the object, in case the pending transaction that created it never commits.
    #[serde(deserialize_with = "pawl_storage::codec::nested")]
    pub fallback: Option<Box<Effect>>,
}

impl Effect {
    /// The effect by which `writer` turned `before`, which was shown at the names `left`, into `after`.
    pub fn between(
        id: ObjectId,
        before: &Object,
        left: Vec<Slot>,
        after: &Object,
        writer: WriterId,
    ) -> Self {
        let places = difference(&before.places, &after.places);
        let kept = after.content.dots();
        let found = before.content.siblings().iter();
        let is_shown = after.versions().next().is_some();
        let content = if is_shown { after.content.written_by(writer).cloned() } else { None };
        Self {
            id,
            is_new: before.is_empty() && !id.is_anchor(),
            left: if places.is_empty() { Vec::new() } else { left },
            claims: places.iter().flat_map(|(link, _)| claims(before, *link)).collect(),
            places,
            found: found.map(|it| (it.value.tag(), !kept.contains(&it.origin.dot))).collect(),
            hidden: deleted(before).map(|it| it.value.tag()).collect(),
            content,
            attributes: after.attributes.written_by(writer),
            extended: difference(&before.extended, &after.extended),
            fallback: None,
        }
    }

    /// The effect that would create `object`, which is shown at `shown`, from nothing.
    pub fn whole(id: ObjectId, object: &Object, shown: &[Slot]) -> Self {
        let mut whole = Self {
            content: object.versions().next().map(|it| it.value.clone()),
            attributes: object.attributes.values(),
            ..Self::between(id, &Object::default(), Vec::new(), object, WriterId([0; 8]))
        };
        // An object that is shown although it is deleted would otherwise be created without a name.
        if !object.is_linked()
            && let Some(((_, place), slot)) = whole.places.first_mut().zip(shown.first())
        {
            *place = Some(Place::linked(slot.clone()));
        }
        whole
    }

    /// Treats the `replaced` contents as this effect treats the pending `result` that replaced them. They come
    /// back if that result never commits.
    pub fn reach_under(&mut self, (result, mut replaced): Replacement) {
        if let Some(&(_, was_replaced)) = self.found.iter().find(|(tag, _)| *tag == result) {
            replaced.retain(|tag| self.found.iter().all(|(shown, _)| shown != tag));
            self.found.extend(replaced.into_iter().map(|tag| (tag, was_replaced)));
        }
    }

    /// Whether the object has no name after it.
    pub fn removes(&self) -> bool {
        self.new_places().any(Place::took_last_name) && !self.new_places().any(Place::is_linked)
    }

    /// Whether the effect removes a name of the object, and gives it neither a new name nor content.
    pub fn unlinks(&self) -> bool {
        let mut places = self.new_places().peekable();
        places.peek().is_some() && !places.any(Place::is_linked) && self.content.is_none()
    }

    fn new_places(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().filter_map(|(_, place)| place.as_ref())
    }

    /// Whether the effect sets only the times of a directory, which never count as read.
    pub fn only_touches(&self) -> bool {
        let Attributes { mode, owner, group, .. } = self.attributes;
        self.id.is_directory()
            && self.places.is_empty()
            && self.extended.is_empty()
            && mode.or(owner).or(group).is_none()
    }

    /// The names that it gives or takes.
    pub fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.new_places().map(|place| &place.slot).chain(&self.left)
    }

    /// The inputs that it changes.
    pub fn outputs(&self) -> impl Iterator<Item = Input> + '_ {
        let inputs = |slot: &Slot| [Input::Name(slot.clone()), Input::Listing(slot.directory)];
        let names = self.slots().flat_map(inputs);
        names.chain((!self.only_touches()).then_some(Input::Object(self.id)))
    }

    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        let effects = [self].into_iter().chain(self.fallback.as_deref());
        effects.flat_map(|effect| &effect.content).flat_map(Content::roots)
    }

    /// Composes this effect with `later`. Returns `None` if they cancel each other.
    pub fn then(&self, later: &Self) -> Option<Self> {
        fn overlaid<K: Clone + Ord, T: Clone>(earlier: &[(K, T)], later: &[(K, T)]) -> Vec<(K, T)> {
            BTreeMap::from_iter(earlier.iter().chain(later).cloned()).into_iter().collect()
        }
        let is_replaced = |tag: Tag| later.found.contains(&(tag, true));
        let kept =
            self.content.clone().filter(|content| !is_replaced(content.tag()) && !later.removes());
        let found = self.found.iter().map(|&(tag, replaced)| (tag, replaced || is_replaced(tag)));
        let both = Self {
            places: overlaid(&self.places, &later.places),
            left: if self.places.is_empty() { later.left.clone() } else { self.left.clone() },
            claims: [&self.claims[..], &later.claims].concat(),
            found: found.collect(),
            content: later.content.clone().or(kept),
            attributes: later.attributes.or(self.attributes),
            extended: overlaid(&self.extended, &later.extended),
            ..self.clone()
        };
        (!(both.is_new && both.removes() && both.content.is_none())).then_some(both)
    }

    /// Whether it sets nothing but attributes, of either kind.
    pub fn is_superficial(&self) -> bool {
        self.places.is_empty() && self.content.is_none()
    }

    /// Returns this effect without its removals of names that it has not seen. A pending rename or removal that
    /// did not commit leaves such names.
    pub fn sparing(&self, object: &Object) -> Self {
        let is_seen = |link, removed: Option<&Slot>| {
            claims(object, link)
                .all(|claim| removed == Some(&claim.1) || self.claims.contains(&claim))
        };
        let mut spared = self.clone();
        spared.places.retain(|(link, place)| {
            place.as_ref().is_some_and(Place::is_linked)
                || is_seen(*link, place.as_ref().map(|it| &it.slot))
        });
        if self.new_places().any(Place::is_linked) {
            // What is hidden in `object` too is deleted for good, and must not show under the new name.
            let deleted =
                deleted(object).map(|it| it.value.tag()).filter(|tag| self.hidden.contains(tag));
            spared.found.extend(deleted.map(|tag| (tag, true)));
        } else if deleted(object).next().is_some() && object.versions().next().is_none() {
            // The object is already gone, perhaps by a deletion that hides more than this effect would.
            spared.places.clear();
        }
        if spared.places.is_empty() && !self.places.is_empty() {
            spared.found.clear();
        }
        spared
    }

    /// Returns the change that has this effect on the current state of `object`.
    pub fn change(&self, object: &Object) -> Change {
        if object.is_empty()
            && let Some(fallback) = &self.fallback
        {
            return fallback.then(self).map(|whole| whole.change(object)).unwrap_or_default();
        }
        let dots = |counts: &dyn Fn(bool) -> bool| -> Vec<Dot> {
            let is_found = |content: &Content| {
                let mut found = self.found.iter();
                found.any(|&(tag, was_replaced)| counts(was_replaced) && tag == content.tag())
            };
            let siblings = object.content.siblings().iter();
            siblings.filter(|it| is_found(&it.value)).map(|it| it.origin.dot).collect()
        };
        let deleted = || deleted(object).map(|it| it.origin.dot);
        let place = |(link, place): &(LinkId, Option<Place>)| {
            let value = place.clone().map(|place| match place.link {
                Link::Removed { was_last, .. } => {
                    // This deletion replaces the earlier deletions, and so must hide what they hide.
                    let seen = BTreeSet::from_iter(dots(&|_| true).into_iter().chain(deleted()));
                    Place {
                        link: Link::Removed { seen: seen.into_iter().collect(), was_last },
                        ..place
                    }
                }
                _ => place,
            });
            (*link, object.places.edit(link, value))
        };
        // New content also replaces what has been deleted.
        let deleted = if self.content.is_some() { Vec::from_iter(deleted()) } else { Vec::new() };
        // A file that is written and then removed keeps its old content, for a name that someone else may be giving it.
        let replaces = self.content.is_some() || !self.removes() || self.id.kind == Kind::Graft;
        let replaced = dots(&|was_replaced| was_replaced && replaces);
        let supersedes = BTreeSet::from_iter(replaced.into_iter().chain(deleted));
        // A deleted link that the effect tidies away may have a name again, from a rename that beat the deletion.
        let is_revived = |link| {
            self.claims.iter().all(|(seen, _)| *seen != link)
                && claims(object, link).next().is_some()
        };
        let applies = |(link, place): &&(LinkId, Option<Place>)| {
            !object.is_fixed() && (place.is_some() || !is_revived(*link))
        };
        let places = self.places.iter().filter(applies).map(place);
        let mut change = Change {
            // An edit that supersedes nothing would pass for the object's creation.
            places: places.filter(|(_, edit)| *edit != Edit::default()).collect(),
            content: Edit {
                supersedes: supersedes.into_iter().collect(),
                value: self.content.clone(),
            },
            derivation: None,
            attributes: object.attributes.set(self.attributes),
            extended: self
                .extended
                .iter()
                .map(|(name, value)| (name.clone(), object.extended.edit(name, value.clone())))
                .collect(),
        };
        change.settle_deletions(object);
        change
    }
}

/// The contents of `object` that a deletion hides.
fn deleted(object: &Object) -> impl Iterator<Item = &Sibling<Content>> {
    let is_hidden = |it: &&Sibling<Content>| object.versions().all(|shown| shown.value != it.value);
    object.content.siblings().iter().filter(is_hidden)
}

/// The names that one link of `object` has been given, and that are not deleted.
fn claims(object: &Object, link: LinkId) -> impl Iterator<Item = (LinkId, Slot)> {
    let places = object.places.get(&link).into_iter().flat_map(Cell::siblings).map(|it| &it.value);
    places.filter(|place| place.is_linked()).map(move |place| (link, place.slot.clone()))
}

fn difference<K: Clone + Ord, T: Clone + PartialEq>(
    before: &Cells<K, T>,
    after: &Cells<K, T>,
) -> Vec<(K, Option<T>)> {
    let cleared = before.iter().filter(|(key, _)| after.get(key).is_none());
    let cleared = cleared.map(|(key, _)| (key.clone(), None));
    let set = after.winners().filter(|(key, _)| before.get(key) != after.get(key));
    let mut all =
        Vec::from_iter(cleared.chain(set.map(|(key, value)| (key.clone(), Some(value.clone())))));
    all.shrink_to_fit();
    all
}
