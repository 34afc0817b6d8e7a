//! One entity on several nodes at once (thesis §9.2.2), by way of a primary *coordinator*.
//!
//! The coordinator's view is the entity's. Another node takes what is new in it before each access, and
//! adds what the access has seen before that returns. So an access that begins after another has
//! ended, wherever, knows all that the other saw.

use pawl_storage::model::EntityName;
use serde::{Deserialize, Serialize};

use super::Client;
use crate::protocol::view::Exported;

/// Beyond this, the entries in one message are folded together.
const ENTRY_BYTES: usize = 4 << 20;

/// How far one node's copy of a view had come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    /// Changes whenever the view's own count could have begun again.
    epoch: u64,
    age: u64,
}

/// Exchanges the news of a view with its coordinator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    /// Whose view.
    pub entity: EntityName,
    /// What the caller has seen, and the coordinator is not known to have.
    pub news: Option<Box<Exported>>,
    /// What the caller has of the coordinator's.
    heard: Option<Bookmark>,
}

/// The reply to a [`Share`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shared {
    news: Option<Box<Exported>>,
    bookmark: Bookmark,
}

/// How much of each other's copy a node and the coordinator are known to have.
#[derive(Clone, Copy, Default)]
pub(super) struct Exchange {
    told: Option<Bookmark>,
    heard: Option<Bookmark>,
}

impl Client {
    /// What to send to the coordinator of `entity`, and what to [`hear`](Self::hear) its reply with.
    pub fn tell(&self, entity: &EntityName) -> (Share, Bookmark) {
        let Exchange { told, heard } = self.exchanges.get(entity).copied().unwrap_or_default();
        (
            Share { entity: entity.clone(), news: self.news(entity, told), heard },
            self.bookmark(entity),
        )
    }

    /// The coordinator's part.
    pub fn coordinate(&mut self, Share { entity, news, heard }: Share) -> Shared {
        let reply = self.news(&entity, heard);
        news.into_iter().for_each(|news| self.add_news(&entity, *news));
        Shared { news: reply, bookmark: self.bookmark(&entity) }
    }

    /// Takes the coordinator's reply.
    pub fn hear(
        &mut self,
        entity: &EntityName,
        mut told: Bookmark,
        Shared { news, bookmark }: Shared,
    ) {
        let has_told_all = told == self.bookmark(entity);
        news.into_iter().for_each(|news| self.add_news(entity, *news));
        if has_told_all {
            // What has just come need not go back.
            told = self.bookmark(entity);
        }
        let exchange = self.exchanges.entry(entity.clone()).or_default();
        // A coordinator that has begun again may have lost what it was told.
        let is_same = exchange.heard.is_none_or(|heard| heard.epoch == bookmark.epoch);
        *exchange = Exchange { told: is_same.then_some(told), heard: Some(bookmark) };
    }

    fn add_news(&mut self, entity: &EntityName, news: Exported) {
        let limit = self.limits.view_entries;
        self.fixed.change(entity, &mut self.writes, |it| it.forget(|_| true));
        self.change_view(entity, |view| view.import(news, limit));
    }

    fn bookmark(&self, entity: &EntityName) -> Bookmark {
        Bookmark { epoch: self.epoch, age: self.views.get(entity).map_or(0, |view| view.age()) }
    }

    fn news(&self, entity: &EntityName, known: Option<Bookmark>) -> Option<Box<Exported>> {
        let view = self.views.get(entity).filter(|_| known != Some(self.bookmark(entity)))?;
        let since = known.filter(|known| known.epoch == self.epoch).map_or(0, |known| known.age);
        Some(view.export(since, ENTRY_BYTES).into())
    }
}
