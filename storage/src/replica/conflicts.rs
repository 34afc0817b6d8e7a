use std::{collections::BTreeSet, ops::Bound};

use super::{Query, Route, State, schema::CONTESTED};
use crate::{
    Result,
    model::{Entry, ObjectId, Path, SectionId},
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
    /// The index knows the names with several objects or contents. Where those are directories,
    /// their names may clash too, so the work also follows the size of merged directories.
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
                    let key = version.name.key_of_set_aside();
                    if let Some(key) = key.filter(|_| !version.occupants.is_empty()) {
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
}
