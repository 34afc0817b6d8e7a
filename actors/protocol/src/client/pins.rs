//! The paths whose bodies this node keeps locally, although its replica fetches other bodies on demand.

use std::collections::BTreeSet;

use pawl_storage::{
    Result,
    model::Path,
    table::{ClientTable, Table, Tables},
};

use super::Client;

const PINS: Table<(), BTreeSet<Path>> = Table::of_client(ClientTable::Pins);

pub(super) fn load(tables: &Tables) -> Result<BTreeSet<Path>> {
    Ok(tables.get(&PINS, &())?.unwrap_or_default())
}

impl Client {
    /// The paths that are pinned, each with all below it.
    pub fn pins(&self) -> &BTreeSet<Path> {
        &self.pins
    }

    /// Replaces the set of pinned paths.
    pub fn set_pins(&mut self, pins: BTreeSet<Path>) {
        self.writes.put(&PINS, &(), &pins);
        self.pins = pins;
    }
}
