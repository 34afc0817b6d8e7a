//! Updates that would otherwise be lost: those that depend on a lost one, and those of a damaged replica.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    backend::Batch,
    model::{Change, Dot, Draft, Update, Vector, VolumeId, Writer},
    table::{Space, Tables},
};

use super::{Destination, Enclosed, Outbox, Size, UPDATES};
use crate::protocol::{loss::Loss, seed::Seed};

impl Outbox {
    /// The rows that add `updates` to an outbox of `volume` that is not open. Their bodies must be durable here.
    pub fn adopt(volume: VolumeId, updates: Vec<Update>) -> Batch {
        let mut tables = Tables::empty(volume, Space::Client);
        updates.into_iter().for_each(|update| {
            tables.put(&UPDATES, &update.dot(), &(update, None, Enclosed::new()))
        });
        tables.take_writes()
    }

    /// Its updates, and all that they need.
    pub fn needs(&self) -> Vector {
        self.queues
            .values()
            .flatten()
            .map(|pending| needs(&pending.update).joined(&pending.update.vector()))
            .sum()
    }

    /// Mints again each update that no replica could ever take, and returns the new ones. Their enclosures must be synced.
    pub(in crate::protocol) fn write_off(
        &mut self,
        loss: &mut Loss,
        seed: &mut Seed,
        tables: &mut Tables,
    ) -> Vec<Update> {
        let mut all = Vec::from_iter(self.queues.values_mut().flatten());
        all.sort_by_key(|pending| pending.update.origin.rank());
        let here = BTreeSet::from_iter(all.iter().map(|pending| pending.update.dot()));
        let held = self.held.values().chain([&loss.held]).sum::<Vector>();
        let (mut heirs, mut minted) = (BTreeMap::new(), Vec::new());
        for pending in all {
            let (old, section) = (&pending.update, pending.update.section);
            let (dot, needs) = (old.dot(), needs(old));
            let previous = Dot { counter: dot.counter - 1, ..dot };
            let is_orphan = loss.asked.has(section, dot)
                && !here.contains(&previous)
                && !held.has(section, previous);
            let is_stranded =
                is_orphan || heirs.contains_key(&dot.writer) || loss.written_off(&needs) != needs;
            if !is_stranded || held.has(section, dot) {
                continue;
            }
            let writer = heirs.entry(dot.writer).or_insert_with(|| {
                let (heir, kept) = (
                    seed.writer(),
                    if is_orphan { held.get(section, dot.writer) } else { previous.counter },
                );
                loss.replace((section, dot), kept, heir);
                Writer::new(heir, old.origin.author.clone())
            });
            let mut changes = old.changes.clone();
            changes
                .values_mut()
                .for_each(|change| change.rename_dots(|dot| loss.successor(section, dot)));
            let needs = loss.written_off(&needs.joined(&Vector::of(section, previous)));
            let depends = needs.joined(&loss.frontier.within(section));
            let draft = Draft {
                changes,
                section,
                depends,
                follows: Vector::default(),
                lamport: loss.lamport.max(old.origin.lamport),
            };
            let new = writer.mint_in_group(draft, old.origin.time, old.continues);
            loss.lamport = new.origin.lamport;
            self.size.updates = self.size.updates + Size::of(&new).updates - Size::of(old).updates;
            // It now depends on what the local replica may lack, so nothing must be posted behind it.
            pending.destination.take_if(|destination| matches!(destination, Destination::Own(_)));
            tables.delete(&UPDATES, &dot);
            tables.put(&UPDATES, &new.dot(), &(new.clone(), None, Enclosed::new()));
            pending.update = new.clone();
            minted.push(new);
        }
        if !minted.is_empty() {
            self.writers.clear();
        }
        minted
    }
}

fn needs(update: &Update) -> Vector {
    let superseded =
        update.changes.values().flat_map(Change::superseded).map(|dot| (update.section, dot));
    superseded.chain(update.depends.iter()).chain(update.follows.iter()).collect()
}
