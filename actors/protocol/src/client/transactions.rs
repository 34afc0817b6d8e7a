//! A client's part in transactions.

use pawl_storage::{
    model::{EntityName, Vector},
    table::Tables,
};

use super::Client;
use crate::transaction::{Journal, TransactionId};

impl Client {
    /// The journal of this node's unfinished transactions.
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// Calls `change` with the journal, and the tables in which to record the change.
    pub fn change_journal<T>(&mut self, change: impl FnOnce(&mut Journal, &mut Tables) -> T) -> T {
        change(&mut self.journal, &mut self.writes)
    }

    /// Drops transaction `id` from the journal, and records that its entity has seen `commit` instead.
    pub fn retire_commit(&mut self, id: TransactionId, commit: &Vector) {
        if let Some(entity) = self.journal.get(id).map(|kept| kept.record.author.entity.clone()) {
            self.journal.remove(id, &mut self.writes);
            self.record_whole(&entity, commit);
        }
    }

    /// Records that `entity` has seen all of `vector`. Reads of a snapshot are not recorded object by object.
    pub fn record_whole(&mut self, entity: &EntityName, vector: &Vector) {
        self.change_view(entity, |view| view.record_whole(vector));
    }
}
