//! Finding the objects that no path reaches. A sound replica has none.

use std::{collections::BTreeSet, ops::Bound};

use super::{
    Query, State,
    schema::{NAMES, OBJECTS},
};
use crate::{
    Result,
    model::{Interest, Kind, ObjectId, SectionId, Slot},
};

/// How many directories are remembered to be in reach.
const MAX_REMEMBERED: usize = 1 << 16;

impl State {
    /// The names of the first `limit` objects that are in the tree, and that no path from the volume's root leads to.
    pub fn unreachable(&self, limit: usize) -> Result<Vec<Slot>> {
        let entered = self.entered_sections()?;
        let (mut found, mut reached) = (Vec::new(), BTreeSet::new());
        for row in self.tables.all(&OBJECTS) {
            let (id, record) = row?;
            for slot in record.shown {
                let directory = slot.directory;
                if directory == id.section.horizons() || !self.ledger.ready.has(id.section) {
                    continue;
                }
                if reached.len() == MAX_REMEMBERED {
                    reached.clear();
                }
                if !reached.contains(&directory)
                    && entered.has(id.section)
                    && self.leads_to(directory)?
                {
                    reached.insert(directory);
                }
                let is_named =
                    self.tables.get(&NAMES, &slot)?.is_some_and(|it| it.occupants.contains(&id));
                if !is_named || !reached.contains(&directory) {
                    found.push(slot);
                }
            }
            if found.len() >= limit {
                break;
            }
        }
        Ok(found)
    }

    /// The sections that some point leads into. Only a replica that has every section can tell.
    fn entered_sections(&self) -> Result<Interest> {
        if self.ledger.ready != Interest::All {
            return Ok(Interest::All);
        }
        let (mut entered, mut pending) = (BTreeSet::new(), vec![SectionId::ROOT]);
        while let Some(section) = pending.pop() {
            if !entered.insert(section) {
                continue;
            }
            for row in self.tables.scan(&OBJECTS, &(section, Kind::Section), Bound::Unbounded) {
                let answer = self.answer(&Query::at(row?.0))?;
                pending.extend(answer.last().and_then(|entry| entry.section()));
            }
        }
        Ok(Interest::Only(entered))
    }

    /// Whether a path leads from its section's top to `directory`.
    fn leads_to(&self, directory: ObjectId) -> Result<bool> {
        let answer = self.answer(&Query::at(directory))?;
        Ok(answer.directory_ids(answer.path.names().len()).contains(&directory))
    }
}
