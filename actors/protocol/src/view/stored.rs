//! Views as rows.

use std::collections::BTreeMap;

use pawl_storage::{
    Error, Result,
    model::{EntityName, Vector},
    table::{ClientTable, Key, Table, Tables},
};

use super::{Overflow, Subject, View, ViewEntry};
use crate::{planted::Bug, session::Session};

const FLOORS: Table<EntityName, Vector> = Table::of_client(ClientTable::Floors);
const ENTRIES: Table<(EntityName, Subject), ViewEntry> = Table::of_client(ClientTable::Entries);
const OVERFLOWS: Table<EntityName, Overflow> = Table::of_client(ClientTable::Overflows);
const SESSIONS: Table<EntityName, Session> = Table::of_client(ClientTable::Sessions);
const CEILINGS: Table<EntityName, Vector> = Table::of_client(ClientTable::Ceilings);

/// Reads the view of every entity.
pub fn load(tables: &Tables) -> Result<BTreeMap<EntityName, View>> {
    let mut views = BTreeMap::<EntityName, View>::new();
    for row in tables.all(&FLOORS) {
        let (entity, floor) = row?;
        views.entry(entity).or_default().floor = floor;
    }
    for row in tables.all(&CEILINGS) {
        let (entity, ceiling) = row?;
        views.entry(entity).or_default().inherit_ceiling(&ceiling);
    }
    for row in tables.all(&SESSIONS) {
        let (entity, session) = row?;
        views.entry(entity).or_default().session = session;
    }
    for row in tables.all(&OVERFLOWS) {
        let (entity, overflow) = row?;
        views.entry(entity).or_default().overflow = Some(overflow);
    }
    for row in tables.all(&ENTRIES) {
        let ((entity, subject), entry) = row?;
        if entry.age > u64::MAX / 2 {
            return Err(Error::Damaged("a view entry has an age that no node reaches".to_owned()));
        }
        let view = views.entry(entity).or_default();
        view.next_age = view.next_age.max(entry.age + 1);
        view.entries.insert(subject, entry);
    }
    views.values_mut().for_each(View::recount);
    Ok(views)
}

impl View {
    /// Writes what has changed since the last call.
    pub fn save(&mut self, entity: &EntityName, tables: &mut Tables) {
        let unsaved = std::mem::take(&mut self.unsaved);
        if unsaved.overflow {
            self.overflow_age = self.next_age;
        }
        self.next_age += u64::from(unsaved.floor || unsaved.session || unsaved.overflow);
        if unsaved.floor {
            tables.set(&FLOORS, entity, Some(&self.floor).filter(|floor| !floor.is_empty()));
        }
        if unsaved.ceiling && !Bug::ForgetCeilings.is_planted() {
            tables.set(&CEILINGS, entity, Some(&self.ceiling).filter(|it| !it.is_empty()));
        }
        if unsaved.session {
            let has_dots = !self.session.frontier().is_empty();
            tables.set(&SESSIONS, entity, has_dots.then_some(&self.session));
        }
        if unsaved.overflow {
            tables.set(&OVERFLOWS, entity, self.overflow.as_ref());
        }
        for subject in unsaved.entries {
            let entry = self.entries.get(&subject);
            tables.set(&ENTRIES, &(entity.clone(), subject), entry);
        }
    }
}

impl Key for Subject {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Name(slot) => ([0], slot.clone()).write(out),
            Self::Object(id) => ([1], *id).write(out),
        }
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        match <[u8; 1]>::read(bytes)? {
            [0] => Key::read(bytes).map(Self::Name),
            [1] => Key::read(bytes).map(Self::Object),
            _ => None,
        }
    }
}
