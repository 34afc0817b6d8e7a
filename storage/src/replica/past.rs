//! Reading the history: the versions at a path, a tree as it was, and what a conflict has come from.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    State,
    schema::{DEPARTED, NAMES, PAST, Past, Record},
};
use crate::{
    Result, codec,
    model::{
        Content, Dot, Entry, Item, Kind, Name, Object, ObjectId, Occupant, Origin, Path, SectionId,
        Sibling, Slot, Timestamp, Vector, conflict_name, conflict_stem,
    },
};

/// Only the last versions of a path are listed.
pub const MAX_VERSIONS: usize = 10_000;
const PAGE_NAMES: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

/// An object's arrival at a path, or its departure.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// The update that caused it.
    pub origin: Origin,
    /// The kind and size of what arrived. `None` means a departure.
    pub what: Option<(Kind, u64)>,
}

/// An item as it once was.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PastItem {
    /// The item.
    pub item: Item,
    /// Its extended attributes.
    pub extended: Vec<(Bytes, Bytes)>,
    /// Whether the history has the bytes that it had then. Otherwise only its name is of use.
    pub is_kept: bool,
}

/// One state of an object.
struct Revision {
    object: Arc<Object>,
    shown: Vec<Slot>,
    /// The update that ended it, unless it is the present one.
    until: Option<Origin>,
    /// Whether it keeps its bodies.
    has_bodies: bool,
}

/// What a change has left at a name: a directory, or one content of a file.
struct Arrival<'a> {
    id: ObjectId,
    slot: &'a Slot,
    object: &'a Arc<Object>,
    content: Option<&'a Sibling<Content>>,
}

/// What was at a path.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PastListing {
    /// The history has no gap after this time.
    pub since: Timestamp,
    /// Whether the history has every name at the time that was asked for. That is possible even before `since`.
    pub has_all_names: bool,
    /// The item itself.
    pub target: Option<PastItem>,
    /// One page of the directory's items, including the losers of conflicts.
    pub inside: Vec<PastItem>,
    /// The name after which there is more.
    pub rest: Option<Name>,
}

impl State {
    /// What has been at `path` of `section`, oldest first.
    pub fn versions(&self, section: SectionId, path: &Path) -> Result<Vec<Version>> {
        let mut versions = BTreeMap::new();
        self.each_version(section, path, |origin, arrival| {
            let what = arrival.map(|it| (it.id.kind, it.content.map_or(0, |it| it.value.size())));
            let listed =
                versions.entry(origin.rank()).or_insert(Version { origin: origin.clone(), what });
            // A rename takes one file away and brings another.
            listed.what = listed.what.or(what);
            if versions.len() > MAX_VERSIONS {
                versions.pop_first();
            }
        })?;
        Ok(versions.into_values().collect())
    }

    /// Calls `visit` for each update that has brought something restorable to `path`, or has taken something away.
    fn each_version(
        &self,
        section: SectionId,
        path: &Path,
        mut visit: impl FnMut(&Origin, Option<Arrival<'_>>),
    ) -> Result<()> {
        let mut places = self.ever_at(section, path)?;
        if let Some(winner) = winner_path(path) {
            places.append(&mut self.ever_at(section, &winner)?);
        }
        for (slot, id) in places {
            let is_beside = Some(&slot.name) != path.names().last();
            let is_wanted = |content: &&Sibling<Content>| {
                !is_beside
                    || path.names().last() == Some(&conflict_name(&slot.name, id, &content.origin))
            };
            let mut left = None;
            for revision in self.revisions(id)? {
                let Revision { object, shown, until, has_bodies } = revision?;
                if !shown.contains(&slot) {
                    if !is_beside && let Some(origin) = left.take() {
                        visit(&origin, None);
                    }
                    continue;
                }
                let contents = object.versions().filter(is_wanted);
                let contents = contents.filter(|it| has_bodies || !it.value.has_chunks());
                let directory = (id.is_directory() && !is_beside).then_some(None);
                for content in contents.map(Some).chain(directory) {
                    let origins = content.map(|it| &it.origin).into_iter();
                    let origins = origins.chain(placing(&object, &slot));
                    if let Some(origin) = origins.max_by_key(|origin| origin.rank()) {
                        visit(origin, Some(Arrival { id, slot: &slot, object: &object, content }));
                    }
                }
                left = until;
            }
        }
        Ok(())
    }

    /// The file that [`versions`](Self::versions) lists at exactly `time`, whether or not it won its name.
    fn version_at(
        &self,
        section: SectionId,
        path: &Path,
        time: Timestamp,
    ) -> Result<Option<PastItem>> {
        let mut found: Option<((u64, Dot), PastItem)> = None;
        self.each_version(section, path, |origin, arrival| {
            let Some(Arrival { id, slot, object, content: Some(content) }) = arrival else {
                return;
            };
            let is_outranked = found.as_ref().is_some_and(|(rank, _)| *rank >= origin.rank());
            if origin.time != time || is_outranked {
                return;
            }
            let occupants = vec![occupant(id, object.clone(), Some(slot.clone()))];
            let entry = Entry { occupants, ..Entry::vacant(slot.name.clone()) };
            let is_it = |item: &Item| item.siblings.contains(&(id, content.origin.dot));
            if let Some(item) = entry.items().into_iter().find(is_it) {
                found = Some((origin.rank(), past_item(&entry, item)));
            }
        })?;
        Ok(found.map(|(_, item)| item))
    }

    /// What was at `path` of `section` at `time`, by the clocks of the later changes' authors. A directory is listed from `after` on.
    pub fn past_listing(
        &self,
        (section, path): (SectionId, &Path),
        time: Timestamp,
        after: Option<&Name>,
    ) -> Result<PastListing> {
        let entry = self.walk_at(section, path, time)?;
        let target = self.target_at(section, path, &entry, time)?;
        let directories = directories(&entry);
        let mut names = BTreeSet::new();
        for &directory in &directories {
            let first = Slot { directory, name: after.cloned().unwrap_or(Name::least()) };
            let present = self.tables.scan(&NAMES, &directory, Bound::Included(&first));
            let first = (first, ObjectId::ROOT);
            let departed = self.tables.scan(&DEPARTED, &directory, Bound::Included(&first));
            names.append(&mut first_names(present.map(|row| Ok(row?.0.name)), after)?);
            names.append(&mut first_names(departed.map(|row| Ok(row?.0.0.name)), after)?);
        }

        let names_since = self.knowledge.history.since;
        let since = names_since.max(self.stripped()?.since);
        let has_all_names = names_since <= time;
        let mut listing = PastListing { since, has_all_names, target, ..PastListing::default() };
        let mut bytes = 0;
        for (index, name) in names.into_iter().enumerate() {
            let found = self.past_items(&self.entry_at(&directories, &name, time)?, time)?;
            bytes += codec::size(&found);
            listing.inside.extend(found);
            if index + 1 == PAGE_NAMES || bytes >= PAGE_BYTES {
                listing.rest = Some(name);
                break;
            }
        }
        Ok(listing)
    }

    /// The entry of `path` at `time`.
    fn walk_at(&self, section: SectionId, path: &Path, time: Timestamp) -> Result<Entry> {
        let (top, _) = self.revision_at(section.top(), time)?;
        let occupants = vec![occupant(section.top(), top, None)];
        let mut entry = Entry { occupants, ..Entry::vacant(Name::least()) };
        for name in path.names() {
            entry = self.entry_at(&directories(&entry), name, time)?;
        }
        Ok(entry)
    }

    /// What restoring `path`, which had `entry` at `time`, brings back.
    fn target_at(
        &self,
        section: SectionId,
        path: &Path,
        entry: &Entry,
        time: Timestamp,
    ) -> Result<Option<PastItem>> {
        let mut shown = self.past_items(entry, time)?.into_iter().next();
        if shown.is_none()
            && let Some(winner) = winner_path(path)
        {
            let beside = self.past_items(&self.walk_at(section, &winner, time)?, time)?;
            shown = beside.into_iter().find(|it| Some(&it.item.name) == path.names().last());
        }
        if shown.as_ref().is_some_and(|it| it.item.is_directory()) {
            return Ok(shown);
        }
        Ok(match (self.version_at(section, path, time)?, shown) {
            (Some(listed), Some(shown)) if listed.item.content == shown.item.content => Some(shown),
            (listed, shown) => listed.or(shown),
        })
    }

    /// The items of `entry`, as they were at `time`, winner first.
    fn past_items(&self, entry: &Entry, time: Timestamp) -> Result<Vec<PastItem>> {
        let each = |item: Item| {
            Ok(PastItem { is_kept: self.keeps(&item, time)?, ..past_item(entry, item) })
        };
        entry.items().into_iter().map(each).collect()
    }

    /// Whether the bytes of `item` are those that it had at `time`, and are still here.
    fn keeps(&self, item: &Item, time: Timestamp) -> Result<bool> {
        let Some((content, origin)) = item.content.as_ref().zip(item.origin.as_ref()) else {
            return Ok(true);
        };
        // Before a gap, the oldest state that is remembered can be a later one.
        if time < self.knowledge.history.since && time < origin.time {
            return Ok(false);
        }
        let mut lacked = Vec::from_iter(content.roots());
        for id in BTreeSet::from_iter(item.siblings.iter().map(|(id, _)| *id)) {
            for revision in self.revisions(id)? {
                if lacked.is_empty() {
                    return Ok(true);
                }
                let Revision { object, has_bodies, .. } = revision?;
                lacked.retain(|&body| !has_bodies || object.bodies().all(|kept| kept != body));
            }
        }
        Ok(lacked.is_empty())
    }

    /// The common ancestor of the `count` versions of a conflict at `path`. Each content that several updates meant to replace is a
    /// fork, and the ancestor is the latest fork that accounts for `count` branches.
    pub fn ancestor(
        &self,
        (section, path): (SectionId, &Path),
        count: usize,
    ) -> Result<Option<Content>> {
        let (mut kept, mut successors) = (BTreeMap::new(), BTreeMap::<Dot, BTreeSet<Dot>>::new());
        for id in BTreeSet::from_iter(self.ever_at(section, path)?.into_iter().map(|(_, id)| id)) {
            for row in self.tables.scan(&PAST, &id, Bound::Unbounded) {
                let (key, past) = row?;
                let contents = past.object.content.siblings();
                kept.extend(contents.iter().map(|it| (it.origin.rank(), key)));
                for old in past.replaced {
                    successors.entry(old).or_default().insert(past.until.dot);
                }
            }
        }
        let (mut branches, mut counted) = (1, BTreeSet::new());
        for ((_, dot), key) in kept.into_iter().rev() {
            // Equal contents are replaced together, and make one fork.
            if let Some(updates) = successors.get(&dot).filter(|&it| counted.insert(it)) {
                branches += updates.len() - 1;
            }
            if branches >= count {
                let past = self.tables.get(&PAST, &key)?;
                let is_stripped = self.stripped()?.has(key.1);
                let mut contents = past.iter().flat_map(|past| past.object.content.siblings());
                let content = contents.find(|it| it.origin.dot == dot).map(|it| it.value.clone());
                return Ok(content.filter(|it| !is_stripped || !it.has_chunks()));
            }
        }
        Ok(None)
    }

    /// The last update that has taken something from `slot`, if that is remembered.
    pub fn departure(&self, slot: &Slot) -> Result<Option<Origin>> {
        let mut last = None;
        for row in self.tables.scan(&DEPARTED, slot, Bound::Unbounded) {
            let ((_, id), number) = row?;
            last = last.max(Some((number, id)));
        }
        let Some((number, id)) = last else { return Ok(None) };
        Ok(self.tables.get(&PAST, &(id, number))?.map(|past| past.until))
    }

    /// The objects that are or were at `slot`.
    fn past_occupants(&self, slot: &Slot) -> Result<BTreeSet<ObjectId>> {
        let present = self.tables.get(&NAMES, slot)?.unwrap_or_default().occupants;
        let departed = self.tables.scan(&DEPARTED, slot, Bound::Unbounded).map(|row| Ok(row?.0.1));
        departed.chain(present.into_iter().map(Ok)).collect()
    }

    fn ever_at(&self, section: SectionId, path: &Path) -> Result<Vec<(Slot, ObjectId)>> {
        let (mut directories, mut found) = (vec![section.top()], Vec::new());
        for name in path.names() {
            found.clear();
            for directory in directories {
                let slot = Slot { directory, name: name.clone() };
                found.extend(self.past_occupants(&slot)?.into_iter().map(|id| (slot.clone(), id)));
            }
            directories = found.iter().map(|&(_, id)| id).filter(|id| id.is_directory()).collect();
        }
        Ok(found)
    }

    /// Each state of `id`, up to the present one.
    fn revisions(&self, id: ObjectId) -> Result<impl Iterator<Item = Result<Revision>>> {
        let stripped = self.stripped()?;
        let past = self.tables.scan(&PAST, &id, Bound::Unbounded).map(move |row| {
            let ((_, number), Past { object, shown, until, .. }) = row?;
            Ok(Revision { object, shown, until: Some(until), has_bodies: !stripped.has(number) })
        });
        Ok(past.chain(std::iter::once_with(move || {
            let Record { object, shown, .. } = self.record(id)?;
            Ok(Revision { object, shown, until: None, has_bodies: true })
        })))
    }

    fn revision_at(&self, id: ObjectId, time: Timestamp) -> Result<(Arc<Object>, Vec<Slot>)> {
        let had_ended =
            |revision: &Revision| revision.until.as_ref().is_some_and(|it| it.time <= time);
        let revision = self.revisions(id)?.find(|revision| !revision.as_ref().is_ok_and(had_ended));
        Ok(revision.transpose()?.map(|it| (it.object, it.shown)).unwrap_or_default())
    }

    fn entry_at(&self, directories: &[ObjectId], name: &Name, time: Timestamp) -> Result<Entry> {
        let mut entry = Entry::vacant(name.clone());
        for slot in directories.iter().map(|&directory| Slot { directory, name: name.clone() }) {
            for id in self.past_occupants(&slot)? {
                let (object, shown) = self.revision_at(id, time)?;
                if shown.contains(&slot)
                    && placing(&object, &slot).is_none_or(|origin| origin.time <= time)
                {
                    entry.occupants.push(occupant(id, object, Some(slot.clone())));
                }
            }
        }
        Ok(entry)
    }
}

/// The update that gave `object` the name `slot`.
fn placing<'a>(object: &'a Object, slot: &Slot) -> Option<&'a Origin> {
    let mut places = object.places.values().flat_map(|link| link.siblings());
    let place = places.find(|place| place.value.is_linked() && place.value.slot == *slot)?;
    Some(&place.origin)
}

fn occupant(id: ObjectId, object: Arc<Object>, slot: Option<Slot>) -> Occupant {
    let (attributes, links) = (object.attributes.values(), object.links().len() as u32);
    Occupant { id, object, slot, attributes, links, version: Vector::default() }
}

fn directories(entry: &Entry) -> Vec<ObjectId> {
    entry.directories().map(|directory| directory.id).collect()
}

fn past_item(entry: &Entry, item: Item) -> PastItem {
    let extended =
        entry.occupant(item.id).into_iter().flat_map(|it| it.object.extended_attributes());
    let extended = extended.map(|(name, value)| (name.clone(), value.clone())).collect();
    PastItem { item, extended, is_kept: true }
}

/// The path beside which `path` would be a loser.
fn winner_path(path: &Path) -> Option<Path> {
    let (winner, _) = conflict_stem(path.names().last()?)?;
    path.parent().join(&winner).ok()
}

fn first_names(
    names: impl Iterator<Item = Result<Name>>,
    after: Option<&Name>,
) -> Result<BTreeSet<Name>> {
    let mut first = BTreeSet::new();
    for name in names {
        first.extend(Some(name?).filter(|name| Some(name) != after));
        if first.len() == PAGE_NAMES {
            break;
        }
    }
    Ok(first)
}
