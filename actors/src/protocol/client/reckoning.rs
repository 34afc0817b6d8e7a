//! A client's part in going on without what is [lost](crate::protocol::loss).

use std::collections::BTreeSet;

use pawl_storage::{
    Result,
    model::{NodeId, Update, Vector},
    replica::Ledger,
    table::{ClientTable, Table, Tables},
};

use super::Client;
use crate::protocol::{loss::Loss, view::View};

/// The removed replicas for which the views have been released. That is done once for each, so that a replica which is emptied or
/// restored later is refused as ever.
const RECKONED: Table<(), BTreeSet<NodeId>> = Table::of_client(ClientTable::Reckoned);

pub(super) fn load(tables: &Tables) -> Result<BTreeSet<NodeId>> {
    Ok(tables.get(&RECKONED, &())?.unwrap_or_default())
}

/// What writing off has done.
#[derive(Debug, Default)]
pub struct WrittenOff {
    /// The writes that were minted again.
    pub minted: Vec<Update>,
    /// How many entities may now be shown less than they have seen.
    pub released: usize,
}

impl Client {
    /// Whether the views are yet to be released from what was only on the `removed` replicas.
    pub fn must_reckon(&self, removed: &BTreeSet<NodeId>) -> bool {
        !self.reckoned.is_superset(removed)
    }

    /// What to take a census of, on a node whose replica has `ledger`. A lost cause is passed on for as long as any replica
    /// has not written it off, so it can reach a view after that was released.
    pub fn awaited(&self, removed: &BTreeSet<NodeId>, ledger: &Ledger) -> Vector {
        let needs =
            ledger.lacked_causes().joined(&self.outbox.needs()).joined(&self.journal.needs());
        let is_settled = self.counted.contains(&self.inherited().joined(ledger.causes()));
        if is_settled && needs.is_empty() && !self.must_reckon(removed) {
            return Vector::default();
        }
        self.views.values().map(View::all).chain([needs, ledger.causes().clone()]).sum()
    }

    fn inherited(&self) -> Vector {
        self.views.values().map(|view| view.all().beyond(&view.seen())).sum()
    }

    /// Goes on without what that has shown to be lost. The chunks must be synced.
    pub fn write_off(&mut self, removed: &BTreeSet<NodeId>, loss: &mut Loss) -> WrittenOff {
        let (releases, minted) = (
            self.must_reckon(removed),
            self.outbox.write_off(loss, &mut self.seed, &mut self.writes),
        );
        let mut released = 0;
        if !loss.is_empty() {
            self.journal.write_off(loss, &mut self.writes);
            self.recollections.clear();
            for (entity, view) in &mut self.views {
                released += usize::from(view.write_off(loss, releases));
                self.outbox.updates_of(entity).for_each(|update| view.ask_about(update));
                view.save(entity, &mut self.writes);
            }
        }
        if releases && loss.is_final {
            self.reckoned.extend(removed);
            self.writes.put(&RECKONED, &(), &self.reckoned);
        }
        if loss.is_final && !loss.asked.is_empty() {
            self.counted = loss.held.joined(&self.inherited().meet(&loss.asked));
        }
        WrittenOff { minted, released }
    }
}
