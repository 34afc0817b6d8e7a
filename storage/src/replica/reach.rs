//! Finding the objects that no path reaches. An intact replica has none.

use std::{collections::BTreeSet, ops::Bound};

use super::{
    Query, State,
    schema::{NAMES, OBJECTS},
};
use crate::{
    Result,
    model::{Interest, Kind, ObjectId, SectionId, Slot},
};

/// The most directories that are cached as reachable.
const MAX_REMEMBERED: usize = 1 << 16;

/// The names of the first `limit` objects that are in the tree, and that no path from the volume's root leads to.
pub fn unreachable(state: &State, limit: usize) -> Result<Vec<Slot>> {
    let entered = entered_sections(state)?;
    let (mut found, mut reached) = (Vec::new(), BTreeSet::new());
    for row in state.tables.all(&OBJECTS) {
        let (id, record) = row?;
        for slot in record.shown {
            let directory = slot.directory;
            if directory == id.section.gc_holds() || !state.knowledge.ready.has(id.section) {
                continue;
            }
            if reached.len() == MAX_REMEMBERED {
                reached.clear();
            }
            if !reached.contains(&directory)
                && entered.has(id.section)
                && is_reachable(state, directory)?
            {
                reached.insert(directory);
            }
            let is_named =
                state.tables.get(&NAMES, &slot)?.is_some_and(|it| it.occupants.contains(&id));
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

/// The sections that a reachable section point leads to. A replica that lacks some section cannot tell, and assumes all.
fn entered_sections(state: &State) -> Result<Interest> {
    if state.knowledge.ready != Interest::All {
        return Ok(Interest::All);
    }
    let (mut entered, mut pending) = (BTreeSet::new(), vec![SectionId::ROOT]);
    while let Some(section) = pending.pop() {
        if !entered.insert(section) {
            continue;
        }
        for row in state.tables.scan(&OBJECTS, &(section, Kind::Section), Bound::Unbounded) {
            let answer = state.answer(&Query::at(row?.0))?;
            pending.extend(answer.last().and_then(|entry| entry.section()));
        }
    }
    Ok(Interest::Only(entered))
}

/// Whether a path leads from its section's top to `directory`.
fn is_reachable(state: &State, directory: ObjectId) -> Result<bool> {
    let answer = state.answer(&Query::at(directory))?;
    Ok(answer.directory_ids(answer.path.names().len()).contains(&directory))
}
