//! Keeping a node's catalog up to date. A full member reads its own replica of the system volume. A restricted node has none, and
//! fetches an *excerpt*: the facts about the volumes that it is granted.

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    catalog::{Catalog, Fact},
    message::{CatalogExcerpt, FetchExcerpt},
};
use pawl_storage::{
    backend::{Durability, MetadataBackend},
    model::{SectionId, Vector, VolumeId},
    replica::Knowledge,
    table::{ClientTable, Space, Table, Tables},
};
use tokio::time::timeout;

use super::{CatalogStore, EXCERPT_WAIT};
use crate::tasks::{
    notifier::IDLE,
    supervisor::{Job, JobError},
    threads::blocking,
};

/// The last excerpt, with which a restricted node starts.
const EXCERPT: Table<(), CatalogExcerpt> = Table::of_client(ClientTable::CatalogExcerpt);

const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct CatalogWatcher {
    pub store: Arc<CatalogStore>,
    pub views: Arc<dyn MetadataBackend>,
    /// What the system volume held when the catalog was last read from it, and whether it had caught up.
    pub read: Option<(Vector, bool)>,
}

impl Job for CatalogWatcher {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let fetched = match self.store.is_full() {
            true => self.read_replica().await?,
            false => self.fetch_excerpt().await?,
        };
        let Some((facts, (frontier, is_ready))) = fetched else { return Ok(RETRY) };
        let catalog = Catalog::of(facts, self.store.me(), is_ready);
        self.store.network.bar(&catalog.removed);
        self.store.heard.send_replace(Some(catalog.into()));
        self.read = Some((frontier, is_ready));
        Ok(Duration::ZERO)
    }
}

/// The facts, and the new value of [`CatalogWatcher::read`]. `None` means that the watcher should try again.
type Fetched = pawl_storage::Result<Option<(Vec<Fact>, (Vector, bool))>>;

impl CatalogWatcher {
    async fn read_replica(&self) -> Fetched {
        let position = |it: &Knowledge| (it.frontier(), it.ready.has(SectionId::ROOT));
        let changed = self.store.system.replica.until(|_, it| self.read != Some(position(it)));
        let Ok(running) = timeout(IDLE, changed).await else { return Ok(None) };
        let state = running.reader.state();
        let read = position(&state.knowledge);
        Ok(Some((blocking(move || Fact::all(&state)).await?, read)))
    }

    async fn fetch_excerpt(&self) -> Fetched {
        let views = self.views.clone();
        let excerpt = match &self.read {
            None => {
                let tables = move || Tables::new(VolumeId::SYSTEM, Space::Client, views.snapshot());
                blocking(move || tables().get(&EXCERPT, &())).await?
            }
            Some((known, _)) => {
                let fetch =
                    self.store.ask_full_member(FetchExcerpt(known.clone()), 2 * EXCERPT_WAIT);
                let Ok(excerpt) = fetch.await else { return Ok(None) };
                let mut tables = Tables::empty(VolumeId::SYSTEM, Space::Client);
                tables.put(&EXCERPT, &(), &excerpt);
                blocking(move || views.commit(tables.take_writes(), Durability::Synced)).await?;
                Some(excerpt)
            }
        };
        let ready = excerpt.is_some();
        let (frontier, facts) = excerpt.unwrap_or_default();
        Ok(Some((facts.iter().filter_map(|bytes| Fact::read(bytes)).collect(), (frontier, ready))))
    }
}
