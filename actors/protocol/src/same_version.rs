//! The same-version criterion (thesis §2.1).
//!
//! The first access of a file under it *fixes* what was at that name. Later answers are still checked
//! against the view, and then have the fixed version put in place of theirs. Directories are never
//! fixed. What the entity reads at another level, or writes, moves its fixed version forward, so
//! the levels together never go backwards.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, RangeBounds},
    sync::Arc,
};

use pawl_storage::{
    Result, codec,
    model::{
        EntityName, Entry, Extent, Kind, Name, ObjectId, Occupant, Path, Slot, Update, Vector,
    },
    replica::{Answer, Route},
    table::{ClientTable, Table, Tables},
};

const FIXED: Table<(EntityName, Slot), Fixed> = Table::of_client(ClientTable::Fixed);

/// The most bytes that the fixed versions of one volume may take. Inline files count in full.
pub const MAX_FIXED_BYTES: usize = 64 << 20;

/// What was at a name, and the path that led there.
type Fixed = (Path, Entry);

/// The versions that each entity has fixed.
#[derive(Default)]
pub struct FixedVersions {
    entities: BTreeMap<EntityName, Names>,
    bytes: usize,
    /// The bodies of the versions that were fixed or shown since the last `take_used`.
    used: Vec<Extent>,
}

#[derive(Default)]
struct Names {
    by_slot: BTreeMap<Slot, Fixed>,
    by_object: BTreeSet<(ObjectId, Slot)>,
}

/// One entity's part of [`FixedVersions`], while it is being changed.
pub(super) struct Fixing<'a> {
    entity: &'a EntityName,
    names: &'a mut Names,
    bytes: &'a mut usize,
    used: &'a mut Vec<Extent>,
    tables: &'a mut Tables,
}

/// There is no room to fix another version.
pub(super) struct Full;

impl FixedVersions {
    pub(super) fn load(tables: &Tables) -> Result<Self> {
        let mut all = Self::default();
        for row in tables.all(&FIXED) {
            let ((entity, slot), fixed) = row?;
            all.bytes += codec::size(&fixed);
            all.entities.entry(entity).or_default().insert(slot, fixed);
        }
        Ok(all)
    }

    /// At how many names `entity` has fixed a version.
    pub fn count(&self, entity: &EntityName) -> usize {
        self.entities.get(entity).map_or(0, |names| names.by_slot.len())
    }

    /// Whether there is no room to fix another version.
    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_FIXED_BYTES
    }

    /// The bodies that should be retained from now on.
    pub(super) fn take_used(&mut self) -> Vec<Extent> {
        std::mem::take(&mut self.used)
    }

    /// Whether `answer` has a file that `entity` was not shown, because it has fixed another version of that name.
    pub fn hides(&self, entity: &EntityName, answer: &Answer) -> bool {
        let Some(names) = self.entities.get(entity) else { return false };
        let is_hidden = |directories: &[ObjectId], entry: &Entry| {
            let fixed = match names.at(directories, &entry.name) {
                Some(fixed) if is_fixable(entry) => fixed.items(),
                _ => return false,
            };
            entry.items().iter().any(|item| fixed.iter().all(|seen| seen.content != item.content))
        };
        let is_last_hidden =
            |entry| is_hidden(&answer.directory_ids(answer.steps.len() - 1), entry);
        let mut pages = answer.page.iter();
        answer.last().is_some_and(is_last_hidden)
            || pages.any(|page| page.entries.iter().any(|it| is_hidden(&page.directories, it)))
    }

    /// Makes `change` to the versions of `entity`.
    pub(super) fn change<T>(
        &mut self,
        entity: &EntityName,
        tables: &mut Tables,
        change: impl FnOnce(&mut Fixing<'_>) -> T,
    ) -> T {
        let mut names = self.entities.remove(entity).unwrap_or_default();
        let result = change(&mut Fixing {
            entity,
            names: &mut names,
            bytes: &mut self.bytes,
            used: &mut self.used,
            tables,
        });
        if !names.by_slot.is_empty() {
            self.entities.insert(entity.clone(), names);
        }
        result
    }
}

impl Names {
    fn insert(&mut self, slot: Slot, fixed: Fixed) {
        self.by_object.extend(fixed.1.occupants.iter().map(|found| (found.id, slot.clone())));
        self.by_slot.insert(slot, fixed);
    }

    fn at(&self, directories: &[ObjectId], name: &Name) -> Option<&Entry> {
        slots(directories, name).find_map(|slot| Some(&self.by_slot.get(&slot)?.1))
    }

    fn slots_of(&self, id: ObjectId) -> impl Iterator<Item = &Slot> {
        let first = Slot { directory: ObjectId::ROOT, name: Name::least() };
        let rows = self.by_object.range((id, first)..);
        rows.take_while(move |(other, _)| *other == id).map(|(_, slot)| slot)
    }

    fn object(&self, id: ObjectId) -> Option<&Occupant> {
        self.by_slot.get(self.slots_of(id).next()?)?.1.occupant(id)
    }

    /// The fixed names of `directory` in `range`.
    fn within(&self, directory: ObjectId, range: &(Bound<Name>, Bound<Name>)) -> Vec<Name> {
        let slots =
            self.by_slot.range(Slot { directory, name: Name::least() }..).map(|(slot, _)| slot);
        let names = slots.take_while(|slot| slot.directory == directory).map(|slot| &slot.name);
        names.filter(|name| range.contains(name)).cloned().collect()
    }
}

impl Fixing<'_> {
    /// Puts the fixed versions into `answer`, and fixes its other files.
    pub fn impose(&mut self, answer: &mut Answer) -> Result<(), Full> {
        let mut outcome = Ok(());
        self.each_shown(answer, |this, directories, path, entry| {
            if is_fixable(entry)
                && let Some(fixed) = this.names.at(directories, &entry.name)
            {
                *entry = fixed.clone();
                this.used.extend(entry.occupants.iter().flat_map(|found| found.object.bodies()));
                // Its directory has been renamed, and `forget` goes by the path.
                if slots(directories, &entry.name)
                    .any(|slot| this.names.by_slot.get(&slot).is_some_and(|(at, _)| *at != path))
                {
                    this.unfix(directories, &entry.name);
                    this.fix(directories, path, entry);
                }
                return;
            }
            this.unfix(directories, &entry.name);
            // The file may be fixed under another of its names, or under the name it had before a rename.
            for found in &mut entry.occupants {
                if let Some(old) = this.names.object(found.id) {
                    *found =
                        Occupant { slot: found.slot.take(), links: found.links, ..old.clone() };
                }
            }
            if *this.bytes >= MAX_FIXED_BYTES && is_fixable(entry) && !entry.occupants.is_empty() {
                outcome = Err(Full);
            } else {
                this.fix(directories, path, entry);
            }
        });
        outcome
    }

    /// Moves the fixed versions forward to those in `answer`, which the entity is shown unchanged.
    pub fn follow_read(&mut self, answer: &Answer) {
        if let Some(gone) = answer.gone() {
            self.unfix_object(gone.id);
        }
        self.each_shown(&mut answer.clone(), |this, directories, path, entry| {
            let is_same = |fixed: &Entry| fixed.items() == entry.items();
            if this.names.at(directories, &entry.name).is_some_and(is_same) {
                return;
            }
            let mut was_fixed = this.unfix(directories, &entry.name);
            entry.occupants.iter().for_each(|found| was_fixed |= this.unfix_object(found.id));
            if was_fixed {
                this.fix(directories, path, entry);
            }
        });
    }

    /// Moves the fixed versions forward to what `update`, planned from `answers`, has written. If `fixes` is
    /// set, written files that had no fixed version get one.
    pub fn follow_write(&mut self, answers: &[Answer], update: &Update, fixes: bool) {
        // A name stays fixed even if the file that was there is replaced by another.
        let has_fixed_name = |answer: &Answer| {
            answer.last().is_some_and(|entry| {
                self.names.at(&answer.directory_ids(answer.steps.len() - 1), &entry.name).is_some()
            })
        };
        let were_fixed = Vec::from_iter(answers.iter().map(has_fixed_name));
        let mut written = Vec::new();
        for (&id, change) in update.changes.iter().filter(|(id, _)| !id.is_directory()) {
            let before = answers.iter().flat_map(Answer::occupants).find(|found| found.id == id);
            let mut after = before.cloned().unwrap_or(Occupant::absent(id)).after(update);
            if change.content.value.is_none()
                && let Some(old) = self.names.object(id)
            {
                Arc::make_mut(&mut after.object).content = old.object.content.clone();
            }
            written.push((after, self.unfix_object(id)));
        }
        for (answer, was_fixed) in answers.iter().zip(were_fixed) {
            // What was a file, or absent, is a directory for the entity from now on.
            let passed = answer.steps.len() - usize::from(answer.last().is_some());
            for (depth, step) in answer.steps[..passed].iter().enumerate() {
                self.unfix(&answer.directory_ids(depth), &step.name);
            }
            let Some(entry) = answer.last() else { continue };
            let directories = answer.directory_ids(passed);
            self.unfix(&directories, &entry.name);
            let is_here =
                |it: &Occupant| slots(&directories, &entry.name).any(|slot| it.slot == Some(slot));
            let here = written
                .iter()
                .filter(|(after, was)| is_here(after) && (fixes || was_fixed || *was));
            let occupants = here.map(|(after, _)| after.clone()).collect();
            self.fix(&directories, answer.path.clone(), &Entry { occupants, ..entry.clone() });
        }
    }

    /// Drops the fixed version at the end of `answer`. Returns whether there was one.
    pub fn unfix_last(&mut self, answer: &Answer) -> bool {
        answer.last().is_some_and(|entry| {
            self.unfix(&answer.directory_ids(answer.steps.len() - 1), &entry.name)
        })
    }

    /// Drops the fixed versions at the routes that are `unwanted`. Returns how many names that affects.
    pub fn forget(&mut self, unwanted: impl Fn(&Route) -> bool) -> usize {
        let below = self.names.by_slot.iter().filter(|(slot, (path, _))| {
            unwanted(&Route { base: slot.directory.section.top(), path: path.clone() })
        });
        let slots = Vec::from_iter(below.map(|(slot, _)| slot.clone()));
        slots.into_iter().filter(|slot| self.remove(slot)).count()
    }

    /// Visits each name in `answer`, with its directories and its path. For a page, that includes the fixed
    /// names in its range that it lacks.
    fn each_shown(
        &mut self,
        answer: &mut Answer,
        mut visit: impl FnMut(&mut Self, &[ObjectId], Path, &mut Entry),
    ) {
        let is_listing = !answer.directories(answer.path.names().len()).is_empty();
        for depth in 0..answer.steps.len() {
            let directories = answer.directory_ids(depth);
            visit(self, &directories, answer.path.prefix(depth + 1), &mut answer.steps[depth]);
        }
        let Some(page) = &mut answer.page else { return };
        for name in Vec::from_iter(
            page.directories.iter().flat_map(|&it| self.names.within(it, &page.range)),
        ) {
            if let Err(index) = page.entries.binary_search_by(|entry| entry.name.cmp(&name)) {
                page.entries.insert(index, Entry::vacant(name));
            }
        }
        let parent = if is_listing { answer.path.clone() } else { answer.path.parent() };
        for entry in &mut page.entries {
            let path = parent.join(&entry.name).unwrap_or(parent.clone());
            visit(self, &page.directories, path, entry);
        }
    }

    fn fix(&mut self, directories: &[ObjectId], path: Path, entry: &Entry) {
        let Some(slot) = slots(directories, &entry.name).next() else { return };
        if is_fixable(entry) && !entry.occupants.is_empty() {
            // The view has the versions, for as long as they are needed.
            let mut fixed = (path, Entry { version: Vector::default(), ..entry.clone() });
            fixed.1.occupants.iter_mut().for_each(|found| found.version = Vector::default());
            self.used.extend(entry.occupants.iter().flat_map(|found| found.object.bodies()));
            *self.bytes += codec::size(&fixed);
            self.tables.put(&FIXED, &(self.entity.clone(), slot.clone()), &fixed);
            self.names.insert(slot, fixed);
        }
    }

    fn unfix(&mut self, directories: &[ObjectId], name: &Name) -> bool {
        slots(directories, name).filter(|slot| self.remove(slot)).count() > 0
    }

    fn unfix_object(&mut self, id: ObjectId) -> bool {
        let slots = Vec::from_iter(self.names.slots_of(id).cloned());
        slots.iter().filter(|slot| self.remove(slot)).count() > 0
    }

    fn remove(&mut self, slot: &Slot) -> bool {
        let Some(fixed) = self.names.by_slot.remove(slot) else { return false };
        for found in &fixed.1.occupants {
            self.names.by_object.remove(&(found.id, slot.clone()));
        }
        *self.bytes -= codec::size(&fixed);
        self.tables.delete(&FIXED, &(self.entity.clone(), slot.clone()));
        true
    }
}

fn is_fixable(entry: &Entry) -> bool {
    let is_fixable = |kind| !matches!(kind, Kind::Directory | Kind::Graft | Kind::Section);
    entry.occupants.iter().all(|found| is_fixable(found.id.kind))
}

fn slots(directories: &[ObjectId], name: &Name) -> impl Iterator<Item = Slot> {
    directories.iter().map(|&directory| Slot { directory, name: name.clone() })
}
