//! The scrubber: it reads the local replica back, slowly and from time to time, and repairs what any read has found damaged.

use std::{sync::Arc, time::Duration};

use pawl_storage::{
    backend::{Durability, MetadataBackend},
    replica::Position,
    table::{ClientTable, Space, Table, Tables},
};
use ractor::ActorProcessingErr;
use tokio::time::{Instant, timeout_at};

use crate::{
    protocol::message::Scrub,
    runtime::{Volume, blocking, deadline, tasks::supervisor::Job, wall_clock},
};

/// Where the scrub that is under way has come to, and the second in which the last one ended.
type Progress = (Option<Position>, i64);

const PROGRESS: Table<(), Progress> = Table::of_client(ClientTable::Scrub);

/// How soon a replica that cannot be read is tried again.
const RETRY: Duration = Duration::from_secs(5);

/// How replicas are read back.
#[derive(Clone, Copy, Debug)]
pub struct ScrubPace {
    /// The time between the end of one scrub and the start of the next.
    pub interval: Duration,
    /// Bytes a second, for each volume.
    pub rate: u64,
}

pub struct Scrubber {
    volume: Arc<Volume>,
    views: Arc<dyn MetadataBackend>,
    pace: ScrubPace,
    progress: Option<Progress>,
    next_step: Instant,
}

impl Job for Scrubber {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let server = self.volume.server.clone();
        let suspects = std::mem::take(&mut *server.damage.suspects.lock());
        for hash in suspects {
            let chunks = server.chunks.clone();
            if blocking(move || chunks.find(hash)).await?.is_none() {
                server.mend(hash).await;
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
    pub fn new(volume: Arc<Volume>, views: Arc<dyn MetadataBackend>, pace: ScrubPace) -> Self {
        Self { volume, views, pace, progress: None, next_step: Instant::now() }
    }

    /// Takes a step if one is due, and says how long to rest.
    async fn step(&mut self) -> pawl_storage::Result<Duration> {
        let (position, ended) = self.progress().await?;
        let rested = Duration::from_secs(wall_clock().seconds.abs_diff(ended));
        if position.is_none() && rested < self.pace.interval {
            return Ok(self.pace.interval - rested);
        }
        let Ok(scrubbed) =
            self.volume.server.scrub(Scrub(position.unwrap_or(Position::START))).await
        else {
            return Ok(if self.volume.router.members().contains(&self.volume.server.me) {
                RETRY
            } else {
                self.pace.interval
            });
        };
        self.save((scrubbed.next, wall_clock().seconds)).await?;
        Ok(Duration::from_secs_f64(scrubbed.bytes as f64 / self.pace.rate as f64))
    }

    async fn progress(&mut self) -> pawl_storage::Result<Progress> {
        if let Some(progress) = self.progress {
            return Ok(progress);
        }
        let (volume, views) = (self.volume.server.volume, self.views.clone());
        match blocking(move || {
            Tables::new(volume, Space::Client, views.snapshot()).get(&PROGRESS, &())
        })
        .await?
        {
            Some(stored) => Ok(*self.progress.insert(stored)),
            None => self.save((None, wall_clock().seconds)).await,
        }
    }

    async fn save(&mut self, progress: Progress) -> pawl_storage::Result<Progress> {
        let mut tables = Tables::empty(self.volume.server.volume, Space::Client);
        tables.put(&PROGRESS, &(), &progress);
        self.volume
            .client
            .saved(self.volume.client.commits().submit(tables.take_writes(), Durability::Buffered))
            .await?;
        Ok(*self.progress.insert(progress))
    }
}
