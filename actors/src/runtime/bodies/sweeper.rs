//! Giving back space: that of unreferenced chunks, and of deleted metadata.

use std::{path::PathBuf, sync::Arc, time::Duration};

use pawl_storage::{
    Error,
    backend::{Durability, MetadataBackend, Room},
    replica::Retention,
};
use ractor::ActorProcessingErr;
use tokio::time::{Instant, sleep};

use crate::{
    protocol::{acknowledgement::is_kept, roster::Portion},
    runtime::{
        Backends, Volume, blocking, deadline, room::rest_unless_short, tasks::supervisor::Job,
        wall_clock,
    },
};

/// A sweep reads all of a volume's metadata, so it rests this many times as long as that took. Removing does not count: a
/// longer rest would leave more to remove, and so on without end.
const REST: u32 = 50;
/// The same, while the disk is short of room.
const HURRIED_REST: u32 = 4;

const RECLAIM_INTERVAL: Duration = Duration::from_secs(10);

pub struct Sweeper {
    pub volume: Arc<Volume>,
    /// Where the local replica is, if there is one.
    pub backend: Arc<dyn MetadataBackend>,
    pub interval: Duration,
    pub retention: Duration,
    pub history: Retention,
    pub quarantine: Option<PathBuf>,
}

impl Job for Sweeper {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let (volume, backend) = (self.volume.clone(), self.backend.clone());
        // A damaged replica may have referred to any chunk.
        if self.quarantine.as_ref().is_some_and(|it| it.exists()) {
            return Ok(self.interval);
        }
        // What is pinned is not known before the replica is open.
        if !volume.client.read(|client| client.pins().is_empty())
            && volume.server.running().is_err()
        {
            return Ok(self.interval);
        }
        if volume
            .client
            .change(Durability::Buffered, |it| it.expire_retained(wall_clock(), self.retention))
            .0
        {
            volume.server.chunks.note_garbage();
        }
        self.expire_history().await?;
        let marking = blocking(move || volume.sweep(&*backend)).await?;
        let due = deadline(self.interval.max(marking * REST));
        sleep(marking * HURRIED_REST).await;
        // Sweeping a bucket makes no room on the disk, but the history's rows are there.
        while rest_unless_short(due, || self.room()).await && self.volume.server.chunks.is_remote()
        {
            self.expire_history().await?;
        }
        Ok(Duration::ZERO)
    }
}

impl Sweeper {
    /// That for chunks or for metadata, whichever is less.
    fn room(&self) -> Room {
        let metadata = self.backend.room();
        self.volume
            .server
            .chunks
            .room()
            .ok()
            .filter(|it| it.available < metadata.available)
            .unwrap_or(metadata)
    }

    /// The history takes at most a quarter of the room that there would be without it, for metadata as for chunks.
    async fn expire_history(&self) -> pawl_storage::Result<()> {
        let Ok(running) = self.volume.server.running() else { return Ok(()) };
        let room = self.backend.room().available + running.reader.state().history_bytes();
        let bytes = self.history.bytes.min(room / 4);
        self.volume.expire_history(Retention { bytes, ..self.history }).await
    }
}

impl Volume {
    /// Returns how long the marking took.
    fn sweep(&self, backend: &dyn MetadataBackend) -> pawl_storage::Result<Duration> {
        let (start, mut marking) = (Instant::now(), Duration::ZERO);
        self.server.chunks.sweep(|marks| {
            // In this order, a body that passes from the outbox to the replica is seen in one.
            let (bodies, ticket) = self.client.change(Durability::Synced, |client| client.roots());
            self.client.commits().wait(ticket.synced())?;
            bodies.into_iter().try_for_each(|body| marks.keep_if_present(body))?;
            let (mut others, pins) = self
                .client
                .read(|client| (client.outbox().roster().clone(), client.pins().clone()));
            if let Some(Portion { interest, cache: Some(_) }) = others.0.remove(&self.server.me)
                && !pins.is_empty()
            {
                let running = self
                    .server
                    .running()
                    .map_err(|_| Error::Backend("the replica is not open yet".to_owned()))?;
                self.pinned_bodies(&running.reader.state(), &pins, &interest)?
                    .into_iter()
                    .try_for_each(|body| marks.keep_if_present(body))?;
            }
            if !self.lost.lock().is_empty() {
                marks.expect_loss();
            }
            marks.keep_replica(self.server.volume, backend, |ledger, update| {
                is_kept(ledger, &others, update)
            })?;
            marking = start.elapsed();
            Ok(())
        })?;
        Ok(marking)
    }
}

/// Has the metadata backends give back the space of what was deleted.
pub struct Reclaimer(pub Backends);

impl Job for Reclaimer {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let Backends { replicas, views, .. } = self.0.clone();
        blocking(move || replicas.reclaim().and_then(|()| views.reclaim())).await?;
        rest_unless_short(deadline(RECLAIM_INTERVAL), || self.0.replicas.room()).await;
        Ok(Duration::ZERO)
    }
}
