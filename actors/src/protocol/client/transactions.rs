//! A client's part in transactions.

use pawl_storage::{
    model::{EntityName, Vector},
    table::Tables,
};

use super::Client;
use crate::protocol::transaction::{Journal, TransactionId};

impl Client {
    /// Its transactions that are not over.
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// Changes those.
    pub fn change_journal<T>(&mut self, change: impl FnOnce(&mut Journal, &mut Tables) -> T) -> T {
        change(&mut self.journal, &mut self.writes)
    }

    /// Drops `id`, which the replicas are to show from now on as `commit`.
    pub fn retire_commit(&mut self, id: TransactionId, commit: &Vector) {
        if let Some(entity) = self.journal.get(id).map(|kept| kept.record.author.entity.clone()) {
            self.journal.remove(id, &mut self.writes);
            self.record_whole(&entity, commit);
        }
    }

    /// Takes it that `entity` has seen all of `vector`. What it reads of a snapshot is not recorded object by object.
    pub fn record_whole(&mut self, entity: &EntityName, vector: &Vector) {
        self.change_view(entity, |view| view.record_whole(vector));
    }
}
