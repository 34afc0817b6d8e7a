//! Rescuing updates that would otherwise be lost: those that depend on a lost update, and those of a damaged replica.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use pawl_storage::{
    backend::Batch,
    model::{Change, Dot, Draft, Interest, Update, Vector, VolumeId, Writer},
    replica::Knowledge,
    table::{Space, Tables},
};

use super::{Destination, Enclosed, Outbox, Size, UPDATES};
use crate::{
    loss::{HolderPoll, HolderReport, Loss},
    planted::Bug,
    seed::Seed,
};

impl HolderPoll {
    /// Answers the poll. It calls `knowledge` last, so as to miss no update that moves from outbox to replica.
    pub fn serve(
        &self,
        outbox: &Outbox,
        knowledge: impl FnOnce() -> Option<Arc<Knowledge>>,
    ) -> Option<HolderReport> {
        let waiting = self.of.meet(&outbox.vector());
        let knowledge = if outbox.has_local_replica() { knowledge()? } else { Arc::default() };
        (self.membership == *outbox.membership()).then(|| HolderReport {
            held: knowledge.part_in(knowledge.recent(), &self.of),
            waiting,
            frontier: knowledge.frontier(),
            lamport: knowledge.lamport(),
            is_whole: knowledge.ready == Interest::All && !knowledge.bodiless,
        })
    }
}

impl Outbox {
    /// The rows that add `updates` to an outbox of `volume` that is not open. Their bodies must be durable here.
    pub fn adopt(volume: VolumeId, updates: Vec<Update>) -> Batch {
        let mut tables = Tables::empty(volume, Space::Client);
        for update in updates.into_iter().filter(|_| !Bug::AbandonLogs.is_planted()) {
            tables.put(&UPDATES, &update.dot(), &(update, None, Enclosed::new()));
        }
        tables.take_writes()
    }

    /// A vector of the outbox's updates and everything that they depend on.
    pub fn needs(&self) -> Vector {
        self.updates().map(|update| needs(update).joined(&update.vector())).sum()
    }

    /// Mints again each update that no replica could ever apply, and returns the new updates. Their enclosed
    /// chunks must be synced.
    pub(crate) fn write_off(
        &mut self,
        loss: &mut Loss,
        seed: &mut Seed,
        tables: &mut Tables,
    ) -> Vec<Update> {
        let mut all = Vec::from_iter(self.queues.values_mut().flatten());
        all.sort_by_key(|pending| pending.update.origin.rank());
        let here = BTreeSet::from_iter(all.iter().map(|pending| pending.update.dot()));
        let held = self.held.values().chain([&loss.held]).sum::<Vector>();
        let mut successors = BTreeMap::new();
        let mut minted = Vec::new();
        for pending in all {
            let old = &pending.update;
            let (section, dot) = (old.section, old.dot());
            let needs = needs(old);
            let previous = Dot { counter: dot.counter.saturating_sub(1), ..dot };
            let is_orphan = loss.asked.has(section, dot)
                && !here.contains(&previous)
                && !held.has(section, previous);
            let is_stranded = is_orphan
                || successors.contains_key(&dot.writer)
                || loss.written_off(&needs) != needs;
            if !is_stranded || held.has(section, dot) {
                continue;
            }
            let writer = successors.entry(dot.writer).or_insert_with(|| {
                let successor = seed.writer();
                let kept = if is_orphan { held.get(section, dot.writer) } else { previous.counter };
                loss.replace(section, dot, kept, successor);
                Writer::new(successor, old.origin.author.clone())
            });
            let mut changes = old.changes.clone();
            for change in changes.values_mut() {
                change.rename_dots(|dot| loss.successor(section, dot));
            }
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
            // The update now depends on what the local replica may lack, so no write-behind entry may follow it.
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
