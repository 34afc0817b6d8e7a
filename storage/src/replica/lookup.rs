//! Reading the tree.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, RangeBounds},
};

use super::{
    Answer, DeadEnd, Page, Query, Route, State,
    schema::{NAME_TOMBSTONES, NAMES, OBJECTS, Occupancy},
};
use crate::{
    Result, codec,
    model::{
        Entry, Extent, IdPrefix, Kind, Name, ObjectId, Occupant, Path, SectionId, Slot,
        conflict_stem,
    },
};

const PAGE_NAMES: usize = 512;
const PAGE_BYTES: usize = 512 << 10;

impl State {
    /// Follows a route, within the section of its base. Symbolic links are not followed.
    pub fn answer(&self, query: &Query) -> Result<Answer> {
        let top = query.route.base.section.top();
        let root = self.occupant(top, None)?;
        let (path, dead_end) = match self.locate(&query.route)? {
            Ok(path) => (path, None),
            Err(dead_end) => (query.route.path.clone(), Some(dead_end)),
        };
        let mut answer =
            Answer { path: path.clone(), dead_end, root, steps: Vec::new(), page: None };
        if answer.dead_end.is_some() {
            return Ok(answer);
        }
        let mut directories = vec![top];
        for (depth, name) in path.names().iter().enumerate() {
            let entry = self.entry(&directories, name)?;
            if entry.occupants.is_empty()
                && depth + 1 == path.names().len()
                && let Some((first, last)) = conflict_stem(name)
            {
                let range = (Bound::Included(first), Bound::Included(last));
                answer.page = Some(self.page(&directories, range)?);
            }
            directories = entry.directories().map(|directory| directory.id).collect();
            answer.steps.push(entry);
            if directories.is_empty() {
                return Ok(answer);
            }
        }
        let Some(start) = query.listing.start() else { return Ok(answer) };
        answer.page = Some(self.page(&directories, (start, Bound::Unbounded))?);
        Ok(answer)
    }

    /// Every entry of the directory that `directories` make up, read a page at a time.
    pub fn entries(&self, directories: &[ObjectId]) -> impl Iterator<Item = Result<Entry>> {
        let mut start = Some(Bound::Unbounded);
        let pages = std::iter::from_fn(move || {
            Some(match self.page(directories, (start.take()?, Bound::Unbounded)) {
                Ok(page) => {
                    if let Bound::Included(last) = page.range.1 {
                        start = Some(Bound::Excluded(last));
                    }
                    page.entries.into_iter().map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            })
        });
        pages.flatten()
    }

    /// One name of the directory that `directories` make up.
    pub fn entry(&self, directories: &[ObjectId], name: &Name) -> Result<Entry> {
        let at = |&directory| {
            let slot = Slot { directory, name: name.clone() };
            Ok((directory, self.occupancy(&slot)?.unwrap_or_default()))
        };
        self.entry_of(name, directories.iter().map(at).collect::<Result<_>>()?)
    }

    /// The entry of `name`, given what each directory has there.
    fn entry_of(&self, name: &Name, parts: Vec<(ObjectId, Occupancy)>) -> Result<Entry> {
        let mut entry = Entry::vacant(name.clone());
        for (directory, occupancy) in parts {
            entry.version = self.version_after(&entry.version, &occupancy.version);
            entry.occupants.reserve_exact(occupancy.occupants.len());
            for id in occupancy.occupants {
                let slot = Slot { directory, name: name.clone() };
                entry.occupants.push(self.occupant(id, Some(slot))?);
            }
        }
        entry.occupants.sort_by_key(|occupant| occupant.id);
        Ok(entry)
    }

    /// The path from its section's top that `route` stands for.
    fn locate(&self, Route { base, path }: &Route) -> Result<Result<Path, DeadEnd>> {
        if *base == base.section.top() {
            return Ok(Ok(path.clone()));
        }
        let Some(slot) = self.with_record(*base, |record| record.shown.first().cloned())? else {
            return Ok(Err(DeadEnd::Gone(Box::new(self.occupant(*base, None)?))));
        };
        let whole = self.path_of(slot)?.map(|start| [start.names(), path.names()].concat());
        Ok(whole.and_then(|names| names.try_into().ok()).ok_or(DeadEnd::TooDeep))
    }

    /// The path that leads to `slot`, if there is one that is short enough to be used.
    pub(super) fn path_of(&self, mut slot: Slot) -> Result<Option<Path>> {
        let mut names = vec![slot.name];
        while slot.directory != slot.directory.section.top() {
            match self.record(slot.directory)?.shown.pop() {
                Some(parent) if names.len() < Path::MAX_LEN => slot = parent,
                _ => return Ok(None),
            }
            names.push(slot.name);
        }
        names.reverse();
        Ok(names.try_into().ok())
    }

    fn occupant(&self, id: ObjectId, slot: Option<Slot>) -> Result<Occupant> {
        self.with_record(id, |record| {
            let links = match record.shown.len() as u32 {
                count if id.is_anchor() || (id.is_directory() && count > 0) => {
                    2 + record.subdirectories
                }
                count => count,
            };
            let object = record.object.clone();
            let version = record.version.beyond(&self.knowledge.stable);
            Occupant { id, attributes: object.attributes.values(), object, slot, links, version }
        })
    }

    /// An object of `section` whose id begins with `prefix`, if there is one.
    pub fn object_with_prefix(
        &self,
        section: SectionId,
        prefix: IdPrefix,
    ) -> Result<Option<ObjectId>> {
        for kind in Kind::ALL {
            let mut rows =
                self.tables.scan_encoded(&OBJECTS, &((section, kind), prefix.0), Bound::Unbounded);
            if let Some((id, _)) = rows.next().transpose()? {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    pub(super) fn has_children(&self, directory: ObjectId) -> Result<bool> {
        Ok(self.first_child(directory)?.is_some())
    }

    pub(super) fn first_child(&self, directory: ObjectId) -> Result<Option<Occupancy>> {
        let first = self.tables.scan(&NAMES, &directory, Bound::Unbounded).next().transpose()?;
        Ok(first.map(|(_, occupancy)| occupancy))
    }

    /// What is at `slot`, and which updates made it so.
    pub(super) fn occupancy(&self, slot: &Slot) -> Result<Option<Occupancy>> {
        if let Some(occupancy) = self.tables.get(&NAMES, slot)? {
            return Ok(Some(occupancy));
        }
        let name_tombstone = self.tables.get(&NAME_TOMBSTONES, slot)?;
        Ok(name_tombstone.map(|version| Occupancy { occupants: Vec::new(), version }))
    }

    /// The bodies at and below `route`, in its section.
    pub fn bodies_under(&self, route: Route) -> Result<BTreeSet<Extent>> {
        let answer = self.answer(&Query::at(route))?;
        let content = answer.target().and_then(|(_, item)| item.content);
        let mut bodies = BTreeSet::from_iter(content.iter().flat_map(|it| it.roots()));
        let mut pending = answer.directory_ids(answer.path.names().len());
        while let Some(directory) = pending.pop() {
            for entry in self.entries(&[directory]) {
                let entry = entry?;
                bodies.extend(entry.occupants.iter().flat_map(|found| found.object.bodies()));
                pending.extend(entry.directories().map(|found| found.id));
            }
        }
        Ok(bodies)
    }

    /// As much of `range` as fits in a page.
    fn page(&self, directories: &[ObjectId], range: (Bound<Name>, Bound<Name>)) -> Result<Page> {
        let mut names = BTreeMap::<_, Vec<_>>::new();
        let mut empty = true;
        for &directory in directories {
            let start = range.0.clone().map(|name| Slot { directory, name });
            let taken = self.tables.scan(&NAMES, &directory, start.as_ref());
            let vacant = self.tables.scan(&NAME_TOMBSTONES, &directory, start.as_ref());
            let vacant = vacant.map(|row| {
                row.map(|(slot, version)| (slot, Occupancy { occupants: Vec::new(), version }))
            });
            let within = |row: &Result<(Slot, _)>| {
                row.as_ref().map_or(true, |(slot, _)| range.contains(&slot.name))
            };
            let taken = taken.take_while(within).take(PAGE_NAMES);
            for row in taken.chain(vacant.take_while(within).take(PAGE_NAMES)) {
                let (slot, occupancy) = row?;
                empty &= occupancy.occupants.is_empty();
                names.entry(slot.name).or_default().push((directory, occupancy));
            }
            empty = empty
                && (range == (Bound::Unbounded, Bound::Unbounded)
                    || !self.has_children(directory)?);
        }
        let mut page = Page { directories: directories.to_vec(), range, entries: vec![], empty };
        let mut bytes = 0;
        for (name, parts) in names {
            let entry = self.entry_of(&name, parts)?;
            bytes += codec::size(&entry);
            page.entries.push(entry);
            if page.entries.len() == PAGE_NAMES || bytes >= PAGE_BYTES {
                page.range.1 = Bound::Included(name);
                break;
            }
        }
        Ok(page)
    }
}
