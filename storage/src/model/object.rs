use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    AttributeCells, AttributeEdits, Barriers, Cell, Cells, Content, Derivation, Dot, Edit, Extent,
    Name, ObjectId, Origin, Sibling,
};

/// One name in one directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot {
    /// The directory.
    pub directory: ObjectId,
    /// The name.
    pub name: Name,
}

/// Tells apart the hard links of one object. Each keeps its id through every rename.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LinkId(pub u64);

impl LinkId {
    /// The link that an object is created with, and the only one that a directory has.
    pub const FIRST: Self = Self(0);
}

/// Where one link of an object is, or was when it was deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The name.
    pub slot: Slot,
    /// Whether the object still has it.
    pub link: Link,
}

/// Whether an object has the name its [`Place`] gives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Link {
    /// The object has the name.
    Linked {
        /// Where a moved directory came from. It stays there if the move closes a cycle.
        from: Option<Slot>,
    },
    /// The name was deleted.
    Removed {
        /// The content that the deletion knew of. Any other content brings the file back.
        seen: Vec<Dot>,
        /// Whether the deletion left the object no name. If not, its author was counting on another name to keep the content.
        was_last: bool,
    },
    /// The object has the name for good, as a directory on the way to a section. This beats any concurrent move.
    Fixed,
    /// The object has the name, and was moved into a directory that some users cannot reach.
    MovedBehind {
        /// As in [`Linked`](Self::Linked).
        from: Option<Slot>,
        /// The barriers on the way to that directory.
        barriers: Barriers,
        /// The barriers that the author of a concurrent move may not have had to pass.
        new_barriers: Barriers,
    },
}

/// The cells of one file, directory or link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    /// Its names.
    pub places: Cells<LinkId, Place>,
    /// Its bytes, unless it is a directory.
    pub content: Cell<Content>,
    /// Its mode, owners and times.
    pub attributes: AttributeCells,
    /// Its extended attributes, by name.
    pub extended: Cells<Bytes, Bytes>,
}

/// What one update does to the cells of one object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// The edits of [`Object::places`].
    pub places: BTreeMap<LinkId, Edit<Place>>,
    /// The edit of [`Object::content`].
    pub content: Edit<Content>,
    /// How the new content came about, if it is an older one with a part changed.
    pub derivation: Option<Derivation>,
    /// The edits of [`Object::attributes`].
    pub attributes: AttributeEdits,
    /// The edits of [`Object::extended`].
    pub extended: BTreeMap<Bytes, Edit<Bytes>>,
}

impl Place {
    /// The place of an object that has the name `slot`.
    pub fn linked(slot: Slot) -> Self {
        Self { slot, link: Link::Linked { from: None } }
    }

    /// Whether the object has this name.
    pub fn is_linked(&self) -> bool {
        !matches!(self.link, Link::Removed { .. })
    }

    /// Where a moved directory came from.
    pub fn moved_from(&self) -> Option<&Slot> {
        match &self.link {
            Link::Linked { from } | Link::MovedBehind { from, .. } => from.as_ref(),
            Link::Removed { .. } | Link::Fixed => None,
        }
    }

    /// The barriers that a move has put the object behind.
    pub fn barriers(&self) -> &Barriers {
        if let Link::MovedBehind { barriers, .. } = &self.link { barriers } else { Barriers::NONE }
    }

    /// The barriers that the object was not behind before the move.
    pub fn new_barriers(&self) -> &Barriers {
        match &self.link {
            Link::MovedBehind { new_barriers, .. } => new_barriers,
            _ => Barriers::NONE,
        }
    }

    /// Whether it is a deletion that left the object no name.
    pub fn took_last_name(&self) -> bool {
        matches!(self.link, Link::Removed { was_last: true, .. })
    }

    /// Whether it is a deletion that did not know of `content`.
    fn has_missed(&self, content: Dot) -> bool {
        matches!(&self.link, Link::Removed { seen, .. } if !seen.contains(&content))
    }
}

impl Cell<Place> {
    /// The winning place. A rename beats a concurrent delete, and a concurrent rename to a more open place. Otherwise rank decides.
    fn claim(&self) -> Option<&Sibling<Place>> {
        let weight = |place: &&Sibling<Place>| (self.precedence(&place.value), place.origin.rank());
        match self.siblings() {
            [only] => Some(only),
            siblings => siblings.iter().max_by_key(weight),
        }
    }

    /// The criteria that put `place` before its siblings regardless of rank, the most important first.
    fn precedence(&self, place: &Place) -> [bool; 4] {
        let is_strictest =
            || self.siblings().iter().all(|it| place.barriers().cover(it.value.barriers()));
        [
            place.link == Link::Fixed,
            place.is_linked(),
            place.is_linked() && self.keeps_new_barriers(place),
            place.is_linked() && is_strictest(),
        ]
    }

    /// Whether `place` keeps out everyone whom a concurrent move has begun to keep out.
    fn keeps_new_barriers(&self, place: &Place) -> bool {
        self.siblings().iter().all(|it| place.barriers().cover(it.value.new_barriers()))
    }

    fn is_linked(&self) -> bool {
        self.siblings().iter().any(|place| place.value.is_linked())
    }
}

impl Object {
    /// The most names that one object can be given. Its record has them all.
    pub const MAX_LINKS: usize = 1024;

    /// The winning place among all links. For a deleted file, a deletion that missed some of the content wins.
    pub fn claim(&self) -> Option<&Sibling<Place>> {
        let weight = |(link, place): &(&Cell<Place>, &Sibling<Place>)| {
            let edited =
                self.content.siblings().iter().any(|it| place.value.has_missed(it.origin.dot));
            (link.precedence(&place.value), edited, place.origin.rank())
        };
        let places =
            self.places.values().flat_map(|link| link.siblings().iter().map(move |it| (link, it)));
        places.max_by_key(weight).map(|(_, place)| place)
    }

    /// Whether concurrent moves have put it behind different barriers, so that each place would open it to someone whom the
    /// other keeps out.
    pub fn has_no_safe_place(&self) -> bool {
        self.places.values().any(|link| {
            link.claim().is_some_and(|place| {
                place.value.link != Link::Fixed && !link.keeps_new_barriers(&place.value)
            })
        })
    }

    /// The winning place of each link that is not deleted.
    pub(super) fn linked_places(&self) -> impl Iterator<Item = (LinkId, &Place)> {
        let claims = self.places.iter().filter_map(|(&id, link)| Some((id, &link.claim()?.value)));
        claims.filter(|(_, place)| place.is_linked())
    }

    /// The directories that it has names in, once `change` is made.
    pub fn directories_after(&self, change: &Change) -> BTreeSet<ObjectId> {
        let kept = self.linked_places().filter(|(id, _)| !change.places.contains_key(id));
        let new = change.new_places().filter(|place| place.is_linked());
        kept.map(|(_, place)| place).chain(new).map(|place| place.slot.directory).collect()
    }

    /// Whether it has a name that is not deleted.
    pub fn is_linked(&self) -> bool {
        self.places.values().any(Cell::is_linked)
    }

    /// Whether it is on the way to a section.
    pub fn is_fixed(&self) -> bool {
        self.places.values().filter_map(Cell::claim).any(|place| place.value.link == Link::Fixed)
    }

    /// The names that it has and that are not deleted.
    pub fn links(&self) -> BTreeSet<&Slot> {
        self.linked_places().map(|(_, place)| &place.slot).collect()
    }

    /// The link that gives it the name `slot`, if it has that name.
    pub fn link_at(&self, slot: &Slot) -> Option<LinkId> {
        let is_here = |place: &Sibling<Place>| place.value.slot == *slot && place.value.is_linked();
        self.places.iter().find(|(_, link)| link.claim().is_some_and(is_here)).map(|(&id, _)| id)
    }

    /// The object without its other links.
    pub(super) fn with_only(&self, link: LinkId) -> Self {
        Self {
            places: self.places.only(&link),
            content: self.content.clone(),
            attributes: self.attributes.clone(),
            extended: self.extended.clone(),
        }
    }

    /// Whether more than one content shows.
    pub fn is_conflict(&self) -> bool {
        self.versions().count() > 1
    }

    /// The content that shows, winner first.
    pub fn versions(&self) -> impl Iterator<Item = &Sibling<Content>> {
        let kept = self.is_linked() || self.places.is_empty();
        self.content.siblings().iter().filter(move |it| kept || !self.is_deleted(it.origin.dot))
    }

    /// Whether `content` is deleted: a deletion that knew of it removed the last name, or every deletion knew of it.
    fn is_deleted(&self, content: Dot) -> bool {
        let deletions = || self.places.values().flat_map(Cell::siblings).map(|it| &it.value);
        deletions().any(|it| it.took_last_name() && !it.has_missed(content))
            || deletions().all(|it| !it.has_missed(content))
    }

    /// The manifests that the object refers to.
    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        self.content.siblings().iter().flat_map(|content| content.value.roots())
    }

    /// The edits that give `place` to the link that is shown at `slot`.
    ///
    /// A deletion supersedes earlier deletions. Otherwise they would pile up, and revive content that was written after them.
    pub fn relink(&self, slot: &Slot, place: Place) -> BTreeMap<LinkId, Edit<Place>> {
        let is_here = |link: &Cell<Place>| link.claim().is_some_and(|c| c.value.slot == *slot);
        let here = self.places.iter().filter(|(_, link)| is_here(link));
        let moved = here.max_by_key(|(_, link)| link.is_linked());
        // A merge can show an object where none of its links is.
        let moved = moved.or(self.places.iter().next()).map_or(LinkId::FIRST, |(&id, _)| id);
        let mut edits = self.places.clear_where(|link| match link.is_linked() {
            true => is_here(link),
            false => !place.is_linked(),
        });
        edits.insert(moved, self.places.set(&moved, place));
        edits
    }

    /// The edits that delete the link that is shown at `slot`. The change that has them must be [settled](Change::settle_deletions).
    pub fn unlink(&self, slot: &Slot) -> BTreeMap<LinkId, Edit<Place>> {
        let link = Link::Removed { seen: self.content.dots(), was_last: true };
        self.relink(slot, Place { slot: slot.clone(), link })
    }

    /// The change that empties every cell.
    pub fn purge(&self) -> Change {
        Change {
            places: self.places.clear_where(|_| true),
            content: self.content.clear(),
            derivation: None,
            attributes: self.attributes.clear(),
            extended: self.extended.clear_where(|_| true),
        }
    }

    /// Applies `change`, which is part of the update from `origin`.
    pub fn apply(&mut self, change: &Change, origin: &Origin) {
        self.places.apply(&change.places, origin);
        self.content.apply(&change.content, origin);
        self.attributes.apply(&change.attributes, origin);
        self.extended.apply(&change.extended, origin);
    }

    /// Whether it has no cells: it has never been, or has been purged.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn merge(
        &mut self,
        theirs: &Self,
        we_applied: impl Fn(Dot) -> bool + Copy,
        they_applied: impl Fn(Dot) -> bool + Copy,
    ) {
        self.places.merge(&theirs.places, we_applied, they_applied);
        self.content.merge(&theirs.content, we_applied, they_applied);
        self.attributes.merge(&theirs.attributes, we_applied, they_applied);
        self.extended.merge(&theirs.extended, we_applied, they_applied);
    }
}

impl Change {
    /// The places that it sets.
    pub fn new_places(&self) -> impl Iterator<Item = &Place> {
        self.places.values().filter_map(|edit| edit.value.as_ref())
    }

    /// Clears `was_last` on the change's deletions, if `object` still has a name afterwards.
    pub fn settle_deletions(&mut self, object: &Object) {
        let is_kept =
            |(id, link): (&LinkId, &Cell<Place>)| link.is_linked() && !self.places.contains_key(id);
        if object.places.iter().any(is_kept) || self.new_places().any(Place::is_linked) {
            for place in self.places.values_mut().filter_map(|edit| edit.value.as_mut()) {
                if let Link::Removed { was_last, .. } = &mut place.link {
                    *was_last = false;
                }
            }
        }
    }

    /// Replaces each dot that the change names by `rename(dot)`, and drops the dot if that is `None`.
    pub fn rename_dots(&mut self, rename: impl Fn(Dot) -> Option<Dot>) {
        let mut lists =
            Vec::from_iter(self.attributes.superseded_mut().chain([&mut self.content.supersedes]));
        lists.extend(self.extended.values_mut().map(|edit| &mut edit.supersedes));
        for Edit { supersedes, value } in self.places.values_mut() {
            lists.push(supersedes);
            if let Some(Place { link: Link::Removed { seen, .. }, .. }) = value {
                lists.push(seen);
            }
        }
        for dots in lists {
            *dots = dots.iter().copied().filter_map(&rename).collect();
        }
    }

    /// Every sibling that it removes.
    pub fn superseded(&self) -> impl Iterator<Item = Dot> {
        let places = self.places.values().flat_map(|edit| &edit.supersedes);
        let extended = self.extended.values().flat_map(|edit| &edit.supersedes);
        let others = self.content.supersedes.iter().chain(self.attributes.superseded());
        places.chain(extended).chain(others).copied()
    }
}
