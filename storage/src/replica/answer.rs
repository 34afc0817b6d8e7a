//! Questions about the tree. An answer carries the version of everything in it.

use std::ops::Bound;

use serde::{Deserialize, Serialize};

use crate::model::{Entry, Item, Name, ObjectId, Occupant, Path, Slot};

/// A path relative to an object, wherever that object is now.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Route {
    /// Where it starts.
    pub base: ObjectId,
    /// The names.
    pub path: Path,
}

impl From<Path> for Route {
    fn from(path: Path) -> Self {
        Self { base: ObjectId::ROOT, path }
    }
}

impl From<Slot> for Route {
    fn from(Slot { directory, name }: Slot) -> Self {
        Self { base: directory, path: name.into() }
    }
}

impl From<ObjectId> for Route {
    fn from(base: ObjectId) -> Self {
        Self { base, path: Path::default() }
    }
}

/// A question about one route.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    /// The route.
    pub route: Route,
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
    /// The path from the section's top that the route stands for.
    pub path: Path,
    /// Why there is no such path. Then `path` is only the route's own, and there are no steps.
    pub dead_end: Option<DeadEnd>,
    /// The section's top.
    pub root: Occupant,
    /// An entry for each name of the path, up to the first that is not a directory.
    pub steps: Vec<Entry>,
    /// The listing that was asked for; or, if the path is that of a conflict's loser, the names
    /// beside which it could be.
    pub page: Option<Page>,
}

/// Why a route cannot be followed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeadEnd {
    /// The route's base is not in the tree. This is what is left of the base.
    Gone(Box<Occupant>),
    /// The path from the root would be too long.
    TooDeep,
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
    /// Asks where `route` leads.
    pub fn at(route: impl Into<Route>) -> Self {
        Self { route: route.into(), listing: Listing::No }
    }

    /// Asks where `route` leads, and for the first page of the directory there.
    pub fn list(route: impl Into<Route>) -> Self {
        Self { route: route.into(), listing: Listing::First }
    }
}

impl Listing {
    /// Where the page begins, if one is wanted.
    pub fn start(&self) -> Option<Bound<Name>> {
        match self {
            Self::No => None,
            Self::First => Some(Bound::Unbounded),
            Self::After(name) => Some(Bound::Excluded(name.clone())),
        }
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
            None => Vec::from_iter(self.dead_end.is_none().then_some(&self.root)),
            Some(step) => self.steps.get(step).into_iter().flat_map(Entry::directories).collect(),
        }
    }

    /// The ids of those [`directories`](Self::directories).
    pub fn directory_ids(&self, depth: usize) -> Vec<ObjectId> {
        self.directories(depth).iter().map(|directory| directory.id).collect()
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
        let root = self.is_root().then_some(&self.root).or(self.gone());
        let page = self.page.iter().flat_map(|page| &page.entries);
        root.into_iter().chain(self.last().into_iter().chain(page).flat_map(|e| &e.occupants))
    }

    /// The object `id`, if the answer shows it.
    pub fn object(&self, id: ObjectId) -> Option<&Occupant> {
        self.shown().find(|occupant| occupant.id == id)
    }

    /// The directories at the path.
    pub fn shown_directories(&mut self) -> impl Iterator<Item = &mut Occupant> {
        let root = self.is_root().then_some(&mut self.root);
        let last = self.path.names().len().checked_sub(1).and_then(|last| self.steps.get_mut(last));
        let occupants = last.into_iter().flat_map(|entry| &mut entry.occupants);
        root.into_iter().chain(occupants.filter(|occupant| occupant.id.is_directory()))
    }

    /// Every object in the answer.
    pub fn occupants(&self) -> impl Iterator<Item = &Occupant> {
        self.entries().flat_map(|entry| &entry.occupants).chain([&self.root]).chain(self.gone())
    }

    /// What is left of the route's base, if that is shown nowhere.
    pub fn gone(&self) -> Option<&Occupant> {
        if let Some(DeadEnd::Gone(base)) = &self.dead_end { Some(base) } else { None }
    }

    fn is_root(&self) -> bool {
        self.path.names().is_empty() && self.dead_end.is_none()
    }

    /// The entry of the path's last name, if the walk got that far. The root has none.
    pub fn last(&self) -> Option<&Entry> {
        self.steps.get(self.path.names().len().checked_sub(1)?)
    }

    /// What is at the path, with the entry it belongs to. The root belongs to none.
    pub fn target(&self) -> Option<(Option<&Entry>, Item)> {
        let Some(name) = self.path.names().last() else {
            let root = || (None, self.root.directory_item(Name::trusted(&b"root"[..])));
            return self.is_root().then(root);
        };
        let beside = self.page.iter().flat_map(|page| &page.entries);
        [self.last()?].into_iter().chain(beside).find_map(|entry| {
            let item = entry.items().into_iter().find(|item| item.name == *name)?;
            Some((Some(entry), item))
        })
    }
}
