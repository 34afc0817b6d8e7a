//! How the objects that share one name are shown.
//!
//! Directories with one name are shown as one directory, which allows only what all of them allow. Some [versions](super::versions) of files
//! count as one. The first of the others takes the name unless a directory has it, and each loser is shown beside it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    AppendLog, Attributes, Content, Dot, Kind, Name, Object, ObjectId, Origin, PERMISSION_BITS,
    Permissions, SectionId, Sibling, Slot, Timestamp, Update, Vector, VolumeName, ids::digest,
    versions::Version,
};
use crate::codec;

const MARK: &[u8] = b".conflict-";

/// How much of a name fits into its conflicts' names, beside the longest node name.
pub(super) const MAX_STEM: usize = Name::MAX_LEN - 1 - MARK.len() - 63 - 1 - 8;

/// An object, as a replica shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Occupant {
    /// Its id.
    pub id: ObjectId,
    /// Its cells.
    pub object: Arc<Object>,
    /// Where it is shown. A section's root is shown nowhere.
    pub slot: Option<Slot>,
    /// Its attributes.
    pub attributes: Attributes,
    /// How many names it has. A directory's count includes `.`, and each `..` that leads to it.
    pub links: u32,
    /// The updates that made it what it is, less the stable ones.
    pub version: Vector,
}

/// One name in a directory, with everything that is there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The name.
    pub name: Name,
    /// The updates that brought objects to this name or took them away, less the stable ones.
    pub version: Vector,
    /// The objects there, by id. Concurrent creates and renames leave more than one.
    pub occupants: Vec<Occupant>,
}

/// A file, directory or link, as users see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    /// What it is called.
    pub name: Name,
    /// The object behind it.
    pub id: ObjectId,
    /// Its bytes, unless it is a directory.
    pub content: Option<Content>,
    /// Its attributes.
    pub attributes: Attributes,
    /// How many names it has, counted as in [`Occupant::links`].
    pub links: u32,
    /// The update that wrote its content, or placed the directory.
    pub origin: Option<Origin>,
    /// Whether it lost a conflict, and is shown beside the winner.
    pub loser: bool,
    /// The content siblings it stands for. Concurrent appends and equal writes give more than one.
    pub siblings: Vec<(ObjectId, Dot)>,
    /// The appends that its content has. A command's client is not sent this.
    #[serde(skip)]
    pub append_log: AppendLog,
}

impl Occupant {
    /// An object that has no cells, and so is shown nowhere.
    pub fn absent(id: ObjectId) -> Self {
        Self {
            id,
            object: Arc::default(),
            slot: None,
            attributes: Attributes::default(),
            links: 0,
            version: Vector::default(),
        }
    }

    /// Its mode, owner and group. A version of a file can have narrower ones.
    pub fn permissions(&self) -> Permissions {
        Permissions::of(self.id, self.attributes)
    }

    /// Whether a merge shows the object somewhere other than at one of its own links.
    pub fn is_displaced(&self) -> bool {
        self.slot.as_ref().is_some_and(|slot| self.object.link_at(slot).is_none())
    }

    /// Leaves out the cells of a file's other names, which only the plan of a write needs. Its count of links stays.
    pub fn drop_other_names(&mut self) {
        if self.links > 1
            && !self.id.is_directory()
            && !self.object.has_left_its_barriers()
            && let Some(link) = self.slot.as_ref().and_then(|slot| self.object.link_at(slot))
        {
            self.object = Arc::new(self.object.with_only(link));
        }
    }

    /// Whether `dot`, which wrote one of its cells, is known to be stable.
    pub fn is_stable(&self, dot: Dot) -> bool {
        !self.version.has(self.id.section, dot)
    }

    /// The occupant after `update`, on a replica that has nothing concurrent.
    #[must_use]
    pub fn after(mut self, update: &Update) -> Self {
        let Some(change) = update.changes.get(&self.id) else { return self };
        Arc::make_mut(&mut self.object).apply(change, &update.origin);
        self.attributes = self.object.attributes.values();
        self.version.add(self.id.section, update.dot());
        if !change.places.is_empty() {
            let links = self.object.links();
            let kept = self.slot.as_ref().filter(|slot| links.contains(slot));
            self.slot = kept.or(links.first().copied()).cloned();
            self.links = match links.len() as u32 {
                1 if self.id.is_directory() => self.links.max(2),
                count => count,
            };
        }
        self
    }

    /// This directory as an item called `name`.
    pub fn directory_item(&self, name: Name) -> Item {
        Item {
            name,
            id: self.id,
            content: None,
            attributes: self.attributes,
            links: self.links,
            origin: self.object.claim().map(|place| place.origin.clone()),
            loser: false,
            siblings: Vec::new(),
            append_log: AppendLog::default(),
        }
    }

    fn file_item(&self, name: Name, content: &Sibling<Content>, loser: bool) -> Item {
        let mut attributes =
            self.object.version_attributes(self.id, &content.value, self.attributes);
        let mut links = self.links;
        if loser {
            // A loser shows the time written along with it. If that has since been superseded,
            // the time of the write is nearer the truth than the winner's is.
            let times = self.object.attributes.modified.siblings();
            let time = times.iter().find(|time| time.origin.dot == content.origin.dot);
            attributes.modified = Some(time.map_or(content.origin.time, |time| time.value));
            links = 1;
        }
        Item {
            name,
            id: self.id,
            content: Some(content.value.clone()),
            attributes,
            links,
            origin: Some(content.origin.clone()),
            loser,
            siblings: vec![(self.id, content.origin.dot)],
            append_log: self.object.append_log(content),
        }
    }
}

impl Item {
    /// What it is.
    pub fn kind(&self) -> Kind {
        self.id.kind
    }

    /// Whether there are names below it, in this volume or in a grafted one.
    pub fn is_directory(&self) -> bool {
        matches!(self.kind(), Kind::Directory | Kind::Graft)
    }

    /// The volume that appears in its place, if it is a graft point.
    pub fn grafted(&self) -> Option<VolumeName> {
        if self.kind() == Kind::Graft { self.content.as_ref()?.volume() } else { None }
    }

    /// Its permission, set-id and sticky bits.
    pub fn mode(&self) -> u32 {
        self.attributes.mode_of(self.id) & PERMISSION_BITS
    }

    /// Its mode, owner and group.
    pub fn permissions(&self) -> Permissions {
        Permissions::of(self.id, self.attributes)
    }

    /// Narrows the item's permissions, because it also represents an object with `other` permissions.
    pub(super) fn merge_permissions(&mut self, other: Permissions) {
        self.attributes = self.attributes.with_permissions(self.permissions().merged_with(other));
    }

    /// Its modification time.
    pub fn modified(&self) -> Timestamp {
        self.attributes.modified.unwrap_or_default()
    }

    /// The attributes that a copy keeps when the content is written again.
    pub fn kept_attributes(&self) -> Attributes {
        Attributes { changed: None, ..self.attributes }
    }

    /// Its size in bytes. A directory's is 0.
    pub fn size(&self) -> u64 {
        if self.is_directory() { 0 } else { self.content.as_ref().map_or(0, Content::size) }
    }
}

impl Entry {
    /// A name without objects, and without a tombstone.
    pub fn vacant(name: Name) -> Self {
        Self { name, version: Vector::default(), occupants: Vec::new() }
    }

    /// The object `id`, if it has this name.
    pub fn occupant(&self, id: ObjectId) -> Option<&Occupant> {
        self.occupants.iter().find(|occupant| occupant.id == id)
    }

    /// The section whose top has this name.
    pub fn section(&self) -> Option<SectionId> {
        self.occupants.iter().find_map(|occupant| occupant.id.leads_to())
    }

    /// The directories with this name, which are shown as one. A section with this name hides them.
    pub fn directories(&self) -> impl Iterator<Item = &Occupant> {
        let shown = if self.section().is_some() { &[] } else { &self.occupants[..] };
        shown.iter().filter(|occupant| occupant.id.is_directory())
    }

    /// What users see: the winner under this name, then each loser under its own.
    pub fn items(&self) -> Vec<Item> {
        let directory = self.directories().next().map(|first| {
            let subdirectories = self.directories().map(|part| part.links.checked_sub(2));
            let links = subdirectories.sum::<Option<u32>>().map_or(1, |count| count + 2);
            let mut item = Item { links, ..first.directory_item(self.name.clone()) };
            self.directories().skip(1).for_each(|part| item.merge_permissions(part.permissions()));
            item
        });
        // Only the section itself has the attributes of its top.
        let top = self.section().map(|section| Occupant::absent(section.top()));
        let top = top.map(|top| top.directory_item(self.name.clone()));
        let mut items = Vec::from_iter(top.or(directory));

        for version in Version::all_at(self) {
            let Version { file, content } = version;
            if items.iter_mut().any(|item| version.merge_into(item)) {
                continue;
            }
            items.push(match items.is_empty() {
                true => file.file_item(self.name.clone(), content, false),
                false => {
                    let name = conflict_name(&self.name, file.id, &content.origin);
                    file.file_item(name, content, true)
                }
            });
        }
        items
    }
}

/// `.NAME.conflict-NODE-ID`, which neither `*` nor `*.conf` matches.
pub(crate) fn conflict_name(name: &Name, object: ObjectId, origin: &Origin) -> Name {
    let id = u32::from_be_bytes(digest(&codec::encode(&(object, origin.dot))));
    loser_name(name, &format!("{}-{id:08x}", origin.author.node))
}

fn loser_name(name: &Name, suffix: &str) -> Name {
    let stem = &name.as_bytes()[..name.as_bytes().len().min(MAX_STEM)];
    Name::trusted([b".", stem, MARK, suffix.as_bytes()].concat())
}

impl Name {
    /// The name that `object` moves to, if it leads to a section and another section has taken this name. It
    /// follows from the id alone, so a node can find the section without a replica of its parent.
    #[must_use]
    pub fn displaced_by_section(&self, object: ObjectId) -> Self {
        let id = object.leads_to().map_or(u64::from_be_bytes(digest(&object.unique)), |it| it.0);
        self.displaced_as(id)
    }

    /// Like [`displaced_by_section`](Self::displaced_by_section), for the point of `section`.
    #[must_use]
    pub fn of_displaced_section(&self, section: SectionId) -> Self {
        self.displaced_as(section.0)
    }

    fn displaced_as(&self, id: u64) -> Self {
        loser_name(self, &format!("section-{id:016x}"))
    }

    /// What the names of this name's losers begin with.
    pub fn loser_prefix(&self) -> Self {
        loser_name(self, "")
    }

    /// Whether a conflict's loser could be called this.
    pub fn may_be_loser(&self) -> bool {
        conflict_stem(self).is_some()
    }
}

/// The first and last names whose losers could be called `name`.
pub(crate) fn conflict_stem(name: &Name) -> Option<(Name, Name)> {
    let rest = name.as_bytes().strip_prefix(b".")?;
    let mark = rest.windows(MARK.len()).rposition(|window| window == MARK)?;
    let first = Name::new(&rest[..mark]).ok()?;
    let mut last = first.as_bytes().to_vec();
    if last.len() == MAX_STEM {
        last.resize(Name::MAX_LEN, 0xff);
    }
    Some((first, Name::trusted(last)))
}
