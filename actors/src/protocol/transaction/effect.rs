//! What a transaction has done to one object, in values.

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
    /// Whether it has made the object.
    pub is_new: bool,
    pub places: Vec<(LinkId, Option<Place>)>,
    /// The names that the object had, if those have changed.
    pub left: Vec<Slot>,
    /// Where each of the links that it changes was, rival claims included.
    pub claims: Vec<(LinkId, Slot)>,
    /// The contents that the object had, each with whether it was replaced. Any other stays, as a conflict.
    pub found: Vec<(Tag, bool)>,
    /// Those of them that a removal was hiding.
    pub hidden: Vec<Tag>,
    pub content: Option<Content>,
    pub attributes: Attributes,
    pub extended: Vec<(Bytes, Option<Bytes>)>,
    /// What makes the object, in case the pending transaction that has made it never commits.
    #[serde(deserialize_with = "pawl_storage::codec::nested")]
    pub fallback: Option<Box<Effect>>,
}

impl Effect {
    /// What `writer` has made of `before`, which was shown at `left`.
    pub fn between(
        id: ObjectId,
        (before, left): (&Object, Vec<Slot>),
        after: &Object,
        writer: WriterId,
    ) -> Self {
        let (places, kept) = (difference(&before.places, &after.places), after.content.dots());
        let content =
            after.content.written_by(writer).filter(|_| after.versions().next().is_some()).cloned();
        Self {
            id,
            is_new: before.is_empty() && !id.is_anchor(),
            left: if places.is_empty() { Vec::new() } else { left },
            claims: places.iter().flat_map(|(link, _)| claims(before, *link)).collect(),
            places,
            found: before
                .content
                .siblings()
                .iter()
                .map(|it| (it.value.tag(), !kept.contains(&it.origin.dot)))
                .collect(),
            hidden: deleted(before).map(|it| it.value.tag()).collect(),
            content,
            attributes: after.attributes.written_by(writer),
            extended: difference(&before.extended, &after.extended),
            fallback: None,
        }
    }

    /// What would make `object`, which is shown at `shown`, from nothing.
    pub fn whole(id: ObjectId, object: &Object, shown: &[Slot]) -> Self {
        let (content, attributes) =
            (object.versions().next().map(|it| it.value.clone()), object.attributes.values());
        let mut whole = Self {
            content,
            attributes,
            ..Self::between(id, (&Object::default(), Vec::new()), object, WriterId([0; 8]))
        };
        // One that shows although it is deleted would come to nothing.
        if let Some(((_, place), slot)) =
            whole.places.first_mut().zip(shown.first()).filter(|_| !object.is_linked())
        {
            *place = Some(Place::linked(slot.clone()));
        }
        whole
    }

    /// Has it do to `replaced` what it does to the pending `result`. They come back if that never commits.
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

    /// Whether it takes a name from the object, and gives that neither a name nor content.
    pub fn unlinks(&self) -> bool {
        let mut places = self.new_places().peekable();
        places.peek().is_some() && !places.any(Place::is_linked) && self.content.is_none()
    }

    fn new_places(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().filter_map(|(_, place)| place.as_ref())
    }

    /// Whether it sets no more than the times of a directory, which nobody is taken to read.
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
        let names = self
            .slots()
            .flat_map(|slot| [Input::Name(slot.clone()), Input::Listing(slot.directory)]);
        names.chain((!self.only_touches()).then_some(Input::Object(self.id)))
    }

    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        [self]
            .into_iter()
            .chain(self.fallback.as_deref())
            .filter_map(|effect| effect.content.as_ref()?.root())
    }

    /// The effect of it and then `later`, unless they offset each other.
    pub fn then(&self, later: &Self) -> Option<Self> {
        fn overlaid<K: Clone + Ord, T: Clone>(earlier: &[(K, T)], later: &[(K, T)]) -> Vec<(K, T)> {
            BTreeMap::from_iter(earlier.iter().chain(later).cloned()).into_iter().collect()
        }
        let is_replaced = |tag: Tag| later.found.contains(&(tag, true));
        let kept =
            self.content.clone().filter(|content| !is_replaced(content.tag()) && !later.removes());
        let both = Self {
            places: overlaid(&self.places, &later.places),
            left: if self.places.is_empty() { later.left.clone() } else { self.left.clone() },
            claims: [&self.claims[..], &later.claims].concat(),
            found: self
                .found
                .iter()
                .map(|&(tag, was_replaced)| (tag, was_replaced || is_replaced(tag)))
                .collect(),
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

    /// The same, without removing names that it has not seen. A pending rename or removal that has not committed leaves such names.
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
            // It is gone, perhaps by a deletion that says more than this one.
            spared.places.clear();
        }
        if spared.places.is_empty() && !self.places.is_empty() {
            spared.found.clear();
        }
        spared
    }

    /// The change that has this effect on `object`, as that is now.
    pub fn change(&self, object: &Object) -> Change {
        if let Some(fallback) = self.fallback.as_ref().filter(|_| object.is_empty()) {
            return fallback.then(self).map(|whole| whole.change(object)).unwrap_or_default();
        }
        let dots = |counts: &dyn Fn(bool) -> bool| -> Vec<Dot> {
            let is_found = |content: &Content| {
                self.found
                    .iter()
                    .any(|&(tag, was_replaced)| counts(was_replaced) && tag == content.tag())
            };
            object
                .content
                .siblings()
                .iter()
                .filter(|it| is_found(&it.value))
                .map(|it| it.origin.dot)
                .collect()
        };
        let deleted = || deleted(object).map(|it| it.origin.dot);
        let place = |(link, place): &(LinkId, Option<Place>)| {
            let value = place.clone().map(|place| match place.link {
                Link::Removed { was_last, .. } => {
                    // It takes the place of the earlier deletions, and so must hide what they do.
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
        let deleted = deleted().filter(|_| self.content.is_some());
        // A file that is written and then removed keeps its old content, for a name that someone else may be giving it.
        let replaces = self.content.is_some() || !self.removes() || self.id.kind == Kind::Graft;
        let replaced = dots(&|was_replaced| was_replaced && replaces);
        let supersedes = BTreeSet::from_iter(replaced.into_iter().chain(deleted));
        // A link whose deletion it tidies away may since have got a name, by a rename that has beaten the deletion.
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
    let cleared = before
        .iter()
        .filter(|(key, _)| after.get(key).is_none())
        .map(|(key, _)| (key.clone(), None));
    let set = after.winners().filter(|(key, _)| before.get(key) != after.get(key));
    let mut all =
        Vec::from_iter(cleared.chain(set.map(|(key, value)| (key.clone(), Some(value.clone())))));
    all.shrink_to_fit();
    all
}
