//! A client's part in [loss recovery](crate::loss).

use std::collections::BTreeSet;

use pawl_storage::{
    Result,
    model::{NodeId, Update, Vector},
    replica::Knowledge,
    table::{ClientTable, Table, Tables},
};

use super::Client;
use crate::{loss::Loss, view::View};

/// The removed replicas for which the views have been released. That happens once for each removal, so a
/// replica that is emptied or restored later is still refused as stale.
const RECOVERED_FROM: Table<(), BTreeSet<NodeId>> = Table::of_client(ClientTable::RecoveredFrom);

pub(super) fn load(tables: &Tables) -> Result<BTreeSet<NodeId>> {
    Ok(tables.get(&RECOVERED_FROM, &())?.unwrap_or_default())
}

/// The result of [`Client::write_off`].
#[derive(Debug, Default)]
pub struct WrittenOff {
    /// The writes that were minted again.
    pub minted: Vec<Update>,
    /// How many entities may now be shown less than they have seen.
    pub released: usize,
}

impl Client {
    /// Whether the views are yet to be released from what was only on the `removed` replicas.
    pub fn must_recover_from(&self, removed: &BTreeSet<NodeId>) -> bool {
        !self.recovered_from.is_superset(removed)
    }

    /// The dots to ask about in a holder poll, on a node whose replica has `knowledge`. A lost cause is passed
    /// on until every replica has written it off, so it can reach a view that was already released.
    pub fn awaited(&self, removed: &BTreeSet<NodeId>, knowledge: &Knowledge) -> Vector {
        let needs =
            knowledge.lacked_causes().joined(&self.outbox.needs()).joined(&self.journal.needs());
        let is_settled = self.polled.contains(&self.inherited().joined(knowledge.causes()));
        if is_settled && needs.is_empty() && !self.must_recover_from(removed) {
            return Vector::default();
        }
        self.views.values().map(View::all).chain([needs, knowledge.causes().clone()]).sum()
    }

    fn inherited(&self) -> Vector {
        self.views.values().map(|view| view.all().beyond(&view.seen())).sum()
    }

    /// Writes off the updates that a holder poll has shown to be lost. The chunks must be synced.
    pub fn write_off(&mut self, removed: &BTreeSet<NodeId>, loss: &mut Loss) -> WrittenOff {
        let releases = self.must_recover_from(removed);
        let minted = self.outbox.write_off(loss, &mut self.seed, &mut self.writes);
        let mut released = 0;
        if !loss.is_empty() {
            self.journal.write_off(loss, &mut self.writes);
            self.directory_caches.clear();
            for (entity, view) in &mut self.views {
                released += usize::from(view.write_off(loss, releases));
                self.outbox.updates_of(entity).for_each(|update| view.ask_about(update));
                minted
                    .iter()
                    .filter(|it| it.origin.author.entity == *entity)
                    .for_each(|update| view.keep_own(update));
                view.save(entity, &mut self.writes);
            }
        }
        if releases && loss.is_final {
            self.recovered_from.extend(removed);
            self.writes.put(&RECOVERED_FROM, &(), &self.recovered_from);
        }
        if loss.is_final && !loss.asked.is_empty() {
            self.polled = loss.held.joined(&self.inherited().meet(&loss.asked));
        }
        WrittenOff { minted, released }
    }
}
