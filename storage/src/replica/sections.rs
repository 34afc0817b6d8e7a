//! Dropping the sections that a replica no longer holds.

use std::sync::Arc;

use super::{
    CommitChanges, Counts, State, Store,
    schema::{
        CHAINS, CONTESTED, KNOWLEDGE, LOG, NAME_TOMBSTONES, NAMES, OBJECT_TOMBSTONES, OBJECTS,
        OVERRULED, RETIRED, STABLE, STAGED,
    },
};
use crate::{Result, backend::Durability, model::Interest, table::Space};

/// How many rows one commit deletes.
const STEP: usize = 4096;

/// The tables whose keys begin with a section.
const SECTION_TABLES: [u8; 11] = [
    STABLE.tag(),
    CHAINS.tag(),
    OBJECTS.tag(),
    NAMES.tag(),
    OVERRULED.tag(),
    CONTESTED.tag(),
    STAGED.tag(),
    LOG.tag(),
    OBJECT_TOMBSTONES.tag(),
    NAME_TOMBSTONES.tag(),
    RETIRED.tag(),
];

impl Store {
    /// Deletes every section but those to `keep`. If a crash interrupts that, opening finishes it.
    pub fn keep_only(&mut self, keep: &Interest) -> Result<()> {
        let mut state = self.reader().state();
        let knowledge = &mut state.knowledge;
        knowledge.dropping =
            knowledge.sections().into_iter().filter(|&section| !keep.has(section)).collect();
        knowledge.ready = knowledge.ready.meet(keep);
        if state.transfer()?.is_some_and(|at| !keep.has(at.section)) {
            self.discard_checkpoint()?;
        }
        self.commit(state)?;
        self.finish_dropping()
    }

    pub(super) fn finish_dropping(&mut self) -> Result<()> {
        let State { mut tables, mut knowledge, .. } = self.reader().state();
        if knowledge.dropping.is_empty() {
            return Ok(());
        }
        self.freeze();
        for section in knowledge.dropping.clone() {
            for tag in SECTION_TABLES {
                let mut start = Vec::new();
                loop {
                    let keys =
                        tables.raw_section(tag, section, &start).take(STEP).map(|row| Ok(row?.0));
                    let mut keys = keys.collect::<Result<Vec<_>>>()?;
                    keys.iter().for_each(|key| tables.set_raw(key, None));
                    if let Some(count) = count_of(&mut knowledge.counts, tag) {
                        *count = count.saturating_sub(keys.len() as u64);
                    }
                    tables.put(&KNOWLEDGE, &(), &knowledge);
                    self.write(&mut tables, Space::Replica, Durability::Buffered)?;
                    let Some(last) = keys.pop() else { break };
                    start = last;
                }
            }
        }
        for section in std::mem::take(&mut knowledge.dropping) {
            // The section's heads have implied causes of updates in the sections that stay.
            knowledge.causes.join(&knowledge.heads.within(section));
            knowledge.heads = knowledge.heads.outside(section);
            knowledge.recent = knowledge.recent.outside(section);
            knowledge.stable = Arc::new(knowledge.stable.outside(section));
            knowledge.rows.remove(&section);
            knowledge.fingerprints.remove(&section);
            knowledge.staged = knowledge.staged.outside(section);
            knowledge.history.discard_all();
        }
        tables.put(&KNOWLEDGE, &(), &knowledge);
        self.write(&mut tables, Space::Replica, Durability::Synced)?;
        self.publish(knowledge, CommitChanges::unknown());
        Ok(())
    }
}

/// The count of the rows of the table with `tag`, if they are counted.
fn count_of(counts: &mut Counts, tag: u8) -> Option<&mut u64> {
    match tag {
        _ if tag == LOG.tag() => Some(&mut counts.log),
        _ if tag == OBJECT_TOMBSTONES.tag() => Some(&mut counts.object_tombstones),
        _ if tag == NAME_TOMBSTONES.tag() => Some(&mut counts.name_tombstones),
        _ if tag == RETIRED.tag() => Some(&mut counts.retired),
        _ => None,
    }
}
