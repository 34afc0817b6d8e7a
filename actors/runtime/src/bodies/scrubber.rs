//! The scrubber: it reads the local replica back, slowly and from time to time, and repairs what any read has found damaged.

use std::{sync::Arc, time::Duration};

use pawl_protocol::message::Scrub;
use pawl_storage::{
    backend::{Durability, MetadataBackend},
    replica::Position,
    table::{ClientTable, Space, Table, Tables},
};
use tokio::time::{Instant, timeout_at};

use crate::{
    client::ClientStore,
    env::wall_clock,
    router::Router,
    server::Server,
    setup::ScrubSettings,
    tasks::{
        supervisor::{Job, JobError},
        threads::blocking,
    },
    timing::deadline,
};

/// Where the scrub that is under way has come to, and the second in which the last one ended.
type Progress = (Option<Position>, i64);

const PROGRESS: Table<(), Progress> = Table::of_client(ClientTable::Scrub);

/// How soon a replica that cannot be read is tried again.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Scrubber {
    pub server: Arc<Server>,
    pub router: Arc<Router>,
    pub client: Arc<ClientStore>,
    pub views: Arc<dyn MetadataBackend>,
    pub settings: ScrubSettings,
    pub progress: Option<Progress>,
    pub next_step: Instant,
}

impl Job for Scrubber {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let server = self.server.clone();
        let suspects = std::mem::take(&mut *server.damage.suspects.lock());
        for hash in suspects {
            let chunks = server.chunks.clone();
            if blocking(move || chunks.find(hash)).await?.is_none() {
                server.repair(hash).await;
            }
        }
        if Instant::now() >= self.next_step {
            self.next_step = deadline(self.step().await?);
        }
        timeout_at(self.next_step, server.damage.notifier.wait()).await.ok();
        Ok(Duration::ZERO)
    }
}

impl Scrubber {
    /// Takes a step if one is due, and returns how long to rest.
    async fn step(&mut self) -> pawl_storage::Result<Duration> {
        let (position, ended) = self.progress().await?;
        let rested = Duration::from_secs(wall_clock().seconds.abs_diff(ended));
        if position.is_none() && rested < self.settings.interval {
            return Ok(self.settings.interval - rested);
        }
        let scrub = Scrub(position.unwrap_or(Position::START));
        let Ok(scrubbed) = self.server.scrub(scrub).await else {
            let has_replica = self.router.members().contains(&self.server.me);
            return Ok(if has_replica { RETRY } else { self.settings.interval });
        };
        self.save((scrubbed.next, wall_clock().seconds)).await?;
        Ok(Duration::from_secs_f64(scrubbed.bytes as f64 / self.settings.rate as f64))
    }

    async fn progress(&mut self) -> pawl_storage::Result<Progress> {
        if let Some(progress) = self.progress {
            return Ok(progress);
        }
        let volume = self.server.volume;
        let views = self.views.clone();
        let load = move || Tables::new(volume, Space::Client, views.snapshot()).get(&PROGRESS, &());
        match blocking(load).await? {
            Some(stored) => Ok(*self.progress.insert(stored)),
            None => self.save((None, wall_clock().seconds)).await,
        }
    }

    async fn save(&mut self, progress: Progress) -> pawl_storage::Result<Progress> {
        let mut tables = Tables::empty(self.server.volume, Space::Client);
        tables.put(&PROGRESS, &(), &progress);
        let ticket = self.client.commits().submit(tables.take_writes(), Durability::Buffered);
        self.client.saved(ticket).await?;
        Ok(*self.progress.insert(progress))
    }
}
