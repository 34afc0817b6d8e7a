//! Giving back space: that of unreferenced chunks, and of deleted metadata.

use std::{path::PathBuf, sync::Arc, time::Duration};

use pawl_protocol::{
    acknowledgement::is_kept, membership::ReplicaScope, planted::Bug, replica::Command,
};
use pawl_storage::{
    Error,
    backend::{Durability, MetadataBackend, Room},
    replica::Retention,
};
use tokio::time::{Instant, sleep};

use super::pins::Pins;
use crate::{
    client::ClientStore,
    env::{self, wall_clock},
    loss_recovery::Losses,
    room::rest_unless_short,
    server::Server,
    setup::Backends,
    tasks::{
        supervisor::{Job, JobError},
        threads::{blocking, suspendable},
    },
    timing::deadline,
};

/// A sweep reads all of a volume's metadata, so it rests this many times as long as that took. Removing does not count: a
/// longer rest would leave more to remove, and so on without end.
const REST: u32 = 50;
/// The same, while the disk is short of room.
const HURRIED_REST: u32 = 4;

const RECLAIM_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Sweeper {
    pub server: Arc<Server>,
    pub client: Arc<ClientStore>,
    pub pins: Arc<Pins>,
    pub losses: Arc<Losses>,
    /// Where the local replica is, if there is one.
    pub backend: Arc<dyn MetadataBackend>,
    pub interval: Duration,
    pub retention: Duration,
    pub history: Retention,
    pub quarantine: Option<PathBuf>,
    /// See [`Setup::sweeps`](crate::Setup::sweeps).
    pub permission: Arc<tokio::sync::RwLock<()>>,
}

impl Job for Sweeper {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let Self { server, client, .. } = &*self;
        drop(self.permission.read().await);
        // A damaged replica may have referred to any chunk.
        if self.quarantine.as_ref().is_some_and(|it| it.exists()) {
            return Ok(self.interval);
        }
        // What is pinned is not known before the replica is open.
        if !client.read(|client| client.pins().is_empty()) && server.replica.running().is_err() {
            return Ok(self.interval);
        }
        if client.change_buffered(|client| client.expire_retained(wall_clock(), self.retention)) {
            server.chunks.note_garbage();
        }
        self.expire_history().await?;
        let sweeper = self.clone();
        let marking = match suspendable(move || sweeper.sweep()).await {
            // No sweep gets past a damaged manifest, and the next scrub may be weeks away.
            Err(Error::DamagedChunk(hash)) if server.repair(hash).await => Duration::ZERO,
            swept => swept?,
        };
        let due = deadline(self.interval.max(marking * REST));
        sleep(marking * HURRIED_REST).await;
        // Sweeping a bucket makes no room on the disk, but the history's rows are there.
        while rest_unless_short(due, || self.room()).await && self.server.chunks.is_remote() {
            self.expire_history().await?;
        }
        Ok(Duration::ZERO)
    }
}

impl Sweeper {
    /// The room for chunks or for metadata, whichever is less.
    fn room(&self) -> Room {
        let metadata = self.backend.room();
        let chunks = self.server.chunks.room().ok();
        chunks.filter(|it| it.available < metadata.available).unwrap_or(metadata)
    }

    /// Expires what is beyond the history's retention. The history takes at most a quarter of the room that there would be without it, for metadata as for chunks.
    async fn expire_history(&self) -> pawl_storage::Result<()> {
        let Ok(running) = self.server.replica.running() else { return Ok(()) };
        let room = self.backend.room().available + running.reader.state().history_bytes();
        let bytes = self.history.bytes.min(room / 4);
        let age = if Bug::ExpireEarly.is_planted() { Duration::ZERO } else { self.history.age };
        let mut retention = Retention { bytes, age };
        while let Ok(running) = self.server.replica.running() {
            let state = running.reader.state();
            let chunks = self.server.chunks.clone();
            if state.history_bytes() == 0 {
                break;
            }
            let has_expired;
            (has_expired, retention) = blocking(move || {
                let room = chunks.room()?.available.saturating_add(state.history_bytes());
                retention.bytes = retention.bytes.min(room / 4);
                state.has_expired(retention, wall_clock()).map(|it| (it, retention))
            })
            .await?;
            if !has_expired || running.submit(Command::Expire(retention), None).await.is_err() {
                break;
            }
        }
        Ok(())
    }

    /// Marks every body that the client, the pins or the replica refer to, and removes all other chunks. Returns how long the
    /// marking took.
    fn sweep(&self) -> pawl_storage::Result<Duration> {
        let Self { server, client, .. } = self;
        let start = Instant::now();
        let mut marking = Duration::ZERO;
        server.chunks.sweep(|marks| {
            env::yield_point();
            // In this order, a body that passes from the outbox to the replica is seen in at least one of them.
            let (bodies, ticket) = client.change(Durability::Synced, |client| client.roots());
            client.commits().wait(ticket.synced())?;
            bodies.into_iter().try_for_each(|body| marks.keep_if_present(body))?;
            let (mut others, pins) =
                client.read(|it| (it.outbox().membership().clone(), it.pins().clone()));
            if let Some(ReplicaScope { interest, cache: Some(_) }) = others.0.remove(&server.me)
                && !pins.is_empty()
            {
                let not_open = |_| Error::Backend("the replica is not open yet".to_owned());
                let state = server.replica.state().map_err(not_open)?;
                let pinned = self.pins.pinned_bodies(&state, &pins, &interest)?;
                pinned.into_iter().try_for_each(|body| marks.keep_if_present(body))?;
            }
            if self.losses.has_lost_replica() {
                marks.expect_loss();
            }
            env::yield_point();
            marks.keep_replica(self.server.volume, &*self.backend, |knowledge, update| {
                is_kept(knowledge, &others, update) || Bug::EvictUnsent.is_planted()
            })?;
            marking = start.elapsed();
            env::yield_point();
            Ok(())
        })?;
        Ok(marking)
    }
}

/// Has the metadata backends give back the space of what was deleted.
#[derive(Clone)]
pub struct Reclaimer(pub Backends);

impl Job for Reclaimer {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let Backends { replicas, views, .. } = self.0.clone();
        blocking(move || replicas.reclaim().and_then(|()| views.reclaim())).await?;
        rest_unless_short(deadline(RECLAIM_INTERVAL), || self.0.replicas.room()).await;
        Ok(Duration::ZERO)
    }
}
