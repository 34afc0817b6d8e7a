//! Reading the tree. An answer carries the version of everything in it.

use std::{
    collections::BTreeSet,
    ops::{Bound, RangeBounds},
};

use serde::{Deserialize, Serialize};

use super::{
    State,
    schema::{NAMES, VACANCIES},
};
use crate::{
    Result, codec,
    model::{Entry, Item, Name, ObjectId, Occupant, Path, Slot, Vector, conflict_stem},
};

const PAGE_NAMES: usize = 512;
const PAGE_BYTES: usize = 512 << 10;

/// A question about one path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    /// The path.
    pub path: Path,
    /// Whether to list it too, if it is a directory.
    pub listing: Listing,
}

/// Which page of a directory is wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Listing {
    /// None.
    No,
    /// The first.
    First,
    /// The one that follows this name.
    After(Name),
}

/// What a replica has along a path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// The path that was asked about.
    pub path: Path,
    /// The root directory.
    pub root: Occupant,
    /// An entry for each name of the path, up to the first that is not a directory.
    pub steps: Vec<Entry>,
    /// The listing that was asked for; or, if the path is that of a conflict's loser, the names
    /// beside which it could be.
    pub page: Option<Page>,
}

/// Every name of a directory within a range.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// The directories that are shown as this one.
    pub directories: Vec<ObjectId>,
    /// The range.
    pub range: (Bound<Name>, Bound<Name>),
    /// The names in it that have an object or have lately lost one, in order.
    pub entries: Vec<Entry>,
    /// Whether the whole directory is empty.
    pub empty: bool,
}

impl Query {
    /// Asks what is at `path`.
    pub fn at(path: Path) -> Self {
        Self { path, listing: Listing::No }
    }

    /// Asks what is at `path`, and for its first page.
    pub fn list(path: Path) -> Self {
        Self { path, listing: Listing::First }
    }
}

impl Page {
    /// How to ask for the rest of the directory, if there is more.
    pub fn next(&self) -> Option<Listing> {
        match &self.range.1 {
            Bound::Included(last) => Some(Listing::After(last.clone())),
            _ => None,
        }
    }
}

impl Answer {
    /// The directories that hold the name at `depth`, where 0 is the root's names.
    pub fn directories(&self, depth: usize) -> Vec<&Occupant> {
        match depth.checked_sub(1) {
            None => vec![&self.root],
            Some(step) => self.steps.get(step).into_iter().flat_map(Entry::directories).collect(),
        }
    }

    /// Whether the steps follow the path, for exactly as long as it leads through directories.
    pub fn is_well_formed(&self) -> bool {
        let (names, walked) = (self.path.names(), self.steps.len());
        self.steps.iter().map(|step| &step.name).eq(names.iter().take(walked))
            && (0..walked).all(|depth| !self.directories(depth).is_empty())
            && (walked == names.len() || self.directories(walked).is_empty())
    }

    /// Every entry in the answer.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.steps.iter().chain(self.page.iter().flat_map(|page| &page.entries))
    }

    /// The objects whose content and attributes the answer shows: those at the path, and on its
    /// page. The directories that lead there are only passed through.
    pub fn shown(&self) -> impl Iterator<Item = &Occupant> {
        let root = self.path.names().is_empty().then_some(&self.root);
        let page = self.page.iter().flat_map(|page| &page.entries);
        root.into_iter().chain(self.last().into_iter().chain(page).flat_map(|e| &e.occupants))
    }

    /// The entry of the path's last name, if the walk got that far. The root has none.
    pub fn last(&self) -> Option<&Entry> {
        self.steps.get(self.path.names().len().checked_sub(1)?)
    }

    /// What is at the path, with the entry it belongs to. The root belongs to none.
    pub fn target(&self) -> Option<(Option<&Entry>, Item)> {
        let Some(name) = self.path.names().last() else {
            return Some((None, self.root.directory_item(Name::trusted(&b"root"[..]))));
        };
        let beside = self.page.iter().flat_map(|page| &page.entries);
        [self.last()?].into_iter().chain(beside).find_map(|entry| {
            let item = entry.items().into_iter().find(|item| item.name == *name)?;
            Some((Some(entry), item))
        })
    }
}

impl State {
    /// Follows a path. Symbolic links are not followed.
    pub fn answer(&self, query: &Query) -> Result<Answer> {
        let root = self.occupant(ObjectId::ROOT)?;
        let mut answer = Answer { path: query.path.clone(), root, steps: Vec::new(), page: None };
        let mut directories = vec![ObjectId::ROOT];
        for (depth, name) in query.path.names().iter().enumerate() {
            let entry = self.entry(&directories, name)?;
            if entry.occupants.is_empty()
                && depth + 1 == query.path.names().len()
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
        let start = match &query.listing {
            Listing::No => return Ok(answer),
            Listing::First => Bound::Unbounded,
            Listing::After(name) => Bound::Excluded(name.clone()),
        };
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
        let mut entry = Entry { name: name.clone(), version: Vector::default(), occupants: vec![] };
        for &directory in directories {
            let slot = Slot { directory, name: name.clone() };
            let occupancy = self.occupancy(&slot)?.unwrap_or_default();
            entry.version = self.stamped(&entry.version, &occupancy.version);
            for id in occupancy.occupants {
                entry.occupants.push(self.occupant(id)?);
            }
        }
        entry.occupants.sort_by_key(|occupant| occupant.id);
        Ok(entry)
    }

    fn occupant(&self, id: ObjectId) -> Result<Occupant> {
        let record = self.record(id)?;
        let version = record.version.beyond(&self.ledger.stable);
        Ok(Occupant { id, object: record.object, slot: record.shown, version })
    }

    /// As much of `range` as fits in a page.
    fn page(&self, directories: &[ObjectId], range: (Bound<Name>, Bound<Name>)) -> Result<Page> {
        let (mut names, mut empty) = (BTreeSet::new(), true);
        for &directory in directories {
            empty &= !self.has_children(directory)?;
            let start = range.0.clone().map(|name| Slot { directory, name });
            let taken = self.tables.scan(&NAMES, &directory, start.as_ref());
            let vacant = self.tables.scan(&VACANCIES, &directory, start.as_ref());
            let taken = taken.map(|row| row.map(|(slot, _)| slot.name));
            let vacant = vacant.map(|row| row.map(|(slot, _)| slot.name));
            let within = |name: &Result<Name>| name.as_ref().map_or(true, |n| range.contains(n));
            let taken = taken.take_while(within).take(PAGE_NAMES);
            for name in taken.chain(vacant.take_while(within).take(PAGE_NAMES)) {
                names.insert(name?);
            }
        }
        let mut page = Page { directories: directories.to_vec(), range, entries: vec![], empty };
        let mut bytes = 0;
        for name in names {
            let entry = self.entry(directories, &name)?;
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
