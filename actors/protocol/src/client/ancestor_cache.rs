//! Caches the directories that lead to a partial replica's sections but lie in sections that it lacks.
//!
//! A mount must pass through them, offline too. Their names are fixed, so only their attributes can change.
//! The cache keeps the highest-ranked attributes that any entity here has seen, so no entity goes backwards.

use std::collections::BTreeMap;

use pawl_storage::{
    Result,
    model::{Entry, ObjectId, Occupant, Update, Vector, Winners},
    replica::{Answer, Route},
    table::{ClientTable, Table, Tables},
};

use super::Client;
use crate::{reading::Reading, sections::Sections, view::View};

const ANCESTORS: Table<ObjectId, (Occupant, Winners)> =
    Table::of_client(ClientTable::AncestorCache);

#[derive(Default)]
pub(super) struct AncestorCache(BTreeMap<ObjectId, (Occupant, Winners)>);

impl AncestorCache {
    pub fn load(tables: &Tables) -> Result<Self> {
        tables.all(&ANCESTORS).collect::<Result<_>>().map(Self)
    }

    /// Updates cached directories with newer attributes from `answers`, or from an `update` planned from them.
    pub fn follow(&mut self, answers: &[Answer], update: Option<&Update>, tables: &mut Tables) {
        if self.0.is_empty() {
            return;
        }
        for found in answers.iter().flat_map(Answer::occupants) {
            let Some(known) = self.0.get_mut(&found.id) else { continue };
            let found = update.iter().fold(found.clone(), |found, update| found.after(update));
            if known.1.join(&found.object.attributes.winners()) {
                known.0 = found;
                tables.put(&ANCESTORS, &known.0.id, known);
            }
        }
    }

    pub fn clear(&mut self, tables: &mut Tables) {
        std::mem::take(&mut self.0).keys().for_each(|id| tables.delete(&ANCESTORS, id));
    }
}

impl Client {
    /// All that any entity here has seen.
    pub fn all_seen(&self) -> Vector {
        self.views.values().map(View::seen).sum()
    }

    /// Caches the directories that `reading` leads through, if its replica holds
    /// [all that was seen](Self::all_seen) in that section. Returns whether it does.
    pub fn cache_ancestors(&mut self, reading: &Reading) -> bool {
        let is_current = reading.witness.held.contains(&self.all_seen().within(reading.section()));
        let occupants = reading.answers.iter().flat_map(Answer::occupants);
        for found in occupants.filter(|it| is_current && it.id.is_directory()) {
            self.ancestor_cache.0.entry(found.id).or_insert_with(|| {
                let known = (found.clone(), found.object.attributes.winners());
                self.writes.put(&ANCESTORS, &found.id, &known);
                known
            });
        }
        self.ancestor_cache.follow(&reading.answers, None, &mut self.writes);
        is_current
    }

    /// Answers a lookup of `route` from the ancestor cache, if it leads to a cached directory.
    pub fn walk(&self, route: &Route, sections: &Sections) -> Option<Answer> {
        let (section, depth) = sections.iter().find_map(|section| {
            let (rest, names) = (section.rest_from(route.base)?, route.path.names());
            (rest.len() > names.len() && rest.starts_with(names))
                .then(|| (section, section.way.len() - rest.len() + names.len()))
        })?;
        let directory = |id| {
            let (found, winners) = self.ancestor_cache.0.get(id)?;
            // By convention, one link says that the number of subdirectories is not known.
            Some(Occupant {
                attributes: winners.values(),
                links: 1,
                version: Vector::default(),
                ..found.clone()
            })
        };
        let steps = section.path.names().iter().zip(&section.way[1..=depth]).map(|(name, id)| {
            Some(Entry {
                name: name.clone(),
                version: Vector::default(),
                occupants: vec![directory(id)?],
            })
        });
        let root = directory(&section.way[0])?;
        let steps = steps.collect::<Option<_>>()?;
        Some(Answer { path: section.path.prefix(depth), dead_end: None, root, steps, page: None })
    }
}
