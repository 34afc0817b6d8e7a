//! The directories on the way to a partial replica's sections, where those are in sections that it lacks.
//!
//! A mount must pass through them, offline too. Their names are fixed, so only their attributes can change. The node
//! keeps the highest-ranked that any of its entities has seen, and so takes none of them backwards.

use std::collections::BTreeMap;

use pawl_storage::{
    Result,
    model::{Entry, ObjectId, Occupant, Update, Vector, Winners},
    replica::{Answer, Route},
    table::{ClientTable, Table, Tables},
};

use super::Client;
use crate::protocol::{reading::Reading, sections::Sections, view::View};

const WAYS: Table<ObjectId, (Occupant, Winners)> = Table::of_client(ClientTable::Ways);

#[derive(Default)]
pub(super) struct Ways(BTreeMap<ObjectId, (Occupant, Winners)>);

impl Ways {
    pub fn load(tables: &Tables) -> Result<Self> {
        tables.all(&WAYS).collect::<Result<_>>().map(Self)
    }

    /// Takes what is newer in `answers`, or in an `update` that was planned from them.
    pub fn follow(&mut self, answers: &[Answer], update: Option<&Update>, tables: &mut Tables) {
        for found in answers
            .iter()
            .filter(|_| !self.0.is_empty())
            .flat_map(Answer::occupants)
            .collect::<Vec<_>>()
        {
            let Some(known) = self.0.get_mut(&found.id) else { continue };
            let found = update.iter().fold(found.clone(), |found, update| found.after(update));
            if known.1.join(&found.object.attributes.winners()) {
                known.0 = found;
                tables.put(&WAYS, &known.0.id, known);
            }
        }
    }

    pub fn clear(&mut self, tables: &mut Tables) {
        std::mem::take(&mut self.0).keys().for_each(|id| tables.delete(&WAYS, id));
    }
}

impl Client {
    /// All that any entity here has seen.
    pub fn all_seen(&self) -> Vector {
        self.views.values().map(View::seen).sum()
    }

    /// Keeps the directories that `reading` leads through, if it holds [all that was seen](Self::all_seen) in its section.
    pub fn keep_way(&mut self, reading: &Reading) -> bool {
        let is_current = reading.witness.held.contains(&self.all_seen().within(reading.section()));
        for found in reading
            .answers
            .iter()
            .flat_map(Answer::occupants)
            .filter(|it| is_current && it.id.is_directory())
        {
            self.ways.0.entry(found.id).or_insert_with(|| {
                let known = (found.clone(), found.object.attributes.winners());
                self.writes.put(&WAYS, &found.id, &known);
                known
            });
        }
        self.ways.follow(&reading.answers, None, &mut self.writes);
        is_current
    }

    /// What is at `route`, if that is a directory that is kept.
    pub fn walk(&self, route: &Route, sections: &Sections) -> Option<Answer> {
        let (section, depth) = sections.iter().find_map(|section| {
            let (rest, names) = (section.rest_from(route.base)?, route.path.names());
            (rest.len() > names.len() && rest.starts_with(names))
                .then(|| (section, section.way.len() - rest.len() + names.len()))
        })?;
        let directory = |id| {
            let (found, winners) = self.ways.0.get(id)?;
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
        let (root, steps) = (directory(&section.way[0])?, steps.collect::<Option<_>>()?);
        Some(Answer { path: section.path.prefix(depth), dead_end: None, root, steps, page: None })
    }
}
