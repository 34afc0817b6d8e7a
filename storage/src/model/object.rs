use serde::{Deserialize, Serialize};

use super::{Cell, Content, Dot, Edit, Extent, Name, ObjectId, Origin, Sibling, Timestamp};

/// One name in one directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot {
    /// The directory.
    pub directory: ObjectId,
    /// The name.
    pub name: Name,
}

/// Where an object is, or was when it was deleted.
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
    /// It does.
    Linked {
        /// Where a moved directory came from. It stays there if the move closes a cycle.
        from: Option<Slot>,
    },
    /// It was deleted.
    Removed {
        /// The content that the deletion knew of. Any other content brings the file back.
        seen: Vec<Dot>,
    },
}

/// The cells of one file, directory or link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    /// Its name and directory.
    pub place: Cell<Place>,
    /// Its bytes, unless it is a directory.
    pub content: Cell<Content>,
    /// Its permission bits.
    pub mode: Cell<u32>,
    /// Its modification time.
    pub modified: Cell<Timestamp>,
}

/// What one update does to the cells of one object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// The edit of [`Object::place`].
    pub place: Edit<Place>,
    /// The edit of [`Object::content`].
    pub content: Edit<Content>,
    /// The edit of [`Object::mode`].
    pub mode: Edit<u32>,
    /// The edit of [`Object::modified`].
    pub modified: Edit<Timestamp>,
}

impl Place {
    /// The place of an object that has the name `slot`.
    pub fn linked(slot: Slot) -> Self {
        Self { slot, link: Link::Linked { from: None } }
    }

    /// Whether the object has this name.
    pub fn is_linked(&self) -> bool {
        matches!(self.link, Link::Linked { .. })
    }
}

impl Object {
    /// The place that counts. A rename beats a concurrent delete; otherwise rank decides.
    pub fn claim(&self) -> Option<&Sibling<Place>> {
        let linked = self.place.siblings().iter().find(|place| place.value.is_linked());
        linked.or(self.place.winner())
    }

    /// Whether the place that counts is not a deletion.
    pub fn is_linked(&self) -> bool {
        self.claim().is_some_and(|place| place.value.is_linked())
    }

    /// The content that shows, winner first. Of a deleted file, that is only what none of its
    /// deletions knew of.
    pub fn versions(&self) -> impl Iterator<Item = &Sibling<Content>> {
        let deleted = |dot| {
            self.place.siblings().iter().any(
                |place| matches!(&place.value.link, Link::Removed { seen } if seen.contains(&dot)),
            )
        };
        let contents = self.content.siblings().iter();
        contents.filter(move |content| self.is_linked() || !deleted(content.origin.dot))
    }

    /// The manifests that the object refers to.
    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        self.content.siblings().iter().filter_map(|content| content.value.root())
    }

    /// The edit that deletes the object, which is now at `slot`.
    pub fn removal(&self, slot: Slot) -> Edit<Place> {
        self.place.set(Place { slot, link: Link::Removed { seen: self.content.dots() } })
    }

    /// The change that empties every cell.
    pub fn purge(&self) -> Change {
        Change {
            place: self.place.clear(),
            content: self.content.clear(),
            mode: self.mode.clear(),
            modified: self.modified.clear(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn apply(&mut self, change: &Change, origin: &Origin) {
        self.place.apply(&change.place, origin);
        self.content.apply(&change.content, origin);
        self.mode.apply(&change.mode, origin);
        self.modified.apply(&change.modified, origin);
    }

    pub(crate) fn merge(
        &mut self,
        theirs: &Self,
        we_applied: impl Fn(Dot) -> bool + Copy,
        they_applied: impl Fn(Dot) -> bool + Copy,
    ) {
        self.place.merge(&theirs.place, we_applied, they_applied);
        self.content.merge(&theirs.content, we_applied, they_applied);
        self.mode.merge(&theirs.mode, we_applied, they_applied);
        self.modified.merge(&theirs.modified, we_applied, they_applied);
    }
}
