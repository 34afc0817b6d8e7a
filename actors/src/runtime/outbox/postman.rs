//! The postman: it delivers the writes that were acknowledged from the outbox.
//!
//! The first few go at once, so that other nodes see a lone write without delay. A stream of them
//! goes in batches, each of which costs every replica one commit and one sync.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use ractor::ActorProcessingErr;
use tokio::time::Instant;

use crate::{
    protocol::session::Purpose,
    runtime::{Access, Volume, mediator::LEAST_WAIT, tasks::supervisor::Job},
};

/// Rounds are this far apart on average, and a few can come at once.
const INTERVAL: Duration = Duration::from_millis(40);
const BURST: u32 = 3;

pub struct Postman {
    volume: Arc<Volume>,
    /// When the next round would be due if none came early.
    due: Instant,
}

impl Postman {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, due: Instant::now() }
    }
}

impl Job for Postman {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        self.volume.bells.postman.wait().await;
        let (volume, now) = (&self.volume, Instant::now());
        self.due = self.due.max(now) + INTERVAL;
        let lanes = volume.client(|client| client.outbox().lanes());
        // A far replica must not keep posts from the local one.
        let each = lanes.into_iter().map(async |(entity, section)| {
            let last = volume.client(|it| it.outbox().last_of(&entity, section))?;
            let best =
                *volume.candidates(&Access::default(), section, Purpose::Write).ok()?.first()?;
            // What fails here is left to the courier.
            volume.hand_over_within(LEAST_WAIT, (&entity, &last), best).await.ok()
        });
        join_all(each).await;
        Ok(self.due.duration_since(Instant::now()).saturating_sub(BURST * INTERVAL))
    }
}
