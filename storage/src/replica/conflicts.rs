//! Finding the names that are in conflict, and moving aside what a new section hides.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use super::{
    Query, Route, State,
    schema::{CONTESTED, OBJECTS},
};
use crate::{
    Result,
    model::{
        Change, Entry, Kind, Link, ObjectId, Occupant, Path, Place, SectionId, Slot, conflict_name,
    },
};

impl State {
    /// Whether any name in `section` has several objects or contents.
    pub fn has_contested_names(&self, section: SectionId) -> Result<bool> {
        Ok(self.tables.scan(&CONTESTED, &section, Bound::Unbounded).next().transpose()?.is_some())
    }

    /// The directories in `section` that share their name and their parent with another.
    pub fn merged_directories(&self, section: SectionId) -> Result<BTreeSet<ObjectId>> {
        let mut merged = BTreeSet::new();
        for row in self.tables.scan(&CONTESTED, &section, Bound::Unbounded) {
            let mut directories = self.occupancy(&row?.0)?.unwrap_or_default().occupants;
            directories.retain(|id| id.is_directory());
            if directories.len() > 1 {
                merged.extend(directories);
            }
        }
        Ok(merged)
    }

    /// The paths in `section` that have more than one version, or one that is set aside.
    ///
    /// The index lists the names with several objects or contents. Directories that share a name can have clashing names inside, so
    /// the cost also grows with the size of merged directories.
    pub fn conflicts(&self, section: SectionId) -> Result<BTreeSet<Path>> {
        let mut pending: Vec<(Path, Entry)> = Vec::new();
        for row in self.tables.scan(&CONTESTED, &section, Bound::Unbounded) {
            let Some(path) = self.path_of(row?.0)? else { continue };
            let answer =
                self.answer(&Query::at(Route { base: section.top(), path: path.clone() }))?;
            pending.extend(answer.last().map(|entry| (path, entry.clone())));
        }

        let (mut found, mut entered) = (BTreeSet::new(), BTreeSet::new());
        while let Some((path, entry)) = pending.pop() {
            let directories: Vec<_> = entry.directories().map(|directory| directory.id).collect();
            if directories.len() > 1 && entered.insert(path.clone()) {
                for child in self.entries(&directories) {
                    let child = child?;
                    if child.occupants.len() > 1
                        && (child.directories().count() > 1 || child.items().len() > 1)
                        && let Ok(path) = path.join(&child.name)
                    {
                        pending.push((path, child));
                    }
                }
            }
            if entry.name.is_set_aside_directory() {
                for version in self.entries(&directories) {
                    let version = version?;
                    if !version.occupants.is_empty()
                        && let Some(key) = version.name.key_of_set_aside()
                    {
                        found.extend(path.parent().join(&key).ok());
                    }
                }
            }
            if entry.items().len() > 1 {
                found.insert(path);
            }
        }
        Ok(found)
    }

    /// The changes that rename whatever a section point hides in `section`: a directory with the same name, or another section's
    /// point, made by someone who had not heard of the section. Every replica chooses the same new names.
    pub fn rename_hidden_by_sections(
        &self,
        section: SectionId,
    ) -> Result<BTreeMap<ObjectId, Change>> {
        let mut changes = BTreeMap::new();
        for row in self.tables.scan(&OBJECTS, &(section, Kind::Section), Bound::Unbounded) {
            let answer = self.answer(&Query::at(row?.0))?;
            let Some(entry) = answer.last() else { continue };
            let is_eclipsed = |found: &&Occupant| match found.id.leads_to() {
                Some(other) => Some(other) != entry.section(),
                None => found.id.is_directory(),
            };
            for found in entry.occupants.iter().filter(is_eclipsed) {
                let Some((slot, claim)) = found.slot.as_ref().zip(found.object.claim()) else {
                    continue;
                };
                let place = |name| Slot { name, ..*slot };
                let displaced = || place(slot.name.displaced_by_section(found.id));
                let aside = if found.object.is_fixed() {
                    Place { slot: displaced(), link: Link::Fixed }
                } else if found.id.is_directory() {
                    Place::linked(place(conflict_name(&slot.name, found.id, &claim.origin)))
                } else {
                    Place::linked(displaced())
                };
                let places = found.object.relink(slot, aside);
                changes.insert(found.id, Change { places, ..Change::default() });
            }
        }
        Ok(changes)
    }
}
