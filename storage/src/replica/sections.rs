//! Whole sections: letting go of one, what lies under a directory in one, and what a new one has eclipsed.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use super::{
    Query, Route, State, Store,
    schema::{
        CHAINS, CONTESTED, GRAVES, LEDGER, LOG, NAMES, OBJECTS, OVERRULED, RETIRED, STABLE, STAGED,
        VACANCIES,
    },
};
use crate::{
    Result,
    backend::Durability,
    model::{
        Change, Extent, Interest, Kind, Link, ObjectId, Occupant, Place, SectionId, Slot,
        conflict_name,
    },
    table::Space,
};

/// How many rows one commit deletes.
const STEP: usize = 4096;

impl Store {
    /// Deletes every section but those to `keep`. If a crash interrupts that, opening finishes it.
    pub fn keep_only(&mut self, keep: &Interest) -> Result<()> {
        let mut state = self.reader().state();
        let ledger = &mut state.ledger;
        ledger.dropping =
            ledger.sections().into_iter().filter(|&section| !keep.has(section)).collect();
        ledger.ready = ledger.ready.meet(keep);
        if state.transfer()?.is_some_and(|at| !keep.has(at.section)) {
            self.discard_checkpoint()?;
        }
        self.commit(state)?;
        self.finish_dropping()
    }

    pub(super) fn finish_dropping(&mut self) -> Result<()> {
        let State { mut tables, mut ledger, .. } = self.reader().state();
        if ledger.dropping.is_empty() {
            return Ok(());
        }
        self.freeze();
        for section in ledger.dropping.clone() {
            let others = [
                STABLE.tag(),
                CHAINS.tag(),
                OBJECTS.tag(),
                NAMES.tag(),
                OVERRULED.tag(),
                CONTESTED.tag(),
                STAGED.tag(),
            ];
            for tag in
                others.into_iter().chain([LOG.tag(), GRAVES.tag(), VACANCIES.tag(), RETIRED.tag()])
            {
                let mut start = Vec::new();
                loop {
                    let keys =
                        tables.raw_section(tag, section, &start).take(STEP).map(|row| Ok(row?.0));
                    let mut keys = keys.collect::<Result<Vec<_>>>()?;
                    keys.iter().for_each(|key| tables.set_raw(key, None));
                    let counts = &mut ledger.counts;
                    let counted = [
                        (LOG.tag(), &mut counts.log),
                        (GRAVES.tag(), &mut counts.graves),
                        (VACANCIES.tag(), &mut counts.vacancies),
                        (RETIRED.tag(), &mut counts.retired),
                    ];
                    counted
                        .into_iter()
                        .filter(|(of, _)| *of == tag)
                        .for_each(|(_, count)| *count = count.saturating_sub(keys.len() as u64));
                    tables.put(&LEDGER, &(), &ledger);
                    self.write(&mut tables, Space::Replica, Durability::Buffered)?;
                    let Some(last) = keys.pop() else { break };
                    start = last;
                }
            }
        }
        for section in std::mem::take(&mut ledger.dropping) {
            // Its heads have stood for causes of what stays.
            ledger.causes.join(&ledger.heads.within(section));
            (ledger.heads, ledger.recent) =
                (ledger.heads.outside(section), ledger.recent.outside(section));
            ledger.stable = Arc::new(ledger.stable.outside(section));
            ledger.rows.remove(&section);
            ledger.fingerprints.remove(&section);
            ledger.staged = ledger.staged.outside(section);
            ledger.history.void();
        }
        tables.put(&LEDGER, &(), &ledger);
        self.write(&mut tables, Space::Replica, Durability::Synced)?;
        self.publish(ledger);
        Ok(())
    }
}

impl State {
    /// The bodies at and below `route`, in its section.
    pub fn bodies_under(&self, route: Route) -> Result<BTreeSet<Extent>> {
        let answer = self.answer(&Query::at(route))?;
        let mut bodies =
            BTreeSet::from_iter(answer.target().and_then(|(_, item)| item.content?.root()));
        let mut pending =
            Vec::from_iter(answer.directories(answer.path.names().len()).iter().map(|it| it.id));
        while let Some(directory) = pending.pop() {
            for entry in self.entries(&[directory]) {
                let entry = entry?;
                bodies.extend(entry.occupants.iter().flat_map(|found| found.object.bodies()));
                pending.extend(entry.directories().map(|found| found.id));
            }
        }
        Ok(bodies)
    }

    /// The changes that move aside whatever in `section` a section point has eclipsed: a directory with its name, or the
    /// point of another section. Someone who had not heard of the section has made it. Every replica chooses the same new names.
    pub fn uncover(&self, section: SectionId) -> Result<BTreeMap<ObjectId, Change>> {
        let mut changes = BTreeMap::new();
        for row in self.tables.scan(&OBJECTS, &(section, Kind::Section), Bound::Unbounded) {
            let answer = self.answer(&Query::at(row?.0))?;
            let Some(entry) = answer.last() else { continue };
            let is_eclipsed = |found: &&Occupant| match found.id.leads_to() {
                Some(other) => Some(other) != entry.section(),
                None => found.id.is_directory(),
            };
            for found in entry.occupants.iter().filter(is_eclipsed) {
                let Some((slot, claim)) = found.slot.as_ref().zip(found.object.claim()) else {
                    continue;
                };
                let place = |name| Slot { name, ..*slot };
                let displaced = || place(slot.name.displaced_by_section(found.id));
                let aside = if found.object.is_fixed() {
                    Place { slot: displaced(), link: Link::Fixed }
                } else if found.id.is_directory() {
                    Place::linked(place(conflict_name(&slot.name, found.id, &claim.origin)))
                } else {
                    Place::linked(displaced())
                };
                let places = found.object.relink(slot, aside);
                changes.insert(found.id, Change { places, ..Change::default() });
            }
        }
        Ok(changes)
    }
}
