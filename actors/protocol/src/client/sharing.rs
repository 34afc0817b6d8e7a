//! One entity on several nodes at once (thesis §9.2.2), by way of a primary *coordinator*.
//!
//! The coordinator's view is the entity's. Another node takes what is new in it before each access, and
//! adds what the access has seen before that returns. So an access that begins after another has
//! ended, wherever, knows all that the other saw.

use pawl_storage::model::EntityName;
use serde::{Deserialize, Serialize};

use super::Client;
use crate::view::Exported;

/// Beyond this, the entries in one message are folded together.
const ENTRY_BYTES: usize = 4 << 20;

/// A position in the history of one node's copy of a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    /// Changes whenever the view's age could have restarted from zero.
    epoch: u64,
    age: u64,
}

/// Exchanges the recent changes of a view with its coordinator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    /// Whose view.
    pub entity: EntityName,
    /// What the caller has seen, and the coordinator is not known to have.
    pub changes: Option<Box<Exported>>,
    /// How much of the coordinator's view the caller has.
    heard: Option<Bookmark>,
}

/// The reply to a [`Share`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shared {
    changes: Option<Box<Exported>>,
    bookmark: Bookmark,
}

/// How much of each other's copy a node and the coordinator are known to have.
#[derive(Clone, Copy, Default)]
pub(super) struct Exchange {
    told: Option<Bookmark>,
    heard: Option<Bookmark>,
}

impl Client {
    /// Returns the request for the coordinator of `entity`, and the bookmark to pass to [`merge_shared`](Self::merge_shared).
    pub fn share_request(&self, entity: &EntityName) -> (Share, Bookmark) {
        let Exchange { told, heard } = self.exchanges.get(entity).copied().unwrap_or_default();
        let changes = self.changes_since(entity, told);
        (Share { entity: entity.clone(), changes, heard }, self.bookmark(entity))
    }

    /// On the coordinator: merges the caller's changes, and returns the changes that the caller lacks.
    pub fn coordinate(&mut self, Share { entity, changes, heard }: Share) -> Shared {
        let reply = self.changes_since(&entity, heard);
        self.merge_changes(&entity, changes);
        Shared { changes: reply, bookmark: self.bookmark(&entity) }
    }

    /// Merges the coordinator's reply into the view of `entity`.
    pub fn merge_shared(&mut self, entity: &EntityName, mut told: Bookmark, reply: Shared) {
        let Shared { changes, bookmark } = reply;
        let has_told_all = told == self.bookmark(entity);
        self.merge_changes(entity, changes);
        if has_told_all {
            // The changes that have just arrived need not be sent back.
            told = self.bookmark(entity);
        }
        let exchange = self.exchanges.entry(entity.clone()).or_default();
        // A coordinator with a new epoch may have lost what it was told.
        let is_same = exchange.heard.is_none_or(|heard| heard.epoch == bookmark.epoch);
        *exchange = Exchange { told: is_same.then_some(told), heard: Some(bookmark) };
    }

    fn merge_changes(&mut self, entity: &EntityName, changes: Option<Box<Exported>>) {
        let Some(changes) = changes else { return };
        let limit = self.limits.view_entries;
        self.fixed.change(entity, &mut self.writes, |it| it.forget(|_| true));
        self.change_view(entity, |view| view.import(*changes, limit));
    }

    fn bookmark(&self, entity: &EntityName) -> Bookmark {
        Bookmark { epoch: self.epoch, age: self.views.get(entity).map_or(0, |view| view.age()) }
    }

    fn changes_since(&self, entity: &EntityName, known: Option<Bookmark>) -> Option<Box<Exported>> {
        if known == Some(self.bookmark(entity)) {
            return None;
        }
        let view = self.views.get(entity)?;
        let since = known.filter(|known| known.epoch == self.epoch).map_or(0, |known| known.age);
        Some(view.export(since, ENTRY_BYTES).into())
    }
}
