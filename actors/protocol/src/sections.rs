//! Where a volume's sections are (PRACTI §3.2).
//!
//! A section appears at a *section point*, an object of its parent section. The directories that lead there
//! are fixed in place for good. So every node can tell from a path alone which section it leads into, without
//! the parent's replicas.
//!
//! Two sides of a partition can declare sections whose paths clash. One keeps its path, and the other gets a
//! loser's name. Every node works out the same name here as the parent's replicas do in `State::rename_hidden_by_sections`.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    model::{Name, ObjectId, Path, SectionId},
    replica::{Answer, Route},
};
use serde::{Deserialize, Serialize};

use super::{plan::FileError, reading::Wanted};

/// The most sections that a volume can have besides its root. A vector has an entry or two for each.
pub const MAX_SECTIONS: usize = 128;

/// Where one section is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Section {
    /// Its id.
    pub id: SectionId,
    /// Its path from the top of its parent.
    pub path: Path,
    /// The directory that each name of that path is in.
    pub way: Vec<ObjectId>,
}

impl Section {
    /// The section whose point `answer` ends at.
    fn found_in(answer: &Answer) -> Option<Self> {
        Self::at(answer, answer.steps.last()?.section()?)
    }

    /// The section `id`, if it were where `answer` ends.
    pub fn at(answer: &Answer, id: SectionId) -> Option<Self> {
        let way = (0..answer.steps.len()).map(|depth| Some(answer.directories(depth).first()?.id));
        Some(Self {
            id,
            path: answer.path.prefix(answer.steps.len()),
            way: way.collect::<Option<_>>()?,
        })
    }

    /// Renames this section's path to a loser's name where it clashes with the point of `other` and loses.
    fn give_way_to(&mut self, other: &Self) {
        let depth = other.path.names().len();
        if self.parent() != other.parent() || !self.path.names().starts_with(other.path.names()) {
            return;
        }
        let mut names = self.path.names().to_vec();
        names[depth - 1] = match self.way.get(depth) {
            Some(&directory) => names[depth - 1].displaced_by_section(directory),
            None if other.id < self.id => names[depth - 1].of_displaced_section(self.id),
            None => return,
        };
        if let Ok(path) = names.try_into() {
            self.path = path;
        }
    }

    /// The section that its point is in.
    pub fn parent(&self) -> SectionId {
        self.way.first().map_or(SectionId::ROOT, |top| top.section)
    }

    /// The rest of the section's path from `directory` on, if the path leads through that directory.
    pub fn rest_from(&self, directory: ObjectId) -> Option<&[Name]> {
        self.path.names().get(self.way.iter().position(|&it| it == directory)?..)
    }
}

/// The sections of one volume that one node has heard of.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sections(BTreeMap<SectionId, Section>);

impl Sections {
    /// Adds `section`, unless it is malformed. Entering a section must use up a name, or a route would never end.
    pub fn add(&mut self, mut section: Section) {
        if section.way.is_empty()
            || section.way.len() != section.path.names().len()
            || self.0.contains_key(&section.id)
        {
            return;
        }
        for other in self.0.values_mut() {
            section.give_way_to(other);
            other.give_way_to(&section);
        }
        self.0.insert(section.id, section);
    }

    /// Every section except the root.
    pub fn iter(&self) -> impl Iterator<Item = &Section> {
        self.0.values()
    }

    /// The ids of all sections, the root's first.
    pub fn ids(&self) -> impl Iterator<Item = SectionId> + '_ {
        [SectionId::ROOT].into_iter().chain(self.0.keys().copied())
    }

    /// `section` and its ancestors except the root, innermost first.
    pub fn lineage(&self, section: SectionId) -> impl Iterator<Item = &Section> {
        std::iter::successors(self.0.get(&section), |inner| self.0.get(&inner.parent()))
            .take(self.0.len())
    }

    /// The path of `section` from the volume's root.
    pub fn path(&self, section: SectionId) -> Path {
        self.whole_path(section, &Path::default())
    }

    /// The path from the volume's root of `path`, which is relative to `section`.
    pub fn whole_path(&self, section: SectionId, path: &Path) -> Path {
        self.lineage(section)
            .fold(path.clone(), |rest, outer| outer.path.extended(&rest).unwrap_or(rest))
    }

    /// The routes that cover everything under `path`: the path itself, and the top of each section below it.
    pub fn under(&self, path: &Path) -> BTreeSet<Route> {
        let inner = self.0.keys().filter(|&&id| self.path(id).names().starts_with(path.names()));
        inner.map(|id| id.top().into()).chain([self.route(path.clone().into())]).collect()
    }

    /// Rewrites `route` to begin in the innermost section that it leads into.
    pub fn route(&self, mut route: Route) -> Route {
        let enter = |route: &Route, section: &Section| {
            let rest = section
                .rest_from(route.base)
                .filter(|rest| route.path.names().starts_with(rest))?;
            Some(Route { base: section.id.top(), path: route.path.suffix(rest.len()) })
        };
        while let Some(inner) = self.iter().find_map(|section| enter(&route, section)) {
            route = inner;
        }
        route
    }

    /// Rewrites each route of `wanted` to begin in its section. Fails unless that is the same section for all.
    pub fn direct(&self, wanted: &mut Wanted) -> Result<(), FileError> {
        let mut routes = wanted.routes_mut();
        routes.iter_mut().for_each(|route| **route = self.route(route.clone()));
        let [from, .., to] = &routes[..] else { return Ok(()) };
        let path = |route: &Route| self.whole_path(route.base.section, &route.path);
        match routes.iter().find(|route| route.base.is_anchor() && route.path.names().is_empty()) {
            _ if from.base.section == to.base.section => Ok(()),
            Some(top) => Err(FileError::Fixed(path(top))),
            None => Err(FileError::OtherSection(path(from), path(to))),
        }
    }

    /// Redirects each route of `wanted` whose answer ended at a section point. Returns whether there was any.
    pub fn follow(&mut self, wanted: &mut Wanted, answers: &[Answer]) -> bool {
        let mut has_moved = false;
        for (route, answer) in wanted.routes_mut().into_iter().zip(answers) {
            let is_on_route =
                answer.steps.len() + route.path.names().len() > answer.path.names().len();
            if is_on_route && let Some(section) = Section::found_in(answer) {
                *route =
                    Route { base: section.id.top(), path: answer.path.suffix(answer.steps.len()) };
                self.add(section);
                has_moved = true;
            }
        }
        has_moved
    }
}

#[test]
fn a_section_whose_way_does_not_fit_its_path_is_ignored()
-> Result<(), pawl_storage::model::PathError> {
    let mut sections = Sections::default();
    for (path, steps) in [("", 0), ("", 1), ("a/b", 1)] {
        let way = vec![ObjectId::ROOT; steps];
        sections.add(Section { id: SectionId::ROOT, path: Path::parse(path)?, way });
    }
    assert_eq!(sections, Sections::default());
    Ok(())
}

#[test]
fn sections_whose_paths_clash_get_the_same_paths_in_any_order()
-> Result<(), pawl_storage::model::PathError> {
    let directory = ObjectId::fresh(SectionId::ROOT, pawl_storage::model::Kind::Directory, 1, 0);
    let mut declared = Vec::new();
    for (id, path) in [(1, "s"), (3, "s"), (5, "s"), (7, "s/t")] {
        let path = Path::parse(path)?;
        let way = [ObjectId::ROOT, directory][..path.names().len()].to_vec();
        declared.push(Section { id: SectionId(id), path, way });
    }
    let mut results = Vec::new();
    for _ in 0..declared.len() {
        declared.rotate_left(1);
        let mut sections = Sections::default();
        declared.iter().for_each(|section| sections.add(section.clone()));
        for id in sections.ids() {
            assert_eq!(sections.route(sections.path(id).into()), id.top().into());
        }
        results.push(sections);
    }
    assert!(results.iter().all(|it| *it == results[0]));
    assert_eq!(results[0].path(SectionId(1)), Path::parse("s")?);
    Ok(())
}
